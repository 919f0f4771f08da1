"""Kernels for real symmetric matrices of 2 x 2 blocks, each stored by rows as four numbers.

Two real unknowns per variable then share one analysis, and one index lookup, with the complex
matrices of the same grid. A factor's diagonal block is stored as (1 / l00, 0, l10, 1 / l11).
"""

import numpy as np

from certsync._arrays import IntArray, RealArray
from certsync.linalg._jit import kernel


@kernel
def gram_by_rows(start: IntArray, table: IntArray, data: RealArray, values: RealArray) -> None:
    """values += J'J for the block matrix J with `data`; `table` places each product in turn."""
    at = 0
    for k in range(len(start) - 1):
        end = start[k + 1]
        for s in range(start[k], end):
            t0, t1, t2, t3 = data[s, 0], data[s, 1], data[s, 2], data[s, 3]
            for p in range(s, end):
                i = table[at]
                a0, a1, a2, a3 = data[p, 0], data[p, 1], data[p, 2], data[p, 3]
                values[i, 0] = values[i, 0] + a0 * t0 + a2 * t2
                values[i, 1] = values[i, 1] + a0 * t1 + a2 * t3
                values[i, 2] = values[i, 2] + a1 * t0 + a3 * t2
                values[i, 3] = values[i, 3] + a1 * t1 + a3 * t3
                at += 1


@kernel
def gram_by_columns(
    start: IntArray,
    row: IntArray,
    column_start: IntArray,
    column_entry: IntArray,
    column_end: IntArray,
    rank: IntArray,
    data: RealArray,
    values: RealArray,
    work: RealArray,
) -> None:
    """The same without a table; `work` enters and leaves as zero."""
    for j in range(len(start) - 1):
        for q in range(column_start[j], column_start[j + 1]):
            s = column_entry[q]
            t0, t1, t2, t3 = data[s, 0], data[s, 1], data[s, 2], data[s, 3]
            for p in range(s, column_end[q]):
                i = rank[p]
                a0, a1, a2, a3 = data[p, 0], data[p, 1], data[p, 2], data[p, 3]
                work[i, 0] = work[i, 0] + a0 * t0 + a2 * t2
                work[i, 1] = work[i, 1] + a0 * t1 + a2 * t3
                work[i, 2] = work[i, 2] + a1 * t0 + a3 * t2
                work[i, 3] = work[i, 3] + a1 * t1 + a3 * t3
        for p in range(start[j], start[j + 1]):
            i = row[p]
            for c in range(4):
                values[p, c] += work[i, c]
                work[i, c] = 0.0


@kernel
def multiply(
    row: IntArray, column: IntArray, data: RealArray, x: RealArray, transposed: bool, out: RealArray
) -> None:
    """out += Jx, or J'x."""
    for p in range(len(row)):
        i, j, upper, lower = row[p], column[p], data[p, 1], data[p, 2]
        if transposed:
            i, j, upper, lower = j, i, lower, upper
        out[i, 0] += data[p, 0] * x[j, 0] + upper * x[j, 1]
        out[i, 1] += lower * x[j, 0] + data[p, 3] * x[j, 1]


@kernel
def factor(
    order: IntArray,
    start: IntArray,
    row: IntArray,
    left_start: IntArray,
    left_entry: IntArray,
    left_end: IntArray,
    values: RealArray,
    shift: RealArray,
    lower: RealArray,
    work: RealArray,
) -> float:
    least = 1.0
    for j in range(len(order)):
        for p in range(start[j], start[j + 1]):
            for c in range(4):
                work[row[p], c] = values[p, c]
        for q in range(left_start[j], left_start[j + 1]):
            s = left_entry[q]
            t0, t1, t2, t3 = lower[s, 0], lower[s, 1], lower[s, 2], lower[s, 3]
            for p in range(s, left_end[q]):
                i = row[p]
                a0, a1, a2, a3 = lower[p, 0], lower[p, 1], lower[p, 2], lower[p, 3]
                work[i, 0] = work[i, 0] - a0 * t0 - a1 * t1
                work[i, 1] = work[i, 1] - a0 * t2 - a1 * t3
                work[i, 2] = work[i, 2] - a2 * t0 - a3 * t1
                work[i, 3] = work[i, 3] - a2 * t2 - a3 * t3
        s = start[j]
        shift0, shift1 = shift[order[j], 0], shift[order[j], 1]
        r0 = r1 = 0.0
        if shift0 != np.inf:
            pivot = work[j, 0] + shift0
            if not 0.0 < pivot < np.inf:
                return 0.0
            least = min(least, pivot / (values[s, 0] + shift0))
            r0 = 1.0 / np.sqrt(pivot)
        l10 = work[j, 2] * r0
        if shift1 != np.inf:
            pivot = work[j, 3] + shift1 - l10 * l10
            if not 0.0 < pivot < np.inf:
                return 0.0
            least = min(least, pivot / (values[s, 3] + shift1))
            r1 = 1.0 / np.sqrt(pivot)
        lower[s, 0], lower[s, 1], lower[s, 2], lower[s, 3] = r0, 0.0, l10, r1
        for p in range(s + 1, start[j + 1]):
            i = row[p]
            a0, a2 = work[i, 0] * r0, work[i, 2] * r0
            lower[p, 0], lower[p, 1] = a0, (work[i, 1] - a0 * l10) * r1
            lower[p, 2], lower[p, 3] = a2, (work[i, 3] - a2 * l10) * r1
    return least


@kernel
def substitute(
    order: IntArray, start: IntArray, row: IntArray, lower: RealArray, x: RealArray, work: RealArray
) -> None:
    n = len(order)
    for j in range(n):
        work[j, 0], work[j, 1] = x[order[j], 0], x[order[j], 1]
    for j in range(n):
        s = start[j]
        t0 = work[j, 0] * lower[s, 0]
        t1 = (work[j, 1] - lower[s, 2] * t0) * lower[s, 3]
        work[j, 0], work[j, 1] = t0, t1
        for p in range(s + 1, start[j + 1]):
            i = row[p]
            work[i, 0] -= lower[p, 0] * t0 + lower[p, 1] * t1
            work[i, 1] -= lower[p, 2] * t0 + lower[p, 3] * t1
    for j in range(n - 1, -1, -1):
        s = start[j]
        t0, t1 = work[j, 0], work[j, 1]
        for p in range(s + 1, start[j + 1]):
            i = row[p]
            t0 -= lower[p, 0] * work[i, 0] + lower[p, 2] * work[i, 1]
            t1 -= lower[p, 1] * work[i, 0] + lower[p, 3] * work[i, 1]
        t1 *= lower[s, 3]
        t0 = (t0 - lower[s, 2] * t1) * lower[s, 0]
        work[j, 0] = x[order[j], 0] = t0
        work[j, 1] = x[order[j], 1] = t1
