"""A sparse least-squares fit from which rows are dropped, and to which they return, one by one.

A row of A reaches only the columns of L on one path to the root of the elimination tree. So its
residual, its leverage and the update of the factor all cost a small part of a solve.
"""

import numpy as np

from certsync._arrays import Array, IntArray, RealArray
from certsync.linalg._jit import kernel
from certsync.linalg.arithmetic import add_product, product, reciprocal
from certsync.linalg.normal import NormalFactor


class RowUpdates:
    """The fit of `data` by a factor, which is itself left as it is."""

    def __init__(self, factor: NormalFactor, data: RealArray) -> None:
        self._data = data.astype(factor.lower.dtype)
        self._pattern = factor.analysis.start, factor.analysis.row, factor.by_row
        self._fit = factor.lower.copy(), factor.half_solution(data)

    def block(self, rows: IntArray) -> tuple[RealArray, RealArray]:
        """The residuals of these rows, whatever their weights, and their part of A (A'WA)^-1 A'."""
        residual, form = self._data[rows], np.zeros((len(rows), len(rows)), self._data.dtype)
        _block(*self._pattern, *self._fit, _reach(*self._pattern, rows), rows, residual, form)
        return residual.real, form.real

    def add_weight(self, k: int, weight: float) -> None:
        """Change the weight of row k by this much. The rows left must still determine the fit."""
        path, change = _reach(*self._pattern, np.array([k])), self._data.dtype.type(weight)
        _update(*self._pattern, *self._fit, path, k, self._data[k], change)


@kernel
def _reach(
    start: IntArray, row: IntArray, by_row: tuple[IntArray, IntArray, Array], rows: IntArray
) -> IntArray:
    """In order, the columns of L on the paths of these rows of A."""
    row_start, variable, _ = by_row
    reached = np.zeros(len(start) - 1, dtype=np.bool_)
    for k in rows:
        for p in range(row_start[k], row_start[k + 1]):
            j = variable[p]
            while not reached[j]:
                reached[j] = True
                if start[j] + 1 < start[j + 1]:
                    j = row[start[j] + 1]
    return np.nonzero(reached)[0]


@kernel
def _block(
    start: IntArray,
    row: IntArray,
    by_row: tuple[IntArray, IntArray, Array],
    lower: Array,
    half_solution: Array,
    path: IntArray,
    rows: IntArray,
    residual: Array,
    form: Array,
) -> None:
    """With X = L^-1 A[rows]': residual -= X' half_solution, and form += X' D^-1 X."""
    row_start, variable, data = by_row
    slot, count = np.empty(len(start), dtype=np.uint32), len(rows)
    for s in range(len(path)):
        slot[path[s]] = s
    x, own = np.zeros((len(path), count), dtype=lower.dtype), np.empty_like(residual)
    for c in range(count):
        for p in range(row_start[rows[c]], row_start[rows[c] + 1]):
            x[slot[variable[p]], c] = data[p]
    for s in range(len(path)):
        j = path[s]
        for c in range(count):
            own[c] = x[s, c]
            residual[c] = add_product(residual[c], -own[c], half_solution[j])
        for c in range(count):
            scaled = product(own[c], lower[start[j]])
            for d in range(count):
                form[c, d] = add_product(form[c, d], scaled, own[d])
        for p in range(start[j] + 1, start[j + 1]):
            i, entry = slot[row[p]], -lower[p]
            if count == 1:  # twice as fast without the loop
                x[i, 0] = add_product(x[i, 0], own[0], entry)
                continue
            for c in range(count):
                x[i, c] = add_product(x[i, c], own[c], entry)


@kernel
def _update(
    start: IntArray,
    row: IntArray,
    by_row: tuple[IntArray, IntArray, Array],
    lower: Array,
    half_solution: Array,
    path: IntArray,
    k: int,
    datum: Array,
    weight: Array,
) -> None:
    """LDL' += weight a a' for row k. The half solution is updated as one more row of L."""
    row_start, variable, data = by_row
    work = np.zeros_like(half_solution)
    for p in range(row_start[k], row_start[k + 1]):
        work[variable[p]] = data[p]
    for j in path:
        own, pull = work[j], product(weight, work[j])
        pivot = reciprocal(lower[start[j]])
        lower[start[j]] = scale = reciprocal(add_product(pivot, pull, own))
        share, weight = product(pull, scale), product(weight, product(pivot, scale))
        for p in range(start[j] + 1, start[j + 1]):
            work[row[p]] = add_product(work[row[p]], -own, lower[p])
            lower[p] = add_product(lower[p], share, work[row[p]])
        datum = add_product(datum, -own, half_solution[j])
        half_solution[j] = add_product(half_solution[j], share, datum)
