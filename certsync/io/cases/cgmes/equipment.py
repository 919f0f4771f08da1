"""A CGMES model's devices and shunts, the equipment that pypowsybl skipped, and the whole case."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from certsync._arrays import Array, ComplexArray, IntArray
from certsync.errors import CertsyncWarning
from certsync.grid.case import Case, Conventions, Role
from certsync.grid.network import PQ, PV, REFERENCE
from certsync.io.cases.cgmes.branches import add_branches
from certsync.io.cases.cgmes.model import BASE_MVA, BOUNDARY_NODE, Model, complexes
from certsync.io.cases.cgmes.survey import Survey

_BUS = "bus_breaker_bus_id"
_INJECTION = "CGMES.EquivalentInjection"
_OTHER_SOURCES = "batteries static_var_compensators vsc_converter_stations lcc_converter_stations"
# Classes that take no power, whether or not pypowsybl lists them
_PASSIVE = (
    "BusbarSection Junction Switch Breaker Disconnector LoadBreakSwitch Fuse Jumper Recloser "
    "Sectionaliser ProtectedSwitch DisconnectingCircuitBreaker GroundDisconnector Ground "
    "GroundingImpedance PetersenCoil"
)
_UNSTATED = complex(np.nan, np.nan)


def read_case(tables: dict[str, pd.DataFrame], survey: Survey, name: str, source: str) -> Case:
    model = Model(tables, survey, source)
    add_branches(model)
    _add_shunts(model)
    _add_devices(model)
    _add_boundary_injections(model)
    _add_skipped(model)
    if survey.has_clock_shifts:
        cause = (
            f"{source}: the phase shifts of the transformers' vector groups are left out, as in "
            "the model's own solution. Take them out of any angle readings too"
        )
        warnings.warn(cause, CertsyncWarning, stacklevel=2)
    hint = "a branch is the mRID of a line or a transformer, or its name if that is unique"
    case = model.parts.case(
        name,
        BASE_MVA,
        {"side_by_bus": True},
        branch_hint=hint,
        aliases=model.aliases,
        relative_taps=True,
    )
    return _with_references(case, model.solved)


def _add_shunts(model: Model) -> None:
    table = model.tables["shunt_compensators"]
    bus = model.buses(table, _BUS)[0]
    y = complexes(table, "g", "b") * model.kv[bus] ** 2 / BASE_MVA
    model.parts.add_shunts(bus, y, table["connected"].to_numpy(bool))


def _add_devices(model: Model) -> None:
    def add(role: Role, table: pd.DataFrame, planned: Array | complex, **given: Array) -> None:
        labels, bus = model.labels(table), model.buses(table, _BUS)[0]
        power, on = _power(model, labels, bus, planned), table["connected"].to_numpy(bool)
        model.parts.add_devices(role, labels, bus, in_service=on, power=power, **given)

    loads, machines = model.tables["loads"], model.tables["generators"]
    add(Role.LOAD, loads, -complexes(loads, "p0", "q0"))
    holding = machines["voltage_regulator_on"].to_numpy(bool)
    local = (machines["regulated_bus_breaker_bus_id"] == machines[_BUS]).to_numpy(bool)
    set_point = machines["target_v"].to_numpy(float) / model.kv[model.buses(machines, _BUS)[0]]
    vm = np.where(local & (not model.solved), set_point, np.nan)
    planned = _UNSTATED if model.solved else complexes(machines.fillna(0), "target_p", "target_q")
    add(Role.GENERATOR, machines, planned, holds_voltage=holding, vm=vm)
    for name in _OTHER_SOURCES.split():
        add(Role.OTHER_SOURCE, model.tables[name], _UNSTATED)


def _power(model: Model, ids: Array, bus: IntArray, planned: Array | complex) -> ComplexArray:
    """What each device feeds in, in per unit: as solved, or else as planned, in MVA."""
    flows = [model.terminal(*end).flow for end in zip(ids.tolist(), bus.tolist(), strict=True)]
    solved = np.array([_UNSTATED if flow is None else -flow for flow in flows], dtype=complex)
    power: Array = np.where(np.isnan(solved) | (not model.solved), planned, solved) / BASE_MVA
    return power


def _add_boundary_injections(model: Model) -> None:
    """They stand for the grid beyond, unless the model has the other half of the tie too."""
    halves = model.tables["boundary_lines"]
    halves = halves[~halves["paired"].to_numpy(bool)]
    ids = np.array(halves.get(_INJECTION, halves["id"]).tolist(), dtype=str)
    bus = model.buses(halves, BOUNDARY_NODE)[0]
    power = _power(model, ids, bus, -complexes(halves, "p0", "q0"))
    model.parts.add_devices(Role.OTHER_SOURCE, ids, bus, power=power)


def _add_skipped(model: Model) -> None:
    """Equipment that the files connect to a bus and pypowsybl leaves out, as some converters."""
    known = {name for table in model.tables.values() for name in table["id"]}
    known.update(model.tables["boundary_lines"].get(_INJECTION, ()))
    passive, classes, skipped = _PASSIVE.split(), model.survey.classes, []
    for equipment, terminals in model.terminals.items():
        within_a_node = len(terminals) > 1 and len({t.node for t in terminals}) == 1
        if equipment not in known and classes.get(equipment) not in passive and not within_a_node:
            live = (t for t in terminals if t.is_connected and t.node in model.position)
            skipped += [(equipment, terminal.node) for terminal in live]
    if not skipped:
        return
    ids = np.array([equipment for equipment, _ in skipped])
    bus = np.array([model.position[node] for _, node in skipped])
    model.parts.add_devices(Role.NOT_UNDERSTOOD, ids, bus, power=_power(model, ids, bus, _UNSTATED))
    places = [f"the {classes.get(e, 'equipment')} {e} at bus {node}" for e, node in skipped[:3]]
    cause = (
        f"{model.source}: pypowsybl does not read {', '.join(places)}"
        f"{f' and {len(skipped) - 3} more' if len(skipped) > 3 else ''}. "
        "Each is taken for a device that may inject anything"
    )
    warnings.warn(cause, CertsyncWarning, stacklevel=2)


def _with_references(case: Case, solved: bool) -> Case:
    """CGMES marks no slack. An island with voltage gets one, at its largest machine if it has any.

    The other islands are dead, until a switch joins them to one that has a reference.
    """
    network, devices, buses = case.compile(), case.devices, case.buses
    island, count = network.islands[network.bus_node], network.n_buses
    holding = devices.holds_voltage & devices.in_service
    size = np.zeros(count)
    np.maximum.at(size, devices.bus[holding], 1 + np.nan_to_num(np.abs(devices.power[holding])))
    fed = np.isin(np.arange(count), devices.bus[devices.in_service & (devices.role != Role.LOAD)])
    able = np.flatnonzero(~np.isnan(buses.vm) if solved else fed)
    able = able[np.argsort(-size[able], kind="stable")]
    kind = np.where(size > 0, PV, PQ)
    kind[able[np.unique(island[able], return_index=True)[1]]] = REFERENCE
    conventions = Conventions(needs_supply=True)
    return replace(case, buses=replace(buses, type=kind), conventions=conventions, solved=solved)
