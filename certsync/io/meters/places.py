"""The layouts of a meter table, and what a row says of its meter: kind, place and unit."""

from collections.abc import Hashable, Mapping
from functools import cache

import numpy as np

from certsync._arrays import Array
from certsync.grid.kinds import KINDS, NUMBERS
from certsync.grid.measurements import KIND_NAMES
from certsync.io.meters.sites import TOTAL, Sites
from certsync.io.tables.cells import Cell, shown, whole_number, word
from certsync.io.tables.header import Layout, Units
from certsync.io.tables.reading import Table

POWER_UNITS = Units(
    other=frozenset(("kW", "kw", "KW", "Kw", "kvar", "kVar", "kVAr", "kVAR", "KVAR", "Kvar"))
)
_UNITS = Units(
    default=frozenset(("pu", "p.u.", "kV", "MW", "Mvar", "MVAr", "MVAR", "kA", "deg")),
    other=POWER_UNITS.other | {"rad"},
    doubtful=frozenset("A"),  # on its own, more likely a phase or a zone
)


def _in_degrees(column: str, row: Mapping[str, Cell]) -> bool:
    try:
        kind = NUMBERS[word(row["kind"] if "kind" in row else row["measurement_type"], "")]
        return unit_factor(kind, row.get("unit", "")) == unit_factor(kind, "deg")
    except (KeyError, ValueError):
        return False


OWN = Layout(
    ("kind", "value", "sigma"),
    ("bus", "branch", "side", "device", "unit"),
    ("value", "sigma"),
    _UNITS,
    _in_degrees,
    hint=". If the readings are in a table with a column per meter, give that as --readings "
    "(readings= of read_snapshots), and a list of its columns as the meters",
)
PANDAPOWER = Layout(
    ("measurement_type", "element_type", "element", "value", "std_dev"),
    ("side", "unit"),
    ("value", "std_dev"),
    _UNITS,
    _in_degrees,
)

SWITCHING_KINDS = "status", "tap"  # rows that are no meters, and are read before them

