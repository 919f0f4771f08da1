"""power-grid-model's nodes, branches and appliances, as its symmetric calculations see them."""

from dataclasses import replace

import numpy as np

from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync.grid.case import Buses, Case, Conventions, Role
from certsync.grid.labels import Names
from certsync.grid.network import PQ, REFERENCE
from certsync.io.cases.parts import Parts, two_port
from certsync.io.cases.pgm.transformers import BASE_WATTS, ThreeWindings, TwoWindings
from certsync.io.cases.records import Records

BRANCHES = "line", "generic_branch", "transformer"
APPLIANCES = {  # the role of each, and the sign that makes its power generation
    "source": (Role.OTHER_SOURCE, 1),
    "sym_gen": (Role.GENERATOR, 1),
    "asym_gen": (Role.GENERATOR, 1),
    "sym_load": (Role.LOAD, -1),
    "asym_load": (Role.LOAD, -1),
}
_HERTZ = 50.0  # the library's default; its files state no frequency


def read_case(tables: dict[str, Records], name: str, source: str) -> Case:
    ids, volts = tables["node"].whole("id"), tables["node"].positive("u_rated")
    position = {node: k for k, node in enumerate(ids.tolist())}

    def nodes(table: Records, *columns: str) -> IntArray:
        return np.array([table.positions(table.whole(c), position, "node") for c in columns])

    sources = tables["source"]
    supplied = nodes(sources, "node")[0, sources.flag("status")]
    kind = np.where(np.isin(np.arange(len(ids)), supplied), REFERENCE, PQ)
    unknown = np.full(len(ids), np.nan)
    buses = Buses(np.full(len(ids), len(supplied) > 0), volts / 1e3, kind, unknown, unknown)
    parts = Parts(source, buses, Names(ids, hint="a bus is the id of a node"))

    for component in (*BRANCHES, "link"):
        table = tables[component]
        labels, ends = table.whole("id"), nodes(table, "from_node", "to_node")
        table.require(ends[0] != ends[1], "has the same node at both ends")
        connected = np.array([table.flag("from_status"), table.flag("to_status")])
        if component == "link":
            parts.add_couplers(labels, ends, connected[0] & connected[1])
        elif component == "transformer":
            two = TwoWindings.read(table, volts[ends])
            parts.add_branches(labels, ends, two.admittances(), connected, two.changers())
        else:
            y = (_line if component == "line" else _generic_branch)(table, volts[ends])
            parts.add_branches(labels, ends, y, connected)

    table = tables["three_winding_transformer"]
    ends = nodes(table, "node_1", "node_2", "node_3").T
    connected = np.array([table.flag(f"status_{k}") for k in (1, 2, 3)]).T
    three = ThreeWindings.read(table, volts[ends])
    y = three.admittances()
    parts.add_three_windings(table.whole("id"), ends, y, connected, three.changers())

    table = tables["shunt"]
    bus = nodes(table, "node")[0]
    parts.add_shunts(bus, shunt_siemens(table) * volts[bus] ** 2 / BASE_WATTS, table.flag("status"))
    for component in APPLIANCES:
        _add_appliances(parts, component, tables[component], nodes(tables[component], "node")[0])
    return parts.case(
        name,
        BASE_WATTS / 1e6,
        {"tap_position": "tap_pos"},
        branch_hint="a branch is the id of a line, a generic branch or a transformer",
        relative_taps=True,
        conventions=Conventions(needs_supply=True),
    )


def shunt_siemens(table: Records) -> ComplexArray:
    siemens: Array = table.number("g1") + 1j * table.number("b1")
    return siemens


def _line(table: Records, volts: RealArray) -> ComplexArray:
    table.require(np.isclose(volts[0], volts[1]), "joins nodes of different u_rated")
    charging = 2 * np.pi * _HERTZ * table.number("c1") * (table.number("tan1", 0) + 1j)
    return _section(table, charging, volts[1], 1.0)


def _generic_branch(table: Records, volts: RealArray) -> ComplexArray:
    ratio = table.positive("k", 1) * np.exp(1j * table.number("theta", 0))
    return _section(table, shunt_siemens(table), volts[1], ratio)


def _section(table: Records, siemens: Array, volts: RealArray, ratio: Array | float) -> Array:
    ohms = volts**2 / BASE_WATTS
    impedance = (table.number("r1") + 1j * table.number("x1")) / ohms
    return two_port(impedance, siemens * ohms / 2, siemens * ohms / 2, ratio)


def _add_appliances(parts: Parts, component: str, table: Records, bus: IntArray) -> None:
    role, sign = APPLIANCES[component]
    labels, on = table.whole("id"), table.flag("status")
    if component == "source":
        vm, va = table.positive("u_ref", 1), table.number("u_ref_angle", 0)
        parts.add_devices(role, labels, bus, in_service=on, holds_voltage=True, vm=vm, va=va)
        return
    watts = [_specified(table, name, component) for name in ("p_specified", "q_specified")]
    power = sign * (watts[0] + 1j * watts[1]) / BASE_WATTS
    parts.add_devices(role, labels, bus, in_service=on, power=power)


def _specified(table: Records, name: str, component: str) -> RealArray:
    """An appliance that is given by phase is read only if its phases are alike."""
    if not component.startswith("asym_"):
        return table.number(name, 0)
    cells = [cell or [None] for cell in table.cells(name)]
    alike = [isinstance(cell, list) and cell.count(cell[0]) == len(cell) for cell in cells]
    cause = f"has phases that differ in {name}: an unbalanced grid cannot be read"
    table.require(np.array(alike, dtype=bool) | ~table.flag("status"), cause)
    first = [cell[0] if isinstance(cell, list) else cell for cell in cells]
    return 3 * replace(table, columns={name: first}).number(name, 0)
