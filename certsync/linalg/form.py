"""Hermitian matrices kept as the terms that they are built from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import LAPACK_SPEEDUP, Analysis
from certsync.linalg.cholesky import Factor, cholesky
from certsync.linalg.rows import Rows

EPS = float(np.finfo(float).eps)


class Squares(NamedTuple):
    """The sizes of the parts of a matrix K, from which a tolerance is drawn."""

    row_count: int
    weakest_row: float  # the least squared norm of a row that is not 0
    lone: float  # the sum of squares over the rows that have one entry
    of_columns: RealArray  # their squared norms
    ties: RealArray  # the absolute row sums of K*K off its diagonal

    @classmethod
    def of(cls, of_rows: Array, entries: Array, of_columns: Array, ties: Array) -> "Squares":
        """From each row's squared norm and number of nonzero entries."""
        weakest = of_rows[of_rows > 0].astype(float).min(initial=np.inf)
        return cls(len(of_rows), weakest, of_rows[entries == 1].sum(), of_columns, ties)


def allowance(size: RealArray) -> RealArray:
    """The diagonal that allows for rounding in a matrix with these absolute row sums."""
    if np.count_nonzero(size) < len(size):
        size = np.where(size == 0, EPS * size.max() or 1e-200, size)
    return 4 * EPS * size


