"""LDL' of a normal matrix A'WA, in whichever arithmetic the entries of A have."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, IntArray
from certsync._caching import cached_property
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Analysis, analyse
from certsync.linalg.arithmetic import add_product, product, reciprocal


@dataclass(frozen=True, eq=False)
class NormalFactor:
    """A'WA = LDL'. The unit diagonal of L stores 1 / D, or 0 where a pivot vanished."""

    analysis: Analysis
    matrix: sp.csr_array  # A, with its columns in elimination order
    weight: Array
    lower: Array

    @property
    def reciprocal_pivots(self) -> Array:
        """In elimination order."""
        return self.lower[self.analysis.start[:-1]]

    def residual(self, data: Array) -> Array:
        """data - Ax for the x that fits `data` by weighted least squares."""
        residual, x = data.astype(self.lower.dtype), self.half_solution(data)
        substitute_back(self.analysis.start, self.analysis.row, self.lower, x)
        _subtract(*self.by_row, x, residual)
        return residual

    def half_solution(self, data: Array) -> Array:
        """L'x for that x, which is (LD)^-1 A'W data."""
        x = np.zeros(self.analysis.n, dtype=self.lower.dtype)
        _pull(*self.by_row, self.weight, data.astype(self.lower.dtype), x)
        _forward(self.analysis.start, self.analysis.row, self.lower, x)
        return x

    @cached_property
    def by_row(self) -> tuple[IntArray, IntArray, Array]:
        return parts(self.matrix)


def analyse_normal(*matrices: sp.csr_array) -> Analysis:
    """An analysis that covers A'A for each of these matrices."""
    stack = sp.vstack(matrices, format="csr")
    pattern = sp.csr_array((np.ones(stack.nnz), stack.indices, stack.indptr), shape=stack.shape)
    return analyse(pattern.T @ pattern)


def factor_normal(analysis: Analysis, matrix: sp.csr_array, weight: Array) -> NormalFactor:
    """Factor in the arithmetic that the type of `weight` stands for."""
    return factor_ordered(analysis, in_order(analysis, matrix), weight)


def factor_ordered(analysis: Analysis, matrix: sp.csr_array, weight: Array) -> NormalFactor:
    """The same, for a matrix whose columns are in elimination order already."""
    matrix = matrix.astype(weight.dtype, copy=False)
    lower = np.empty(analysis.size, dtype=weight.dtype)
    pattern = analysis.start, analysis.row, analysis.column
    left = analysis.left_start, analysis.left_entry
    _factor(*pattern, *left, parts(matrix), parts(matrix.tocsc()), weight, lower)
    return NormalFactor(analysis, matrix, weight, lower)


def in_order(analysis: Analysis, matrix: sp.csr_array) -> sp.csr_array:
    return matrix[:, analysis.order].sorted_indices()


def parts(matrix: sp.csr_array | sp.csc_array) -> tuple[IntArray, IntArray, Array]:
    """A compressed matrix as kernels take it, with one index type so that each compiles once."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


@kernel
def _factor(
    start: IntArray,
    row: IntArray,
    column: IntArray,
    left_start: IntArray,
    left_entry: IntArray,
    by_row: tuple[IntArray, IntArray, Array],
    by_column: tuple[IntArray, IntArray, Array],
    weight: Array,
    lower: Array,
) -> None:
    """Left-looking, forming each column of A'WA just before it is eliminated."""
    row_start, variable, data = by_row
    column_start, equation, column_data = by_column
    work = np.zeros(len(start) - 1, dtype=lower.dtype)
    pivot = np.zeros_like(work)
    for j in range(len(start) - 1):
        for q in range(column_start[j], column_start[j + 1]):
            k = equation[q]
            t = product(weight[k], column_data[q])
            for p in range(row_start[k], row_start[k + 1]):
                if variable[p] >= j:
                    work[variable[p]] = add_product(work[variable[p]], t, data[p])
        for q in range(left_start[j], left_start[j + 1]):
            s = left_entry[q]
            t = product(-lower[s], pivot[column[s]])
            if t != 0:
                for p in range(s, start[column[s] + 1]):
                    work[row[p]] = add_product(work[row[p]], t, lower[p])
        pivot[j], scale = work[j], reciprocal(work[j])
        for p in range(start[j], start[j + 1]):
            lower[p] = product(work[row[p]], scale)
            work[row[p]] = 0
        lower[start[j]] = scale


@kernel
def _forward(start: IntArray, row: IntArray, lower: Array, x: Array) -> None:
    """x becomes (LD)^-1 x."""
    for j in range(len(x)):
        for p in range(start[j] + 1, start[j + 1]):
            x[row[p]] = add_product(x[row[p]], -x[j], lower[p])
        x[j] = product(x[j], lower[start[j]])


@kernel
def substitute_back(start: IntArray, row: IntArray, lower: Array, x: Array) -> None:
    """x becomes L'^-1 x."""
    for j in range(len(x) - 1, -1, -1):
        for p in range(start[j] + 1, start[j + 1]):
            x[j] = add_product(x[j], -x[row[p]], lower[p])


@kernel
def _pull(
    start: IntArray, variable: IntArray, data: Array, weight: Array, z: Array, x: Array
) -> None:
    """x += A'Wz."""
    for k in range(len(z)):
        t = product(weight[k], z[k])
        for p in range(start[k], start[k + 1]):
            x[variable[p]] = add_product(x[variable[p]], t, data[p])


@kernel
def _subtract(start: IntArray, variable: IntArray, data: Array, x: Array, z: Array) -> None:
    """z -= Ax."""
    for k in range(len(z)):
        for p in range(start[k], start[k + 1]):
            z[k] = add_product(z[k], -data[p], x[variable[p]])
