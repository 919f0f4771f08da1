"""Variances and leverages of a sparse least-squares fit, from a selected inverse of A'A."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Analysis
from certsync.linalg.arithmetic import add_product, product
from certsync.linalg.form import EPS
from certsync.linalg.normal import NormalFactor, analyse_normal, factor_ordered, in_order

_MOST_ERROR = 1e-3  # that is accepted from double-double arithmetic, the last resort


class SecondRows(NamedTuple):
    """Further rows of A, with data of zero. Each is kept with a row, and is in no result itself."""

    matrix: sp.csr_array
    of_row: IntArray


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the fit of Ax to data of unit variance."""

    variance: RealArray  # of each variable: the diagonal of (A'A)^-1
    redundancy: RealArray  # the variance of each residual: the diagonal of I - A (A'A)^-1 A'
    error: float  # an estimate: relative in `variance`, absolute in `redundancy`
    factor: NormalFactor
    accepted: float  # the largest `error` at which doubles were to do
    second: SecondRows | None = None  # in elimination order

    def residual(self, data: RealArray) -> RealArray:
        """(I - A (A'A)^-1 A') data."""
        return self.factor.residual(data).real

    def of_rows(self, kept: BoolArray) -> "Covariance | None":
        """That of the fit to these rows alone. The others keep their places in every result.

        The residual of such a row has the variance 2 - `redundancy`.
        """
        factor = self.factor
        return _covariance(factor.analysis, factor.matrix.real, kept, self.accepted, self.second)


def covariance(
    matrix: sp.csr_array,
    analysis: Analysis | None = None,
    accepted: float = 1e-6,
    second: SecondRows | None = None,
) -> Covariance | None:
    """None if the columns of A are dependent, as far as 31 digits can tell.

    Rounding perturbs each element of G = A'A by about eps sqrt(G_ii G_jj), which moves any
    x'G^-1 x by a share of at most about eps sum G_ii (G^-1)_ii. Where that is over `accepted`, as
    next to a very short branch, the work is done again in double-double arithmetic.
    A given `analysis` must cover the pattern of A'A.
    """
    analysis = analysis or analyse_normal(matrix)
    every_row = np.ones(matrix.shape[0], dtype=bool)
    second = second and second._replace(matrix=in_order(analysis, second.matrix))
    return _covariance(analysis, in_order(analysis, matrix), every_row, accepted, second)


def _covariance(
    analysis: Analysis,
    ordered: sp.csr_array,
    kept: BoolArray,
    accepted: float,
    second: SecondRows | None,
) -> Covariance | None:
    count = len(kept)
    if second:
        ordered = sp.vstack([ordered, second.matrix], format="csr")
        kept = np.append(kept, kept[second.of_row])
    entries = np.where(np.repeat(kept, np.diff(ordered.indptr)), ordered.data, 0)
    squares = np.bincount(ordered.indices, entries**2, analysis.n)[analysis.rank]
    for dtype, unit, most in (np.float64, EPS, accepted), (np.complex128, EPS**2, _MOST_ERROR):
        factor = factor_ordered(analysis, ordered, kept.astype(dtype))
        if not (factor.reciprocal_pivots.real > 0).all():
            continue
        inverse = _invert(analysis.start, analysis.row, factor.lower)
        variance = inverse[analysis.diagonal].real
        error = float(unit * squares @ np.abs(variance))
        if error <= most:
            if second:
                factor = replace(factor, matrix=factor.matrix[:count], weight=factor.weight[:count])
            redundancy = np.ones_like(factor.weight)
            _subtract_forms(analysis.start, analysis.row, inverse, factor.by_row, redundancy)
            return Covariance(variance, redundancy.real, error, factor, accepted, second)
    return None


@kernel
def _invert(start: IntArray, row: IntArray, lower: Array) -> Array:
    """Z = (LDL')^-1 on the pattern of L, by Takahashi's recurrence Z = D^-1 - Z (L - I).

    The rows of a column are a clique of the pattern, so every element that it needs is stored.
    """
    z = np.zeros_like(lower)
    for j in range(len(start) - 2, -1, -1):
        first, end = start[j], start[j + 1]
        for p in range(first + 1, end):
            q, t = np.int64(start[row[p]]), -lower[p]
            total = add_product(z[p], z[q], t)
            for s in range(p + 1, end):
                while row[q] != row[s]:
                    q += 1
                z[s] = add_product(z[s], z[q], t)
                total = add_product(total, z[q], -lower[s])
            z[p] = total
        z[first] = lower[first]
        for p in range(first + 1, end):
            z[first] = add_product(z[first], z[p], -lower[p])
    return z


@kernel
def _subtract_forms(
    start: IntArray, row: IntArray, z: Array, by_row: tuple[IntArray, IntArray, Array], out: Array
) -> None:
    """out[k] -= a'Za for each row a of A."""
    row_start, variable, data = by_row
    for k in range(len(out)):
        for p in range(row_start[k], row_start[k + 1]):
            q = np.int64(start[variable[p]])
            total = product(z[q], data[p])
            for s in range(p + 1, row_start[k + 1]):
                while row[q] != variable[s]:
                    q += 1
                total = add_product(total, z[q], 2 * data[s])
            out[k] = add_product(out[k], total, -data[p])
