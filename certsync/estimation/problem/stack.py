"""Several snapshots as one problem, on as many copies of the network that no branch joins.

On a small grid nearly all the time goes to calling Python, and a stack makes each call once. It
runs the same descent and the same formulas as any problem. Only its sums are taken by snapshot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from certsync._arrays import IntArray
from certsync.estimation.problem.indexing import Indexing
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.merging import merge
from certsync.estimation.problem.wls import PosedMeters, WlsProblem
from certsync.grid.measurements import VM, P
from certsync.grid.network import Network
from certsync.linalg.ball import Numbers, group_sum


class Copies:
    """Copies of one pattern without phasor meters. Node i of copy k is node k n + i."""

    def __init__(self, network: Network, pattern: Indexing, count: int) -> None:
        self.count, self.n = count, network.n_nodes
        self.network, self.sites = side_by_side(network, count)
        held = np.flatnonzero(pattern.held)
        kind = np.repeat([P, VM], [len(pattern.power_sites), len(held)]).astype(np.int8)
        kind, site = np.tile(kind, count), self.sites[:, np.append(pattern.power_sites, held)]
        self.pattern = Layout(self.network).indexing(kind, site.ravel(), kind == P, pattern.fixed)
        self.copy_of_quantity = self.pattern.node // self.n
        self.quantities = self.by_copy(self.pattern.node)

    def by_copy(self, node: IntArray) -> IntArray:
        """For things that lie at these nodes, a row per copy with the positions of its own."""
        return np.argsort(node // self.n, kind="stable").reshape(self.count, -1)


@dataclass(frozen=True, eq=False)
class Stack(WlsProblem):
    """Its objective is the sum of the snapshots' own."""

    copies: Copies = field(kw_only=True)

    def dot(self, x: Numbers, y: Numbers, quantities: slice | IntArray) -> Numbers:
        return group_sum(x * y, self.copies.copy_of_quantity[quantities], self.copies.count)


def may_be_stacked(problem: WlsProblem) -> bool:
    """It is one island, with no phasor meters and no power that needs a multiplier."""
    plain = not (problem.indexing.has_phasors or problem.has_constraints)
    one_island = len(problem.network.reference_nodes) == 1
    return plain and one_island and problem.with_capped_weights is problem


def stack(problems: Sequence[WlsProblem]) -> Stack:
    """Of problems that share a pattern, and `may_be_stacked`. Each has its own meters."""
    network, pattern, count = problems[0].network, problems[0].indexing, len(problems)
    copies = pattern.remember_for_pattern(
        ("copies", count), lambda: Copies(network, pattern, count)
    )
    columns = [
        (each.indexing.kind, sites[each.indexing.site], each.meter_value, each.meter_sigma)
        for each, sites in zip(problems, copies.sites, strict=True)
    ]
    kind, site, value, sigma = map(np.concatenate, zip(*columns, strict=True))
    whole, held = copies.network, copies.pattern.held
    indexing = copies.pattern.for_meters(whole, kind, site, sigma > 0, held)
    posed = PosedMeters(indexing, value, sigma, np.ones(len(kind), dtype=bool))
    merged = merge(whole, indexing, value, sigma)
    return Stack(whole, posed, indexing, sigma, *merged, may_cap=False, copies=copies)


def side_by_side(network: Network, count: int) -> tuple[Network, IntArray]:
    """The copies as one network with a bus for each node, and a row per copy with its sites."""
    n, m, copy = network.n_nodes, network.n_branches, np.arange(count)[:, None]

    def tiled(*names: str) -> dict[str, Any]:
        return {name: np.tile(getattr(network, name), count) for name in names}

    def moved(node: IntArray) -> IntArray:
        return np.where(node >= 0, node + n * copy, -1).ravel()

    nodes = np.arange(count * n)
    whole = Network(
        network.name,
        network.base_mva,
        nodes,
        nodes,
        np.zeros(count * n),
        moved(network.from_node),
        moved(network.to_node),
        **tiled("y_ff", "y_ft", "y_tf", "y_tt", "shunt"),
        **tiled("node_type", "injection", "stored_voltage"),
    )
    ends = count * n + np.arange(m) + m * copy
    return whole, np.hstack([nodes.reshape(count, n), ends, ends + count * m])
