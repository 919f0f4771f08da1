"""From the names that users give to buses, branch ends and devices to sites, and back."""

from functools import cached_property

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.grid.labels import Label, Names
from certsync.grid.network import Network
from certsync.grid.places import name_buses
from certsync.io.tables.cells import Cell, shown, whole_number, word

TOTAL = "total"  # as the side of a bus row: the injection of all the buses fused with it

_LOAD = "load"
_SHORT_SIDES = {"f": "from", "t": "to"}


def is_from_net(network: Network) -> bool:
    """Whether pandapower's own tables, of meters and of results, can name its branches."""
    return network.elements is not None and network.elements.format == "pandapower"


def look_up(names: Names, cell: Cell, column: str) -> tuple[Label, list[int]]:
    """The name in a cell, and the positions of its element: none if there is no such element."""
    if not (text := word(cell, column)):
        raise ValueError(f"the row gives no {column}")
    name: Label = text
    if names.numbered:
        if not names.aliases or text.isdecimal() or not names.find(text):
            name = whole_number(cell, column) or 0
    elif isinstance(cell, float) and cell.is_integer():
        name = str(int(cell))
    elif isinstance(cell, str) and cell.strip().lower() == text:
        name = cell.strip()  # labels may differ in their case alone
    return name, names.find(name)


class Devices:
    """The case's loads and sources by position, then the loads that only a table knows of.

    A MATPOWER bus whose demand is 0 has no device `load`, but may have a meter on one.
    """

    def __init__(self, network: Network) -> None:
        self.network, case = network, network.case
        self._names = case.labels.devices if case else Names()
        self._bus = case.devices.bus if case else np.zeros(0, dtype=np.int64)
        self._on = case.devices.in_service if case else np.zeros(0, dtype=bool)

    def find(self, cell: Cell, bus: int | None) -> tuple[int, int]:
        """The device with this name, and its bus. Raises ValueError with a cause."""
        if self.network.case is None:
            raise ValueError("a network that was built by hand has no devices to name")
        name, found = look_up(self._names, cell, "device")
        here = [k for k in found if bus in (None, self._bus[k])]
        if word(cell, "device") == _LOAD and self.network.labels.by_row:
            if bus is None:
                raise ValueError(f"a meter on a {_LOAD} needs its bus")
            return (here[0] if here else len(self._bus) + bus), bus
        if len(here) == 1:
            return here[0], int(self._bus[here[0]])
        at = name_buses(tuple(self.network.bus_ids[self._bus[found]].tolist()))
        if found:
            advice = "give the bus" if bus is None else "check the row's bus"
            raise ValueError(f"the device {_quoted(name)} is at {at}: {advice}")
        near = self._names.labels if bus is None else self._names.labels[self._bus == bus]
        known = ", ".join(map(_quoted, dict.fromkeys(near[:3].tolist())))
        advice = f": use its own labels, such as {known}" if known else ""
        raise ValueError(f"the network has no device {_quoted(name)}{advice}")

    def knows(self, name: str) -> bool:
        try:
            return name == _LOAD or bool(self._names.find(name))
        except ValueError:  # it fits several
            return True

    def label(self, device: int) -> str:
        return str(self._names.labels[device]) if device < len(self._bus) else _LOAD

    def in_service(self, device: IntArray) -> BoolArray:
        """True also for -1, which stands for no device."""
        return np.append(self._on, True)[np.minimum(device, len(self._on))]

    def in_service_by_bus(self, named: set[int]) -> dict[int, set[int]]:
        """Those of the case, and those of the `named` ones that it lacks."""
        count = len(self._bus)
        pairs = [*zip(self._bus[self._on].tolist(), np.flatnonzero(self._on).tolist(), strict=True)]
        found: dict[int, set[int]] = {}
        for bus, device in pairs + [(k - count, k) for k in named if k >= count]:
            found.setdefault(bus, set()).add(device)
        return found

    @cached_property
    def several(self) -> BoolArray:
        """The buses that have more than one in service."""
        return np.bincount(self._bus[self._on], minlength=self.network.n_buses) > 1


class Sites:
    """The look-ups of one network. Methods that take cells raise ValueError with a cause."""

    def __init__(self, network: Network) -> None:
        self.network, self._labels = network, network.labels
        self.devices = Devices(network)

    def bus(self, cell: Cell, column: str = "bus") -> int:
        """The position of the bus with this label."""
        names = self._labels.buses
        name, found = look_up(names, cell, column)
        if not found:
            ids, hint = names.labels, names.hint
            if names.numbered and not hint:
                hint = f"use its own bus numbers, which lie between {ids.min()} and {ids.max()}"
            hint = hint or f"use its own labels, such as {shown(ids[0].item())}"
            raise ValueError(f"the network has no bus {_quoted(name)}: {hint}")
        return found[0]

    def branch_end(self, branch: Cell, side: Cell) -> int:
        """The site that a branch and a side name. Some formats let a bus stand for the side."""
        network, labels = self.network, self._labels
        name, branches = look_up(labels.branches, branch, "branch")
        if not branches:
            if network.case and network.case.labels.branches.find(name):
                return -1  # a switch with an impedance is a branch only while it is closed
            raise ValueError(self._no_branch(name))
        wanted, sides = word(side, "side"), self._sides
        ends = branches + [network.n_branches + b for b in branches]
        found = [end for end in ends if sides[end] == _SHORT_SIDES.get(wanted, wanted)]
        may_be_bus = wanted[:1].isdecimal() if labels.buses.numbered else bool(wanted)
        if labels.side_by_bus and may_be_bus and not found:
            bus = look_up(labels.buses, side, "side")[1]
            found = [end for end in ends if network.end_bus.flat[end] in bus]
        if len(found) != 1:
            given = f", not {shown(side)}" if wanted else ""
            element = labels.branch_in_words(branches[0])
            raise ValueError(f"a meter on {element} needs the side {self._choice(ends)}{given}")
        return network.n_nodes + found[0]

    def _no_branch(self, name: Label) -> str:
        labels = self._labels
        if labels.switches.find(name):
            switch = f"switch {_quoted(name)}" if labels.branch_noun else name
            return f"the network has no {switch} that is closed and has an impedance"
        missing = f"{labels.branch_noun} {_quoted(name)}"
        if not labels.branch_noun:
            missing = shown(name)[1:-1] if str(name)[0].isalpha() else f"branch {shown(name)}"
        return f"the network has no {missing}: {labels.branches.hint or 'use its own labels'}"

    def _choice(self, ends: list[int]) -> str:
        """The sides that a row could give."""
        network, bus = self.network, self.network.end_bus.ravel()
        if len(ends) > 2:  # not those at the star point
            ends = [end for end in ends if bus[end] >= 0]
        sides = [repr(self._sides[end]) for end in ends]
        if self._labels.side_by_bus:
            sides = [
                f"{s} (bus {network.bus_ids[bus[e]]})" for s, e in zip(sides, ends, strict=True)
            ]
        return " or ".join(sides)

    @cached_property
    def _sides(self) -> list[str]:
        return self._labels.side_names().ravel().tolist()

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


def _quoted(name: Label) -> str:
    return shown(name) if isinstance(name, str) else str(name)
