"""Some of a network's nodes, as a network of their own that keeps the labels of the whole."""

from dataclasses import dataclass, field, replace

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray
from certsync._caching import cached_property
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.network import Network

_NEVER_REFERENCE = 0  # as a node's type, it ranks below all the others


@dataclass(frozen=True, eq=False)
class Part:
    """The `nodes` that are fitted, of which the `determined` ones are reported.

    The others are there because meters that the determined ones need depend on them too.
    *Placeholders* settle what is left open of those: they are powers of zero that no meter checks.
    """

    whole: Network
    nodes: BoolArray
    determined: BoolArray
    # The kind of each placeholder, and in a second row its site in `network`
    placeholders: IntArray = field(default_factory=lambda: np.zeros((2, 0), dtype=np.int64))

    @cached_property
    def network(self) -> Network:
        """The whole, with the other buses and their branches out of service."""
        whole, nodes = self.whole, self.nodes
        live = whole.in_service & nodes[whole.from_node] & nodes[whole.to_node]
        number = np.append(np.where(nodes, np.cumsum(nodes) - 1, -1), -1)
        taps, generation = whole.taps, whole.generation
        return replace(
            whole,
            bus_node=number[whole.bus_node],
            from_node=np.where(live, number[whole.from_node], -1),
            to_node=np.where(live, number[whole.to_node], -1),
            y_ff=np.where(live, whole.y_ff, 0),
            y_ft=np.where(live, whole.y_ft, 0),
            y_tf=np.where(live, whole.y_tf, 0),
            y_tt=np.where(live, whole.y_tt, 0),
            shunt=whole.shunt[nodes],
            node_type=np.where(self.determined, whole.node_type, _NEVER_REFERENCE)[nodes],
            injection=whole.injection[nodes],
            stored_voltage=whole.stored_voltage[nodes],
            generation=None if generation is None else generation[nodes],
            taps=taps and replace(taps, ratio=np.where(live, taps.ratio, 0)),
            severed=~self._intact[: whole.n_nodes][nodes],
        )

    def holds(self, kind: IntArray, site: IntArray) -> BoolArray:
        """Per meter of the whole, whether it depends on these nodes alone."""
        of_voltage = kinds.each(kind, lambda k: k.quantity == Quantity.VOLTAGE)
        return self.nodes[self.whole.site_node[site]] & (of_voltage | self._intact[site])

    @cached_property
    def sites(self) -> IntArray:
        """The site in the whole of each site of `network`."""
        whole = self.whole
        return np.append(np.flatnonzero(self.nodes), np.arange(whole.n_nodes, whole.n_sites))

    @cached_property
    def _intact(self) -> BoolArray:
        """The sites whose current depends on these nodes alone."""
        admittance = self.whole.site_admittance.tocoo()
        lost = ~self.nodes[admittance.col]
        return np.bincount(admittance.row[lost], minlength=self.whole.n_sites) == 0


def completed(network: Network, voltage: ComplexArray, like: ComplexArray) -> ComplexArray:
    """Node voltages in which each NaN stands to a neighbour as it does in the state `like`."""
    ratio = voltage / like
    ends = np.array([network.from_node, network.to_node])[:, network.in_service]
    near, far = ends.ravel(), ends[::-1].ravel()
    while (reached := np.isnan(ratio[far]) & ~np.isnan(ratio[near])).any():
        ratio[far[reached]] = ratio[near[reached]]
    return np.where(np.isnan(voltage), like * np.where(np.isnan(ratio), 1, ratio), voltage)
