"""Which voltages the meters in pairs tie together: all that a Hermitian form can make use of."""

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, IntArray
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg.arithmetic import PRIME
from certsync.linalg.rank import eliminate, null_vector
from certsync.linalg.ties import tied_classes


def pairs_tie_every_node(problem: WlsProblem) -> bool:
    """Whether the meters in pairs alone fix the ratio of any two voltages."""
    return not np.count_nonzero(tied_groups(problem))


def untied_nodes(problem: WlsProblem) -> BoolArray:
    """The nodes that the pairs do not tie to the largest group."""
    return tied_groups(problem) > 0


def tied_groups(problem: WlsProblem) -> IntArray:
    """A number for each node, shared by those whose ratio the pairs fix. The largest group is 0.

    An angle meter counts as a pair, since a modulus can be paid for in other ways.
    """
    weight = problem.power_weight(1)
    paired = np.minimum(weight[::2], weight[1::2]) > 0
    angles = problem.indexing.of_arguments
    aimed = (problem.weight[angles] > 0) | problem.exact[angles]
    key = "groups", paired.tobytes(), aimed.tobytes()
    return problem.indexing.remember(key, lambda: _groups(problem, paired, aimed))


def _groups(problem: WlsProblem, paired: BoolArray, aimed: BoolArray) -> IntArray:
    """By the null space of rows that are generic but for summing to 0, in exact arithmetic."""
    indexing, n = problem.indexing, problem.network.n_nodes
    powers, angles = indexing.powers.rows, indexing.arguments.phasors.rows
    tied = tied_classes(powers.start, powers.column, powers.own_column, paired, n)
    if not np.count_nonzero(tied):  # as on most grids, which then need no elimination
        return tied
    # A voltage angle is read against the ground, which is column n.
    against = np.where(indexing.arguments.modulus_index < n, n, angles.own_column)
    row = np.append(powers.row, powers.count + angles.row).astype(np.intp)
    column, own = (
        np.append(powers.column, angles.column),
        np.append(powers.own_column, against)[row],
    )
    used = np.append(paired, aimed)[row] & (column != own)
    weight = np.random.default_rng(0).integers(1, 2**30, used.sum())
    where = np.tile(row[used], 2), np.append(column[used], own[used])
    rows = sp.csr_array((np.append(weight, -weight), where), (powers.count + angles.count, n + 1))
    rows.data %= PRIME
    ratio = null_vector(eliminate(rows))[:n]
    alone = ~indexing.coupled  # no meter couples it, and none need
    _, group = np.unique(ratio, return_inverse=True)
    rank = np.argsort(np.argsort(-np.bincount(group, ~alone), kind="stable"))
    return np.where(alone, 0, rank[group])
