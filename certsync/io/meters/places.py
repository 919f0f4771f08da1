"""The layouts of a meter table, and what a row says of its meter: kind, place and unit."""

from collections.abc import Hashable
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
OWN = Layout(
    ("kind", "value", "sigma"), ("bus", "branch", "side", "unit"), ("value", "sigma"), _UNITS
)
PANDAPOWER = Layout(
    ("measurement_type", "element_type", "element", "value", "std_dev"),
    ("side", "unit"),
    ("value", "std_dev"),
    _UNITS,
)

_PLACE = np.dtype(
    [
        ("kind", np.int64),
        ("site", np.int64),  # -1 at a bus out of service
        ("bus", np.int64),  # the position of the bus named, or -1
        ("total", np.bool_),  # it reads all the buses fused with that one
        ("factor", np.float64),  # of its unit
        ("objection", np.int64),  # which of `Places.objections`; the above are then not read
    ]
)
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
_DEVICES = ("load", "gen", "sgen", "shunt", "ward", "xward", "ext_grid", "storage", "motor")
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
        self.columns = (layout.required[0], *where, "side")  # those that name a meter
        self._nodes = sites.network.bus_node.tolist()
        self._kind, self._factor = cache(self._kind_number), cache(_unit_factor)
        self._known: dict[Hashable, int] = {}
        self._places = np.zeros(64, dtype=_PLACE)
        self._count = 0  # of the places that are filled
        self._last_cells: list[list[Cell] | None] = []
        self._last = self._places[:0]

    def of(self, table: Table) -> Array:
        """One record per row, with the fields kind, site, bus, total, factor and objection."""
        names = (*self.columns, "unit")
        cells = [table.columns.get(name) for name in names]
        if cells != self._last_cells:
            numbers = table.map(self._add, *names, known=self._known)
            self._last_cells, self._last = cells, self._places[np.array(numbers, dtype=np.int64)]
        return self._last

    def _add(self, name: Cell, first: Cell, second: Cell, side: Cell, unit: Cell) -> int:
        kind = self._kind(name)
        record, objection = KINDS[kind], ""
        if self._skip and record.optional:
            objection = (
                f"{record.label} meters ({record.name!r}) are skipped on request; "
                "skip_unusable=True (--skip-unusable) would keep them"
            )
        elif not self._own and (device := word(first, "element_type")) in _DEVICES:
            objection = f"meters on a single {device} are not supported"
        if objection:
            if objection not in self.objections:
                self.objections.append(objection)
            place = kind, -1, -1, False, 1.0, self.objections.index(objection)
        else:
            site, bus, total = (self._own_site if self._own else self._element)(first, second, side)
            if bus < 0 and not record.on_branches:
                raise ValueError(f"a {record.label} is metered at a bus, not a branch")
            place = kind, site, bus, total, self._factor(kind, unit), 0
        if self._count == len(self._places):
            self._places = np.resize(self._places, 2 * self._count)
        self._places[self._count] = place
        self._count += 1
        return self._count - 1

    def _kind_number(self, cell: Cell) -> int:
        column = self.columns[0]
        if (name := word(cell, column)) not in NUMBERS:
            given = f"{column} {shown(cell)} is unknown" if name else f"the row gives no {column}"
            raise ValueError(f"{given}: use {', '.join(KIND_NAMES[:-1])} or {KIND_NAMES[-1]}")
        return NUMBERS[name]

    def _own_site(self, bus: Cell, branch: Cell, side: Cell) -> tuple[int, int, bool]:
        if word(branch, "branch"):
            if word(bus, "bus"):
                raise ValueError(
                    "the row gives both a bus and a branch: leave the bus empty for a flow, "
                    "and the branch for a meter at a bus"
                )
            return self._sites.branch_end(branch, side), -1, False
        if not word(bus, "bus"):
            raise ValueError("the row gives neither a bus nor a branch")
        if word(side, "side") not in ("", TOTAL):
            raise ValueError(f"the row gives the side {shown(side)} but no branch")
        return self._at_bus(bus, "bus", side)

    def _element(self, element_type: Cell, element: Cell, side: Cell) -> tuple[int, int, bool]:
        name = word(element_type, "element_type")
        if name == "bus":
            return self._at_bus(element, "element", side)
        if name not in _BRANCH_TABLES:
            known = ", ".join(_BRANCH_TABLES)
            raise ValueError(f"element_type {shown(element_type)} is unknown: use bus, {known}")
        if (index := whole_number(element, "element")) is None:
            raise ValueError("the row gives no element")
        return self._sites.branch_end(f"{name} {index}", side), -1, False

    def _at_bus(self, cell: Cell, column: str, side: Cell) -> tuple[int, int, bool]:
        bus = self._sites.bus(cell, column)
        return self._nodes[bus], bus, word(side, "side") == TOTAL


def _unit_factor(kind: int, unit: Cell) -> float:
    record, text = KINDS[kind], word(unit, "unit")
    given = "".join(filter(str.isalnum, text)) or text
    for name, factor in record.units.items():
        if not text or _UNIT_SPELLINGS.get(given, given) == name.lower():
            return factor
    name, known = record.label.lower(), ", ".join(record.units)
    raise ValueError(f"unit {shown(unit)} does not fit a {name} meter: use {known}")
