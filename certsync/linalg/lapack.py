"""Cholesky factors of dense matrices, by LAPACK."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import Array, BoolArray, RealArray

SOUND_PIVOT = 2.0**-48  # of its diagonal element; a smaller pivot has not kept a digit


@dataclass(slots=True, eq=False)
class DenseFactor:
    """L with LL* = matrix + Diag(shift), used as a sparse `Factor` is."""

    lower: Array  # by columns, as LAPACK has it; what lies above the diagonal means nothing
    pinned: BoolArray
    least_pivot: float  # the smallest ratio of a pivot to its diagonal element

    @property
    def sound(self) -> bool:
        """Whether every pivot kept a digit, so that solves point the right way."""
        return self.least_pivot > SOUND_PIVOT

    def solve(self, rhs: Array) -> Array:
        """Solve for one vector. Pinned variables get 0."""
        from scipy.linalg import get_blas_funcs

        if rhs.dtype.kind == "c" != self.lower.dtype.kind:
            return self.solve(rhs.real) + 1j * self.solve(rhs.imag)
        substitute = get_blas_funcs("trsv", (self.lower,))
        half = substitute(self.lower, np.where(self.pinned, 0, rhs), lower=True)
        return substitute(self.lower, half, lower=True, trans=2)

    def solve_many(self, rhs: Array) -> Array:
        """Solve for every column of `rhs`."""
        from scipy.linalg import cho_solve

        rhs = np.where(self.pinned[:, None], 0, rhs)
        return np.ascontiguousarray(cho_solve((self.lower, True), rhs, check_finite=False))


def dense_cholesky(matrix: Array, shift: RealArray) -> DenseFactor | None:
    """Factor matrix + Diag(shift), or return None if a pivot is not positive.

    Only the lower triangle is read. A matrix that is stored by columns is overwritten. An infinite
    shift *pins* its variable: its row and column drop out.
    """
    from scipy.linalg import get_lapack_funcs

    pinned = shift == np.inf
    diagonal = np.where(pinned, 1.0, matrix.diagonal().real + shift)
    if not (diagonal > 0).all():
        return None
    matrix[pinned], matrix[:, pinned] = 0, 0
    np.fill_diagonal(matrix, diagonal)
    factor = get_lapack_funcs("potrf", (matrix,))
    lower, failed = factor(matrix, lower=True, clean=False, overwrite_a=True)
    # Some builds let a NaN pass. One anywhere in a row of L reaches that row's pivot.
    if failed or not np.isfinite(roots := lower.diagonal().real).all():
        return None
    return DenseFactor(lower, pinned, float((roots**2 / diagonal).min()))
