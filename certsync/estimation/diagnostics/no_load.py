"""A state in which nothing flows, even if the case's phase shifts contradict each other."""

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network


def no_load_state(network: Network, meters: Measurements) -> tuple[ComplexArray, RealArray]:
    """Unit voltages that follow the shifts along a spanning tree, and each branch's excess shift.

    Each island is turned so that its angle meters' residuals lie clear of half a turn.
    """
    angle = _along_a_tree(network)
    excess = network.phase_shift - (angle[network.from_node] - angle[network.to_node])
    # Half a turn keeps its sign, which must agree among the branches of a cut.
    excess -= 2 * np.pi * np.round(excess / (2 * np.pi) * (1 - 1e-6))

    read = kinds.each(meters.kind, lambda k: k.wraps and k.quantity == Quantity.VOLTAGE)
    nodes = meters.site[read]
    miss, island = kinds.wrap(meters.value[read] - angle[nodes]), network.islands[nodes]
    for number in np.unique(island):
        misses = np.sort(miss[island == number])
        gaps = np.diff(misses, append=misses[0] + 2 * np.pi)
        angle[network.islands == number] += np.pi + (misses + gaps / 2)[gaps.argmax()]
    return np.exp(1j * angle), np.where(network.in_service, excess, 0)


def _along_a_tree(network: Network) -> RealArray:
    from scipy.sparse.csgraph import breadth_first_order

    live, y = network.in_service, network.ybus
    columns = network.from_node[live], network.to_node[live], network.phase_shift[live]
    lag = {}
    for near, far, shift in zip(*(column.tolist() for column in columns), strict=True):
        lag[near, far], lag[far, near] = shift, -shift
    graph = sp.csr_array((np.ones(y.nnz), y.indices, y.indptr), shape=y.shape)
    angle = np.zeros(network.n_nodes)
    for root in network.reference_nodes:
        order, parent = breadth_first_order(graph, root)
        for node in order[1:]:
            angle[node] = angle[parent[node]] - lag[parent[node], node]
    return angle
