"""The lines, shunts and devices of a RAW file."""

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray
from certsync.grid.case import Role
from certsync.grid.network import PQ
from certsync.io.cases.parts import two_port
from certsync.io.cases.raw.grid import Grid
from certsync.io.cases.records import Records

_ZERO_IMPEDANCE = 1e-4  # PSS/E's THRSHZ, unless the file has its own


def add_lines(grid: Grid) -> None:
    """Branches and system switching devices. Those without impedance become switches."""
    general = grid.tables["general"]
    threshold = general.number("thrshz", _ZERO_IMPEDANCE)[0] if len(general) else _ZERO_IMPEDANCE
    for name, default_x, statuses in (("acline", None, (0, 1)), ("sysswd", 1e-4, (0, 1, 2))):
        table = grid.tables[name]
        labels, ends, connected = grid.branches(table, "ibus", "jbus")
        connected &= table.code("stat", statuses, 1) > 0
        impedance = table.number("rpu", 0) + 1j * table.number("xpu", default_x)
        shunts = np.array([_complex(table, "gi", "bi"), _complex(table, "gj", "bj")])
        shunts += 0.5j * table.number("bpu", 0)
        closed = connected[0] & connected[1]
        short = (impedance.real == 0) & (np.abs(impedance) <= threshold)
        ideal = (impedance == 0) | short & ~(closed & _voltage_drops(grid, ends))
        y = two_port(impedance, *shunts)[:, ~ideal]
        grid.parts.add_branches(labels[~ideal], ends[:, ~ideal], y, connected[:, ~ideal])
        grid.parts.add_couplers(labels[ideal], ends[:, ideal], closed[ideal])
        grid.parts.add_shunts(ends.ravel(), shunts.ravel(), np.tile(ideal & closed, 2))


def _voltage_drops(grid: Grid, ends: IntArray) -> BoolArray:
    """Whether the solved state shows that its solver gave the branch an impedance."""
    vm, va = grid.buses.vm[ends], grid.buses.va[ends]
    return ((vm[0] != vm[1]) | (va[0] != va[1])) & grid.solved


def add_shunts(grid: Grid) -> None:
    """A switched shunt stands at BINIT, even where that is none of its steps."""
    fixed, switched = grid.tables["fixshunt"], grid.tables["swshunt"]
    for table, kind, power in (
        (fixed, "F", _complex(fixed, "gl", "bl")),
        (switched, "S", 1j * switched.number("binit", 0)),
    ):
        bus = grid.bus(table, "ibus")
        on = table.flag("stat", 1) & grid.connected(kind, table.text("shntid", "1"), bus)
        grid.parts.add_shunts(bus, power / grid.base, on)


def add_devices(grid: Grid) -> None:
    _add_loads(grid)
    _add_generators(grid)
    _add_others(grid)


def _add_loads(grid: Grid) -> None:
    table = grid.tables["load"]
    bus, ids = grid.bus(table, "ibus"), table.text("loadid", "1")
    vm = grid.buses.vm[bus]
    power = _complex(table, "pl", "ql") + vm * _complex(table, "ip", "iq")
    power += vm**2 * _complex(table, "yp", "yq").conj()  # YQ is positive for a capacitor
    power -= np.where(table.flag("dgenm", 0), _complex(table, "dgenp", "dgenq"), 0)
    on = table.flag("stat", 1) & grid.connected("L", ids, bus)
    labels = _labels("load", ids)
    grid.parts.add_devices(Role.LOAD, labels, bus, in_service=on, power=-power / grid.base)


def _add_generators(grid: Grid) -> None:
    table = grid.tables["generator"]
    bus, ids = grid.bus(table, "ibus"), table.text("machid", "1")
    # A solved state knows of limits and remote buses, which our power flow does not.
    local = np.isin(table.whole("ireg", 0), 0) | (table.whole("ireg", 0) == grid.numbers[bus])
    set_point = table.number("vs", 1)
    grid.parts.add_devices(
        Role.GENERATOR,
        _labels("gen", ids),
        bus,
        in_service=table.flag("stat", 1) & grid.connected("M", ids, bus),
        power=_complex(table, "pg", "qg") / grid.base,
        holds_voltage=grid.buses.type[bus] != PQ,
        vm=np.where(local & (set_point > 0) & (not grid.solved), set_point, np.nan),
    )


def _add_others(grid: Grid) -> None:
    """Converters, FACTS devices and the like, whose power the file does not state."""
    tables = grid.tables
    lines, converters = tables["ntermdc"], tables["ntermdcconv"]
    blocked = lines.text("name")[lines.whole("mdc", 0) == 0]
    for name, word, key, columns, on in (
        ("twotermdc", "dc", "name", ("ipr", "ipi"), tables["twotermdc"].whole("mdc", 0) != 0),
        ("vscdc", "vsc", "name", ("ibus1", "ibus2"), tables["vscdc"].whole("mdc", 1) != 0),
        ("ntermdcconv", "dc", "name", ("ib",), ~np.isin(converters.text("name"), blocked)),
        ("facts", "facts", "name", ("ibus", "jbus"), tables["facts"].whole("mode", 1) != 0),
        ("indmach", "induction", "imid", ("ibus",), tables["indmach"].flag("stat", 1)),
        ("gne", "gne", "name", ("bus1", "bus2"), tables["gne"].flag("stat", 1)),
    ):
        role = Role.NOT_UNDERSTOOD if name == "gne" else Role.OTHER_SOURCE
        for column in columns:
            present = tables[name].whole(column, 0) != 0
            table = tables[name].select(present)
            labels, bus = _labels(word, table.text(key, "1")), grid.bus(table, column)
            grid.parts.add_devices(role, labels, bus, in_service=on[present], power=np.nan)


def _complex(table: Records, real: str, imaginary: str) -> ComplexArray:
    values: Array = table.number(real, 0) + 1j * table.number(imaginary, 0)
    return values


def _labels(word: str, ids: Array) -> Array:
    return np.char.add(f"{word} ", ids)