@dataclass(frozen=True, eq=False)
class HermitianForm:
    """M = K* Diag(weights) K + N + N* + Diag(diagonal).

    K has `data` on `rows`. N is optional: `coupling` lies on the same entries, and row k of it is
    added to the row of N that its own column names. The assembled M loses the small eigenvalues of
    an ill-conditioned K to rounding, so it serves only to be factored: products go through K.
    """

    rows: Rows
    data: Array  # complex, or real for a symmetric matrix
    weights: RealArray
    diagonal: RealArray
    coupling: Array | None = None

    @property
    def analysis(self) -> Analysis:
        return self.rows.analysis

    @cached_property
    def values(self) -> Array:
        """M, assembled on the analysis, without its `diagonal` term."""
        rows = self.rows
        values = rows.gram(self.data, self.weights)
        if self.coupling is not None:
            _couple(rows.row, rows.own_entry, rows.own_position, self.coupling, values)
        return values

    @cached_property
    def row_sums(self) -> tuple[RealArray, RealArray, RealArray]:
        """Bounds on the absolute row sums of K, of the K* Diag(weights) K terms, and of N + N*."""
        rows = self.rows
        sums = np.zeros(rows.count), np.zeros(self.analysis.n), np.zeros(self.analysis.n)
        _row_sums(
            rows.start, rows.column, rows.own_entry, self.data, self.weights, self._coupling, *sums
        )
        return sums

    @cached_property
    def rounding(self) -> RealArray:
        """A diagonal that outweighs the rounding met in practice in assembling and factoring M.

        It is an allowance, not a bound; `rounding.py` has the bounds. A filled factor brings long
        sums on the diagonal: of k products in the assembly, which may all round one way, and of as
        many as the factor has in that row, whose errors grow like the square root of their number.
        At a variable with many neighbours of equal weight both sums round one way, fill or no fill.
        """
        analysis, added = self.analysis, np.abs(self.diagonal)
        total = allowance(self.row_sums[1] + self.row_sums[2] + added)

        def one_rounding(at: IntArray | slice) -> RealArray:
            return np.asarray(EPS / 2 * (np.abs(self.values[analysis.diagonal[at]]) + added[at]))

        if analysis.has_long_rows:
            errors = np.diff(self.rows.column_start) / 2 + np.sqrt(np.diff(analysis.left_start))
            total += errors[analysis.rank] * one_rounding(slice(None))
        columns, counts = self.rows.long_columns
        if len(columns):
            total[columns] = np.maximum(total[columns], counts * one_rounding(columns))
        return total

    @property
    def products_per_factor(self) -> int:
        """About how many products cost as much as factoring the dense tail; 0 without one."""
        tail = self.analysis.n - self.analysis.head
        return tail**3 // (6 * LAPACK_SPEEDUP * (2 * len(self.data) + 16 * self.analysis.n))

    def with_diagonal(self, diagonal: RealArray) -> "HermitianForm":
        """The form with another diagonal term, sharing the assembly of the rest."""
        form = replace(self, diagonal=np.asarray(diagonal, dtype=np.float64))
        form.__dict__.update(values=self.values, row_sums=self.row_sums)
        return form

    def scaled(self, scale: RealArray) -> "HermitianForm":
        """Diag(scale) M Diag(scale), for a form without `coupling`."""
        assert self.coupling is None
        data = self.data * scale[self.rows.column]
        return replace(self, data=data, diagonal=self.diagonal * scale**2)

    def main_diagonal(self) -> RealArray:
        return np.asarray(self.values[self.analysis.diagonal].real + self.diagonal)

    def squares(self) -> Squares:
        """For a form that is K*K alone."""
        rows, entries, gram = self.rows, np.abs(self.data) ** 2, self.to_sparse().tocoo()
        return Squares.of(
            np.bincount(rows.row, entries),
            np.bincount(rows.row, entries > 0),
            np.bincount(rows.column, entries),
            np.bincount(gram.row, np.where(gram.row == gram.col, 0, np.abs(gram.data))),
        )

    def products(self, x: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Kx and Mx."""
        rows, x = self.rows, np.array(x, dtype=np.complex128)
        if x.shape != (self.analysis.n,):
            raise ValueError(f"expected a vector of length {self.analysis.n}, got shape {x.shape}")
        kx, mx = np.empty(rows.count, dtype=np.complex128), self.diagonal * x
        _apply(
            rows.start,
            rows.column,
            rows.own_entry,
            self.data,
            self.weights,
            self._coupling,
            x,
            kx,
            mx,
        )
        return kx, mx

    def apply(self, x: ComplexArray) -> ComplexArray:
        return self.products(x)[1]

    def apply_many(self, x: Array) -> Array:
        """M times each column of x, which has the type of `data`."""
        rows, image = self.rows, self.diagonal[:, None] * x
        terms = self.data, self.weights, self._coupling
        _apply_many(rows.start, rows.column, rows.own_entry, *terms, x, np.empty_like(x[0]), image)
        return image

    def factor(self, shift: RealArray | float) -> Factor | None:
        """The Cholesky factor of M + Diag(shift), or None if there is none."""
        return cholesky(self.analysis, self.values, self.diagonal + shift)

    def to_sparse(self) -> sp.csr_array:
        return sp.csr_array(self.analysis.to_sparse(self.values) + sp.diags_array(self.diagonal))

    def turned(self, x: ComplexArray, diagonal: RealArray) -> RealArray:
        """Re(Diag(x)* M Diag(x)), with this `diagonal` in place of the form's."""
        analysis = self.analysis
        values = np.empty(analysis.size)
        _turn(analysis.start, analysis.row, self.values, x[analysis.order], values)
        values[analysis.diagonal] += diagonal
        return values

    def jacobian_gram(self, x: ComplexArray, residual: Array | None) -> RealArray:
        """Re(J* Diag(weights) J), for the derivative J of Kx in the angles of x.

        Given the `residual` Kx, each one is first turned back by the phase of its own entry.
        """
        jacobian = self.data * x.take(self.rows.column)
        if residual is not None:
            jacobian[self.rows.own_entry] -= residual
        return self.rows.gram(jacobian, self.weights).real

    def factor_real(self, values: RealArray, shift: RealArray) -> Factor | None:
        """Factor a sum of what `turned` and `jacobian_gram` give. The values may be spent."""
        return cholesky(self.analysis, values, shift)

    @property
    def _coupling(self) -> Array:
        return self.data[:0] if self.coupling is None else self.coupling


@kernel
def _turn(
    start: IntArray, row: IntArray, values: ComplexArray, x: ComplexArray, out: RealArray
) -> None:
    for j in range(len(x)):
        for p in range(start[j], start[j + 1]):
            out[p] = (x[row[p]].conjugate() * values[p] * x[j]).real


@kernel
def _couple(
    row: IntArray,
    own_entry: IntArray,
    position: IntArray,
    coupling: ComplexArray,
    values: ComplexArray,
) -> None:
    for p in range(len(coupling)):
        own = own_entry[row[p]]  # factors of 0 or 1 cost less than branches that are hard to guess
        plain, mirrored = (1.0 if p <= own else 0.0), (1.0 if p >= own else 0.0)
        values[position[p]] += plain * coupling[p] + mirrored * coupling[p].conjugate()


@kernel
def _apply(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    data: ComplexArray,
    weights: RealArray,
    coupling: ComplexArray,
    x: ComplexArray,
    kx: ComplexArray,
    mx: ComplexArray,
) -> None:
    for k in range(len(kx)):
        t = 0j
        for p in range(start[k], start[k + 1]):
            t += data[p] * x[column[p]]
        kx[k] = t
        t *= weights[k]
        for p in range(start[k], start[k + 1]):
            mx[column[p]] += data[p].conjugate() * t
        if len(coupling):
            b, t = column[own_entry[k]], 0j
            for p in range(start[k], start[k + 1]):
                t += coupling[p] * x[column[p]]
                mx[column[p]] += coupling[p].conjugate() * x[b]
            mx[b] += t


@kernel
def _apply_many(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    data: Array,
    weights: RealArray,
    coupling: Array,
    x: Array,
    work: Array,
    image: Array,
) -> None:
    m = len(work)
    for k in range(len(weights)):
        if weights[k] != 0:
            for c in range(m):
                work[c] = 0
            for p in range(start[k], start[k + 1]):
                j, entry = column[p], data[p] * weights[k]
                for c in range(m):
                    work[c] += entry * x[j, c]
            for p in range(start[k], start[k + 1]):
                j, entry = column[p], data[p].conjugate()
                for c in range(m):
                    image[j, c] += entry * work[c]
        b = column[own_entry[k]]
        for p in range(start[k], start[k + 1] if len(coupling) else start[k]):
            j, entry = column[p], coupling[p]
            if entry != 0:
                for c in range(m):
                    image[b, c] += entry * x[j, c]
                    image[j, c] += entry.conjugate() * x[b, c]


@kernel
def _row_sums(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    data: ComplexArray,
    weights: RealArray,
    coupling: ComplexArray,
    of_rows: RealArray,
    of_gram: RealArray,
    of_coupling: RealArray,
) -> None:
    for k in range(len(of_rows)):
        total = 0.0
        for p in range(start[k], start[k + 1]):
            total += abs(data[p].real) + abs(data[p].imag)
        of_rows[k] = total
        total *= abs(weights[k])
        for p in range(start[k], start[k + 1]):
            of_gram[column[p]] += (abs(data[p].real) + abs(data[p].imag)) * total
            if len(coupling):
                size = abs(coupling[p].real) + abs(coupling[p].imag)
                of_coupling[column[p]] += size
                of_coupling[column[own_entry[k]]] += size
