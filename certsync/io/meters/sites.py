"""From the names that users give to buses and branch ends to sites, and back."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import InputError
from certsync.grid.network import Network
from certsync.io.tables.cells import Cell, shown, whole_number, word

TOTAL = "total"  # as the side of a bus row: the injection of all the buses fused with it
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")

_ELEMENT = re.compile(r"(trafo3w|line|trafo|impedance|switch)[ :_#]*(\d{1,18})")


def require_same_buses(net: Any, network: Network, source: str | None = None) -> None:
    if set(net["bus"].index) != set(network.bus_ids.tolist()):
        raise InputError("the network was not loaded from this net: their buses differ", source)


class Sites:
    """The look-ups of one network. Methods that take cells raise ValueError with a cause."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def bus(self, cell: Cell, column: str = "bus") -> int:
        """The position of the bus with this label."""
        label = whole_number(cell, column)
        if label is None:
            raise ValueError(f"the row gives no {column}")
        if label not in self._bus_positions:
            ids = self.network.bus_ids
            raise ValueError(
                f"the network has no bus {label}: use its own bus numbers, "
                f"which lie between {ids.min()} and {ids.max()}"
            )
        return self._bus_positions[label]

    def branch_end(self, branch: Cell, side: Cell) -> int:
        """The site that a meter table's branch and side name."""
        network = self.network
        if network.elements is not None:
            if not (match := _ELEMENT.fullmatch(word(branch, "branch"))):
                raise ValueError(
                    f"branch {shown(branch)} names no element of a pandapower net: give its "
                    "table and its index, as in 'line 3' or 'trafo 0'"
                )
            return self.element_end(match[1], int(match[2]), side)
        row, end = whole_number(branch, "branch"), word(side, "side")
        if row is None or not 1 <= row <= network.n_branches:
            raise ValueError(
                f"the network has no branch {row}: branches are the rows of the case's branch "
                f"table, from 1 to {network.n_branches}"
            )
        if end not in ("from", "to", "f", "t"):
            given = f", not {shown(side)}" if end else ""
            raise ValueError(f"a meter on a branch needs the side 'from' or 'to'{given}")
        return network.n_nodes + (end[0] == "t") * network.n_branches + row - 1

    def element_end(self, table: str, index: int | None, side: Cell) -> int:
        """The site on a pandapower element, whose side is a name or the index of a bus."""
        ends = self._element_ends.get((table, index))
        if ends is None:
            extra = " that is closed and has an impedance" if table == "switch" else ""
            raise ValueError(f"the network has no {table} {index}{extra}")
        name = word(side, "side")
        label = whole_number(side, "side") if name[:1].isdecimal() else None
        found = [site for end, bus, site in ends if end == name or bus == label]
        if len(found) != 1:
            known = " or ".join(f"{end!r} (bus {bus})" for end, bus, _ in ends if bus >= 0)
            given = f", not {shown(side)}" if name else ""
            raise ValueError(f"a meter on {table} {index} needs the side {known}{given}")
        return found[0]

    @cached_property
    def node_bus(self) -> IntArray:
        """The bus that stands for each node: its first that injects, else its first; or -1."""
        network = self.network
        order = np.flatnonzero(network.bus_node >= 0)
        order = order[np.argsort(~network.injects[order], kind="stable")]
        nodes, first = np.unique(network.bus_node[order], return_index=True)
        buses = np.full(network.n_nodes, -1)
        buses[nodes] = order[first]
        return buses

    @cached_property
    def injecting_buses(self) -> IntArray:
        """Per node, how many of its buses have a load or a source."""
        network = self.network
        counted = (network.bus_node >= 0) & network.injects
        return np.bincount(network.bus_node[counted], minlength=network.n_nodes)

    @cached_property
    def fused(self) -> BoolArray:
        """The sites that are a node of several buses."""
        node = self.network.bus_node
        return np.bincount(node[node >= 0], minlength=self.network.n_sites) > 1

    @cached_property
    def fused_buses(self) -> dict[int, list[int]]:
        """The positions of the buses at each node."""
        buses: dict[int, list[int]] = {}
        for bus, node in enumerate(self.network.bus_node.tolist()):
            buses.setdefault(node, []).append(bus)
        return buses

    @cached_property
    def _bus_positions(self) -> dict[int, int]:
        return {label: k for k, label in enumerate(self.network.bus_ids.tolist())}

    @cached_property
    def _element_ends(self) -> dict[tuple[str, int | None], list[tuple[str, int, int]]]:
        ends: dict[tuple[str, int | None], list[tuple[str, int, int]]] = {}
        if (elements := self.network.elements) is not None:
            keys = list(zip(elements.table.tolist(), elements.index.tolist(), strict=True)) * 2
            sides = zip(keys, elements.side.tolist(), elements.side_bus.tolist(), strict=True)
            for site, (key, side, bus) in enumerate(sides, self.network.n_nodes):
                ends.setdefault(key, []).append((side, bus, site))
        return ends