_PLACE = np.dtype(
    [
        ("kind", np.int64),
        ("site", np.int64),  # -1 at a bus out of service
        ("bus", np.int64),  # the position of the bus named, or -1
        ("total", np.bool_),  # it reads all the buses fused with that one
        ("device", np.int64),  # the one whose injection it reads, or -1
        ("sign", np.float64),  # -1 if the row's power is positive for consumption
        ("factor", np.float64),  # of its unit
        ("objection", np.int64),  # which of `Places.objections`; the above are then not read
    ]
)
_Where = tuple[int, int, bool, int]  # site, bus, total and device
_EMPTY = ("", "nan")
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
# In pandapower's tables, a device's power has the sign of its own results.
_GENERATING = ("gen", "sgen", "ext_grid", "asymmetric_sgen")
_CONSUMING = ("load", "storage", "motor", "asymmetric_load", "svc", "ssc", "vsc")
_IN_NETWORK = ("shunt", "ward", "xward")  # their results include an admittance of the network
_UNIT_SPELLINGS = {
    "perunit": "pu",
    **dict.fromkeys(("degree", "degrees", "\u00b0", "\u00ba"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("amp", "amps", "ampere", "amperes"), "a"),
}


class Places:
    """Reads each distinct description of a meter once, however many snapshots repeat it."""

    def __init__(self, sites: Sites, layout: Layout, skip_optional_kinds: bool) -> None:
        self.objections = [""]  # why a row cannot be used; the first stands for none
        self._sites, self._own, self._skip = sites, layout == OWN, skip_optional_kinds
        where = ("bus", "branch") if self._own else ("element_type", "element")
        self.columns: tuple[str, ...] = (layout.required[0], *where, "side")  # they name a meter
        if self._own:
            self.columns += ("device",)
        self._nodes = sites.network.bus_node.tolist()
        self._kind, self._factor = cache(_kind_number), cache(unit_factor)
        self._known: dict[Hashable, int] = {}
        self._places = np.zeros(64, dtype=_PLACE)
        self._count = 0  # of the places that are filled
        self._last_cells: list[list[Cell] | None] = []
        self._last = self._places[:0]

    def ignores_devices(self, table: Table) -> bool:
        """Stop reading a column `device` that names instruments, and say whether it does.

        It then names none of the case's devices, and is filled for a flow or a voltage too.
        """
        if "device" not in self.columns or "device" not in table.columns:
            return False
        rows = set(zip(*map(table.column, ("device", "kind", "branch")), strict=True))
        named = [[str(cell or "").strip().lower() for cell in row] for row in rows]
        named = [row for row in named if row[0] not in _EMPTY]
        misplaced = any(
            branch not in _EMPTY or (kind in NUMBERS and not KINDS[NUMBERS[kind]].on_branches)
            for _, kind, branch in named
        )
        if not misplaced or any(self._sites.devices.knows(name) for name, _, _ in named):
            return False
        self.columns = self.columns[:-1]
        return True

    def of(self, table: Table) -> Array:
        """One record per row, with the fields of `_PLACE`."""
        names = ("unit", *self.columns)
        cells = [table.columns.get(name) for name in names]
        if cells != self._last_cells:
            numbers = table.map(self._add, *names, known=self._known)
            self._last_cells, self._last = cells, self._places[np.array(numbers, dtype=np.int64)]
        return self._last

    def _add(self, unit: Cell, name: Cell, *where: Cell) -> int:
        kind = self._kind(name, self.columns[0])
        record, objection = KINDS[kind], ""
        if self._skip and record.optional:
            objection = (
                f"{record.label} meters ({record.name!r}) are skipped on request; "
                "skip_unusable=True (--skip-unusable) would keep them"
            )
        elif not self._own and (element := word(where[0], "element_type")) in _IN_NETWORK:
            objection = f"meters on a single {element} are not supported"
        if objection:
            if objection not in self.objections:
                self.objections.append(objection)
            place = kind, -1, -1, False, -1, 1.0, 1.0, self.objections.index(objection)
        else:
            site, bus, total, device = (self._own_site if self._own else self._element)(*where)
            if bus < 0 and not record.on_branches:
                raise ValueError(f"a {record.label} is metered at a bus, not a branch")
            consumes = not self._own and bus >= 0 and word(where[0], "") not in _GENERATING
            sign = record.pandapower_sign if consumes else 1
            device = device if record.on_branches else -1  # its voltage is that of its bus
            place = kind, site, bus, total, device, sign, self._factor(kind, unit), 0
        if self._count == len(self._places):
            self._places = np.resize(self._places, 2 * self._count)
        self._places[self._count] = place
        self._count += 1
        return self._count - 1

    def _own_site(self, bus: Cell, branch: Cell, side: Cell, device: Cell = "") -> _Where:
        if word(device, "device"):
            if word(branch, "branch") or word(side, "side"):
                raise ValueError(
                    f"the row gives the device {shown(device)}, so it takes no branch or side"
                )
            return self._at_device(device, self._sites.bus(bus) if word(bus, "bus") else None)
        if word(branch, "branch"):
            if word(bus, "bus"):
                raise ValueError(
                    "the row gives both a bus and a branch: leave the bus empty for a flow, "
                    "and the branch for a meter at a bus"
                )
            return self._sites.branch_end(branch, side), -1, False, -1
        if not word(bus, "bus"):
            raise ValueError("the row gives neither a bus nor a branch")
        if word(side, "side") not in ("", TOTAL):
            raise ValueError(f"the row gives the side {shown(side)} but no branch")
        return self._at_bus(bus, "bus", side)

    def _element(self, element_type: Cell, element: Cell, side: Cell) -> _Where:
        name = word(element_type, "element_type")
        if name == "bus":
            return self._at_bus(element, "element", side)
        if name not in (tables := _BRANCH_TABLES + _GENERATING + _CONSUMING):
            known = ", ".join(tables)
            raise ValueError(f"element_type {shown(element_type)} is unknown: use bus, {known}")
        if (index := whole_number(element, "element")) is None:
            raise ValueError("the row gives no element")
        if name not in _BRANCH_TABLES:
            return self._at_device(f"{name} {index}", None)
        return self._sites.branch_end(f"{name} {index}", side), -1, False, -1

    def _at_device(self, name: Cell, bus: int | None) -> _Where:
        device, bus = self._sites.devices.find(name, bus)
        return self._nodes[bus], bus, False, device

    def _at_bus(self, cell: Cell, column: str, side: Cell) -> _Where:
        bus = self._sites.bus(cell, column)
        return self._nodes[bus], bus, word(side, "side") == TOTAL, -1


def _kind_number(cell: Cell, column: str) -> int:
    if (name := word(cell, column)) not in NUMBERS:
        given = f"{column} {shown(cell)} is unknown" if name else f"the row gives no {column}"
        raise ValueError(f"{given}: use {', '.join(KIND_NAMES)}, {' or '.join(SWITCHING_KINDS)}")
    return NUMBERS[name]


def unit_factor(kind: int, unit: Cell) -> float:
    record, text = KINDS[kind], word(unit, "unit")
    given = "".join(filter(str.isalnum, text)) or text
    for name, factor in record.units.items():
        if not text or _UNIT_SPELLINGS.get(given, given) == name.lower():
            return factor
    name, known = record.label.lower(), ", ".join(record.units)
    raise ValueError(f"unit {shown(unit)} does not fit a {name} meter: use {known}")
