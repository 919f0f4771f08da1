"""Numeric Cholesky factorization on a fixed analysis: real, complex, or real 2 x 2 blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.linalg import blocks
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Analysis
from certsync.linalg.lapack import SOUND_PIVOT, dense_cholesky


@dataclass(slots=True, eq=False)
class Factor:
    """L with LL* = matrix + Diag(shift); each diagonal element is stored as its reciprocal."""

    analysis: Analysis
    lower: Array
    least_pivot: float  # the smallest ratio of a pivot to its diagonal element

    @property
    def sound(self) -> bool:
        """Whether every pivot kept a digit, so that solves point the right way."""
        return self.least_pivot > SOUND_PIVOT

    def solve(self, rhs: Array) -> Array:
        """Solve for one vector: of shape (n,), or (n, 2) for blocks. Pinned variables get 0."""
        if rhs.dtype.kind == "c" != self.lower.dtype.kind:
            return self.solve(rhs.real) + 1j * self.solve(rhs.imag)
        analysis = self.analysis
        x = np.array(rhs, dtype=self.lower.dtype, order="C")
        if x.shape != (analysis.n, 2)[: self.lower.ndim]:
            raise ValueError(f"a right-hand side of shape {x.shape} does not fit the factor")
        substitute = blocks.substitute if self.lower.ndim == 2 else _substitute
        substitute(analysis.order, analysis.start, analysis.row, self.lower, x, np.empty_like(x))
        return x

    def solve_many(self, rhs: Array, *, half: bool = False) -> Array:
        """Solve for every column of `rhs` in one pass; with `half`, by L* alone.

        Half a solve turns white noise into draws from N(0, (LL*)^-1). Not for blocks.
        """
        analysis = self.analysis
        x = np.ascontiguousarray(rhs.take(analysis.order, axis=0), self.lower.dtype)
        _substitute_many(analysis.start, analysis.row, self.lower, x, half)
        return x.take(analysis.rank, axis=0)


def cholesky(
    analysis: Analysis, values: Array, shift: RealArray | float = 0.0, *, lapack: bool = True
) -> Factor | None:
    """Factor values + Diag(shift), or return None if a pivot is not positive.

    `values` has one element per entry of the analysis, or four (a 2 x 2 block by rows, with a
    shift of shape (n, 2)). An infinite shift *pins* its variable: its row and column drop out.
    With `lapack`, that factors the dense tail, if there is one and the values are not blocks.
    """
    if len(values) != analysis.size:
        raise ValueError("the values do not lie on this analysis")
    values = np.ascontiguousarray(values)
    shifts = np.empty((analysis.n, 2)[: values.ndim])
    shifts[...] = shift
    lower = np.empty_like(values)
    head = analysis.head if lapack and values.ndim == 1 else analysis.n
    least_pivot = (blocks.factor if values.ndim == 2 else _factor)(
        analysis.order[:head],
        analysis.start,
        analysis.row,
        analysis.left_start,
        analysis.left_entry,
        analysis.left_end,
        values,
        shifts,
        lower,
        np.empty((analysis.n, *values.shape[1:]), dtype=values.dtype),
    )
    if least_pivot > 0 and head < analysis.n:
        least_pivot = min(least_pivot, _factor_tail(analysis, values, shifts, lower))
    return Factor(analysis, lower, least_pivot) if least_pivot > 0 else None


class BlockFactor(NamedTuple):
    factor: Factor  # of the definite blocks; the variables of the others are pinned
    definite: BoolArray


def factor_blocks(
    analysis: Analysis, values: Array, shift: RealArray, block: IntArray, asked: BoolArray
) -> BlockFactor:
    """Factor each of the `asked` diagonal blocks that is definite. No entry may join two blocks.

    `block` numbers that of each variable. `values` has one element per entry.
    """
    definite, diagonal = asked.copy(), analysis.start[:-1]
    lower, work = np.empty_like(values), np.empty(analysis.n, dtype=values.dtype)
    pattern = analysis.order, analysis.start, analysis.row
    left = analysis.left_start, analysis.left_entry, analysis.left_end
    while True:
        lower[diagonal] = -1  # so the first that stays negative is the pivot that failed
        shifts = np.where(definite[block], shift, np.inf)
        least_pivot = _factor(*pattern, *left, values, shifts, lower, work)
        failed = np.flatnonzero(lower[diagonal].real < 0)
        if not len(failed):
            return BlockFactor(Factor(analysis, lower, least_pivot), definite)
        definite[block[analysis.order[failed[0]]]] = False


def _factor_tail(analysis: Analysis, values: Array, shift: RealArray, lower: Array) -> float:
    """Finish a factor whose head is in `lower`. Returns the least pivot, or 0 on failure.

    An element of the tail that the pattern lacks is a sum of exact zeros, so nothing is dropped.
    """
    head, start, row = analysis.head, analysis.start, analysis.row
    columns = np.zeros((analysis.n - head,) * 2, dtype=values.dtype)
    left = analysis.left_start, analysis.left_entry, analysis.left_end
    _schur_complement(start, row, *left, values, lower, columns)
    shift = shift[analysis.order[head:]]
    if (factor := dense_cholesky(columns.T, shift)) is None:
        return 0.0
    _gather_tail(start, row, factor.lower.T, lower)
    diagonal, free, roots = start[head:-1], ~factor.pinned, factor.lower.diagonal().real
    lower[diagonal] = np.where(free, 1 / roots, 0.0)
    return float((roots**2 / (values[diagonal].real + shift)).min(where=free, initial=1.0))


@kernel
def _schur_complement(
    start: IntArray,
    row: IntArray,
    left_start: IntArray,
    left_entry: IntArray,
    left_end: IntArray,
    values: Array,
    lower: Array,
    columns: Array,
) -> None:
    """What the head leaves of the tail; each row of `columns` gets a column of that."""
    head = np.uint64(len(start) - 1 - len(columns))
    for j in range(len(start) - 1 - len(columns), len(start) - 1):
        work = columns[j - np.intp(head)]
        for p in range(start[j], start[j + 1]):
            work[row[p] - head] = values[p]
        for q in range(left_start[j], left_start[j + 1]):
            if left_entry[q] >= start[head]:
                break
            t = lower[left_entry[q]].conjugate()
            for p in range(left_entry[q], left_end[q]):
                work[row[p] - head] -= lower[p] * t


@kernel
def _gather_tail(start: IntArray, row: IntArray, columns: Array, lower: Array) -> None:
    head = len(start) - 1 - len(columns)
    for j in range(head, len(start) - 1):
        for p in range(start[j], start[j + 1]):
            lower[p] = columns[j - head, row[p] - head]


@kernel
def _factor(
    order: IntArray,
    start: IntArray,
    row: IntArray,
    left_start: IntArray,
    left_entry: IntArray,
    left_end: IntArray,
    values: Array,
    shift: RealArray,
    lower: Array,
    work: Array,
) -> float:
    """Left-looking Cholesky. `rounding.factorization_error` bounds exactly these operations."""
    least = 1.0
    for j in range(len(order)):
        for p in range(start[j], start[j + 1]):
            work[row[p]] = values[p]
        diagonal = values[start[j]].real + shift[order[j]]
        work[j] = diagonal
        for q in range(left_start[j], left_start[j + 1]):
            t = lower[left_entry[q]].conjugate()
            for p in range(left_entry[q], left_end[q]):
                work[row[p]] -= lower[p] * t
        scale = 0.0
        if shift[order[j]] != np.inf:
            pivot = work[j].real
            if not 0.0 < pivot < np.inf:
                return 0.0
            least = min(least, pivot / diagonal)
            scale = 1.0 / np.sqrt(pivot)
        for p in range(start[j], start[j + 1]):
            lower[p] = work[row[p]] * scale
        lower[start[j]] = scale
    return least


@kernel
def _substitute(
    order: IntArray, start: IntArray, row: IntArray, lower: Array, x: Array, work: Array
) -> None:
    n = len(order)
    for j in range(n):
        work[j] = x[order[j]]
    for j in range(n):
        t = work[j] * lower[start[j]].real
        work[j] = t
        for p in range(start[j] + 1, start[j + 1]):
            work[row[p]] -= lower[p] * t
    for j in range(n - 1, -1, -1):
        t = work[j]
        for p in range(start[j] + 1, start[j + 1]):
            t -= lower[p].conjugate() * work[row[p]]
        work[j] = x[order[j]] = t * lower[start[j]].real


@kernel
def _substitute_many(start: IntArray, row: IntArray, lower: Array, x: Array, half: bool) -> None:
    n, m = x.shape
    t = np.empty(m, dtype=x.dtype)
    for j in range(0 if half else n):
        for c in range(m):
            t[c] = x[j, c] = x[j, c] * lower[start[j]].real
        for p in range(start[j] + 1, start[j + 1]):
            i, entry = row[p], lower[p]
            for c in range(m):
                x[i, c] -= entry * t[c]
    for j in range(n - 1, -1, -1):
        for c in range(m):
            t[c] = x[j, c]
        for p in range(start[j] + 1, start[j + 1]):
            i, entry = row[p], lower[p].conjugate()
            for c in range(m):
                t[c] -= entry * x[i, c]
        for c in range(m):
            x[j, c] = t[c] * lower[start[j]].real
