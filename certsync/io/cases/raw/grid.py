"""The buses of a RAW file, and what its substations' switches say of them."""

from collections import defaultdict

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray
from certsync.grid.case import Buses
from certsync.grid.compiling import components
from certsync.grid.network import PQ
from certsync.io.cases.parts import Parts, named
from certsync.io.cases.records import Records

_ISOLATED = 4
_BRANCH_TYPES = "B", "2", "3"

Terminal = tuple[str, str, int, frozenset[int]]  # type, id, its bus, and the element's other buses


class Grid:
    """What the readers of the other tables share."""

    def __init__(self, tables: dict[str, Records], source: str) -> None:
        self.tables = tables
        header, bus = tables["caseid"], tables["bus"]
        header.require(header.whole("ic", 0) == 0, "has IC = 1: the file only changes another case")
        self.base = float(header.positive("sbase", 100)[0])
        self.numbers = bus.whole("ibus")
        bus.require(self.numbers > 0, "has a number that is not positive")
        bus.require_new(self.numbers, set(), "number")
        self._position = {number: k for k, number in enumerate(self.numbers.tolist())}
        declared = np.abs(bus.code("ide", (1, 2, 3, 4, -2), 1))  # -2: a generator at its limit
        live, self.kv = declared != _ISOLATED, bus.number("baskv", 0)
        bus.require(self.kv >= 0, "has a negative baskv")
        vm, va = bus.number("vm", 1), np.radians(bus.number("va", 0))
        self.solved = bool(len(np.unique(va[live])) > 1 and (vm[live] > 0).all())
        self.buses = Buses(live, self.kv, np.where(live, declared, PQ), np.where(vm > 0, vm, 1), va)
        aliases = zip(bus.text("name").tolist(), self.numbers.tolist(), strict=True)
        unnumbered = [(name, number) for name, number in aliases if not name[:1].isdecimal()]
        self.parts = Parts(source, self.buses, named(self.numbers, unnumbered))
        self.branch_labels: set[str] = set()
        self._cut_off = self._read_substations()

    def bus(self, table: Records, column: str) -> IntArray:
        """Positions. A minus sign only marks the metered end."""
        return table.positions(np.abs(table.whole(column)), self._position, "bus")

    def branches(self, table: Records, *columns: str) -> tuple[Array, IntArray, BoolArray]:
        """Labels; and per end and branch, the bus and whether a substation connects it."""
        ends = np.array([self.bus(table, column) for column in columns])
        table.require(ends[0] != ends[1], "has the same bus at both ends")
        circuits = table.text("ckt", "1").tolist()
        rows = list(zip(self.numbers[ends].T.tolist(), circuits, strict=True))
        labels = np.array(["-".join([*map(str, buses), circuit]) for buses, circuit in rows], str)
        table.require_new(labels, self.branch_labels, "buses and circuit")
        connected = np.ones(ends.shape, dtype=bool)
        for row, (buses, circuit) in enumerate(rows if self._cut_off else ()):
            for end, bus in enumerate(buses):
                terminal = "B", circuit, bus, frozenset(buses) - {bus}
                connected[end, row] = terminal not in self._cut_off
        return labels, ends, connected

    def connected(self, kind: str, ids: Array, bus: IntArray) -> BoolArray:
        """Whether a substation connects each device or shunt, of the type with this letter."""
        pairs = zip(ids.tolist(), self.numbers[bus].tolist(), strict=True)
        return np.array([(kind, *pair, frozenset()) not in self._cut_off for pair in pairs], bool)

    def _read_substations(self) -> set[Terminal]:
        """The terminals that open switches part from their bus. Adds the switches between buses."""
        nodes, switches, terminals = (self.tables[t] for t in ("subnode", "subswd", "subterm"))
        position = {key: k for k, key in enumerate(_node_keys(nodes, "inode").tolist())}
        node_bus, live = self.bus(nodes, "ibus"), nodes.flag("stat", 1)
        keys = [_node_keys(switches, column) for column in ("inode", "jnode")]
        ends = np.array([switches.positions(key, position, "node") for key in keys])
        closed = (switches.code("stat", (0, 1, 2), 1) > 0) & live[ends].all(axis=0)  # 2: stuck
        between = node_bus[ends[0]] != node_bus[ends[1]]
        names = zip(keys[0], switches.whole("jnode"), switches.text("swdid", "1"), strict=True)
        labels = np.array([f"substation {node}-{other}-{id}" for node, other, id in names], str)
        self.parts.add_couplers(labels[between], node_bus[ends[:, between]], closed[between])

        node = terminals.positions(_node_keys(terminals, "inode"), position, "node")
        section = components(len(nodes), ends[:, closed]) if len(nodes) else node
        return self._apart(terminals, section[node], live[node])

    def _apart(self, terminals: Records, section: IntArray, live: BoolArray) -> set[Terminal]:
        """A bus is its section with the most terminals. Another may hold only loose ends."""
        kinds, bus = np.char.upper(terminals.text("type")), self.bus(terminals, "ibus")
        is_branch = np.isin(kinds, _BRANCH_TYPES)
        sections: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for row in np.flatnonzero(live).tolist():
            sections[bus[row]][section[row]].append(row)
        apart = np.flatnonzero(~live).tolist()
        for position, groups in sections.items():
            _, *others = sorted(groups.values(), key=lambda r: (-len(r), -is_branch[r].sum()))
            for rows in others:
                if len(rows) > 1 and is_branch[rows].any() and self.buses.in_service[position]:
                    cause = f"is in a second live section of bus {self.numbers[position]}"
                    raise terminals.error(rows[0], f"{cause}: give each section a bus of its own")
                apart += rows
        kinds, ids = np.where(is_branch, "B", kinds), terminals.text("eqid", "1")
        far = np.abs([terminals.whole("jbus", 0), terminals.whole("kbus", 0)]).T
        return {
            (kinds[row], ids[row], self.numbers[bus[row]], frozenset(far[row].tolist()) - {0})
            for row in apart
        }


def _node_keys(table: Records, column: str) -> Array:
    pairs = zip(table.whole("isub"), table.whole(column), strict=True)
    return np.array([f"{station}-{node}" for station, node in pairs], dtype=str)
