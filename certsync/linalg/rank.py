"""Which rows and columns of a sparse integer matrix are independent, with no tolerance.

The work is modulo a prime. With random weights W, any set of columns of A'WA has the rank of the
same columns of A (Cauchy-Binet), so a pivot vanishes just where a column depends on earlier ones.
Each answer is wrong only if a random residue happens to be zero: one chance in 3e13.
"""

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, IntArray, RealArray
from certsync.linalg._jit import kernel
from certsync.linalg.arithmetic import PRIME, add_product, product, reciprocal
from certsync.linalg.normal import (
    NormalFactor,
    analyse_normal,
    factor_normal,
    in_order,
    parts,
    substitute_back,
)


def residues(mantissa: IntArray, size: RealArray, bits: int) -> IntArray:
    """The residues of mantissa * size, with `size` rounded to this many bits."""
    fraction, exponent = np.frexp(size)
    exponents, which = np.unique(exponent, return_inverse=True)
    powers = np.array([pow(2, int(e), PRIME) for e in exponents], dtype=np.int64)
    return products(mantissa * np.rint(fraction * 2**bits).astype(np.int64), powers[which])


def eliminate(matrix: sp.csr_array, *later: sp.csr_array) -> NormalFactor:
    """Factor a matrix of residues, leaving room for the rows of `later` to complete it."""
    return factor_normal(analyse_normal(matrix, *later), matrix, _random(matrix.shape[0], seed=0))


def null_vector(factor: NormalFactor) -> IntArray:
    """A random x with Ax = 0: a combination of its entries is 0 only if the rows determine it."""
    analysis = factor.analysis
    x = np.where(factor.reciprocal_pivots == 0, _random(analysis.n, seed=1), 0)
    substitute_back(analysis.start, analysis.row, factor.lower, x)
    return x[analysis.rank]


def essential_rows(factor: NormalFactor) -> BoolArray:
    """The rows without which the rank falls: they fit any data exactly."""
    return factor.residual(_random(len(factor.weight), seed=2)) == 0


def completing_rows(factor: NormalFactor, candidates: sp.csr_array) -> BoolArray:
    """The candidates that raise the rank, when they are added in turn."""
    analysis, taken = factor.analysis, np.zeros(candidates.shape[0], dtype=bool)
    rows, free = parts(in_order(analysis, candidates)), _random(analysis.n, seed=1)
    _complete(analysis.start, analysis.row, factor.lower.copy(), *rows, free, taken)
    return taken


def _random(count: int, seed: int) -> IntArray:
    return np.random.default_rng(seed).integers(1, PRIME, count)


@kernel
def products(a: IntArray, b: IntArray) -> IntArray:
    result = np.empty_like(a)
    for i in range(len(a)):
        result[i] = product(a[i] % PRIME, b[i])
    return result


@kernel
def _complete(
    start: IntArray,
    row: IntArray,
    lower: IntArray,
    row_start: IntArray,
    variable: IntArray,
    data: IntArray,
    free: IntArray,
    taken: BoolArray,
) -> None:
    """L' is a row echelon form of A. Reduce each candidate by it, up the elimination tree.

    A candidate that reaches a column without a pivot becomes that column's row. One that does
    not was a waste, so a null vector screens them, renewed when the waste has matched its cost.
    """
    work, null = np.zeros_like(free), np.zeros_like(free)
    waste = len(lower)
    for k in range(len(taken)):
        if waste >= len(lower):
            for j in range(len(free)):
                null[j] = 0 if lower[start[j]] else free[j]
            substitute_back(start, row, lower, null)
            waste = 0
        seen = 0
        for p in range(row_start[k], row_start[k + 1]):
            seen = add_product(seen, data[p], null[variable[p]])
        if not seen:
            continue
        for p in range(row_start[k], row_start[k + 1]):
            work[variable[p]] = data[p]
        j, cost = variable[row_start[k]], 0
        while True:
            t, work[j] = work[j], 0
            if t and not lower[start[j]]:
                lower[start[j]] = scale = reciprocal(t)
                for p in range(start[j] + 1, start[j + 1]):
                    lower[p], work[row[p]] = product(work[row[p]], scale), 0
                taken[k] = True
                break
            if t:
                for p in range(start[j] + 1, start[j + 1]):
                    work[row[p]] = add_product(work[row[p]], -t, lower[p])
                cost += len(row[start[j] : start[j + 1]])
            if start[j] + 1 == start[j + 1]:
                waste += cost
                break
            j = row[start[j] + 1]
