"""Least-squares steps by Hachtel's augmented system, for when normal equations lose too much."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from certsync._arrays import IntArray, RealArray


def augmented_solver(
    jacobian: sp.sparray, curvature: sp.sparray
) -> Callable[[RealArray], RealArray] | None:
    """A function from r to the d with (J'J + curvature) d = -J'r; None if that is singular.

    Pivoted LU of [[-I, J], [J', curvature]] never forms J'J. A trace of damping, far below what
    normal equations could resolve, lets the step leave a point where J loses rank.
    """
    from scipy.sparse.linalg import splu

    m, n = jacobian.shape
    if not n:
        return lambda residual: np.zeros(0)
    damping = sp.diags_array(1e-26 * jacobian.power(2).sum(axis=0) + 1e-200)
    system = sp.block_array(
        [[-sp.eye_array(m), jacobian], [jacobian.T, curvature + damping]], format="csc"
    )
    try:
        lu = splu(system)
    except RuntimeError:
        return None

    def solve(residual: RealArray) -> RealArray:
        rhs = np.concatenate([-residual, np.zeros(n)])
        solution = lu.solve(rhs)
        return (solution + lu.solve(rhs - system @ solution))[m:]

    return solve


def blocks_to_sparse(
    blocks: RealArray, row: IntArray, column: IntArray, shape: tuple[int, int]
) -> sp.csr_array:
    """The real matrix with these 2 x 2 blocks; positions and shape count blocks."""
    rows = 2 * row.astype(np.int64)[:, None] + [0, 0, 1, 1]
    columns = 2 * column.astype(np.int64)[:, None] + [0, 1, 0, 1]
    entries = blocks.ravel(), (rows.ravel(), columns.ravel())
    matrix = sp.csr_array(entries, shape=(2 * shape[0], 2 * shape[1]))
    matrix.eliminate_zeros()
    return matrix
