"""Dense Hermitian forms, which BLAS multiplies and LAPACK factors."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Connectivity
from certsync.linalg.cholesky import Factor
from certsync.linalg.dense_terms import DenseTerms
from certsync.linalg.form import EPS, HermitianForm, Squares, allowance
from certsync.linalg.lapack import DenseFactor, dense_cholesky


@dataclass(frozen=True, eq=False)
class DenseForm:
    """M = Diag(scale) C*C Diag(scale) + Diag(diagonal), with the methods of a `HermitianForm`.

    A scaled form is for eigenvectors: `row_sums`, `squares` and the real matrices are C's own.
    """

    terms: DenseTerms
    diagonal: RealArray
    scale: RealArray | float = 1.0

    @property
    def analysis(self) -> Connectivity:
        return self.terms.connectivity

    @property
    def weights(self) -> RealArray:
        return np.ones(len(self.terms.row_sums[0]))

    @property
    def row_sums(self) -> tuple[RealArray, RealArray, RealArray]:
        return *self.terms.row_sums, np.zeros(len(self.diagonal))

    @cached_property
    def rounding(self) -> RealArray:
        """The allowance of a sparse form, and one for the long sums on the diagonal.

        In whatever order BLAS and LAPACK add k terms, each addition rounds at no more than the size
        of the whole element, and k such errors grow like sqrt(k). Those of the assembly may all
        round one way. docs/explanation/rounding.md has the argument.
        """
        added, squared = np.abs(self.diagonal), np.square(self.scale)
        element = squared * self.terms.gram.diagonal().real + added
        errors = self.terms.assembly_additions / 2 + math.sqrt(self.terms.longest_sum)
        long_sums = errors * EPS / 2 * element
        return allowance(squared * self.terms.row_sums[1] + added) + long_sums

    @property
    def products_per_factor(self) -> int:
        """Besides the factorization, the solves and exact products that it leads to take 100."""
        return 100 + len(self.diagonal) // 16

    def with_diagonal(self, diagonal: RealArray) -> "DenseForm":
        return replace(self, diagonal=np.asarray(diagonal, dtype=np.float64))

    def scaled(self, scale: RealArray) -> "DenseForm":
        return replace(self, diagonal=self.diagonal * scale**2, scale=self.scale * scale)

    def main_diagonal(self) -> RealArray:
        return np.square(self.scale) * self.terms.gram.diagonal().real + self.diagonal

    def squares(self) -> Squares:
        return self.terms.squares()

    def products(self, x: ComplexArray) -> tuple[Array, ComplexArray]:
        x = np.asarray(x, dtype=np.complex128)
        residual, image = self.terms.products(self.scale * x)
        return residual, self.scale * image + self.diagonal * x

    def apply(self, x: ComplexArray) -> ComplexArray:
        return self.products(x)[1]

    def apply_many(self, x: ComplexArray) -> ComplexArray:
        """By the assembled matrix, so with an error of the order of `rounding`."""
        scale = np.reshape(self.scale, (-1, 1))
        return scale * (self.terms.gram @ (scale * x)) + self.diagonal[:, None] * x

    def factor(self, shift: RealArray | float) -> DenseFactor | None:
        return dense_cholesky(self._by_columns(), self.diagonal + shift)

    def to_sparse(self) -> sp.csr_array:
        matrix = self._by_columns()
        np.fill_diagonal(matrix, self.main_diagonal())
        return sp.csr_array(matrix)

    def turned(self, x: ComplexArray, diagonal: RealArray) -> RealArray:
        values = np.empty(self.terms.gram.shape)
        _turn(self.terms.gram, np.array(x, dtype=np.complex128), values)
        np.fill_diagonal(values, values.diagonal() + diagonal)
        return values

    def jacobian_gram(self, x: ComplexArray, residual: Array | None) -> RealArray:
        if residual is None:
            return self.turned(x, np.zeros(len(x)))
        return self.terms.jacobian_gram(x, residual)

    def factor_real(self, values: RealArray, shift: RealArray) -> DenseFactor | None:
        return dense_cholesky(values.T, shift)

    def _by_columns(self) -> ComplexArray:
        """A copy of M without its `diagonal` term."""
        matrix = self.terms.gram.conj().T
        if np.ndim(self.scale):
            matrix *= np.outer(self.scale, self.scale).T
        return matrix


# What the certificate and the solvers of (P) work with. They ask only for what both have.
Form = HermitianForm | DenseForm
AnyFactor = Factor | DenseFactor


@kernel
def _turn(matrix: ComplexArray, x: ComplexArray, out: RealArray) -> None:
    for i in range(len(x)):
        own = x[i].conjugate()
        for j in range(len(x)):
            out[i, j] = (own * matrix[i, j] * x[j]).real
