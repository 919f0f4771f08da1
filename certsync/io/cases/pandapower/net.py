"""From a pandapower net to a Case.

The admittances are pandapower's own: its power-flow conversion runs on a copy of the net.
"""

import copy
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from certsync._arrays import Array, IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.grid.case import Branches, Buses, Case, Conventions, Shunts, Switches
from certsync.grid.compiling import components, nodes_of
from certsync.grid.labels import Labels, Names
from certsync.grid.network import PQ, PV, REFERENCE
from certsync.io.cases.pandapower.columns import CONTROLLED, SWITCHED, clean, slack_buses
from certsync.io.cases.pandapower.devices import element_labels, read_devices
from certsync.io.cases.pandapower.internals import admittances, standing_for_fused
from certsync.io.cases.pandapower.json_file import calling_pandapower, import_pandapower
from certsync.io.cases.pandapower.taps import TapModel, read_taps

# The branches that pandapower makes of each element: (from side, its bus, to side, its bus)
_BRANCHES = {
    "line": [("from", "from_bus", "to", "to_bus")],
    "trafo": [("hv", "hv_bus", "lv", "lv_bus")],
    "trafo3w": [
        ("hv", "hv_bus", "hv-star", ""),
        ("mv-star", "", "mv", "mv_bus"),
        ("lv-star", "", "lv", "lv_bus"),
    ],
    "impedance": [("from", "from_bus", "to", "to_bus")],
    "switch": [("from", "bus", "to", "element")],
}
_MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "voltage_depend_loads",
)
_BRANCH_HINT = "give an element's table and its index, as in 'line 3' or 'trafo 0'"


def case_from_net(net: Any, source: str) -> Case:
    """The Case of a pandapower net, which is left as it is. Messages name `source`."""
    import_pandapower(source)
    notes: list[str] = []
    with calling_pandapower("convert the pandapower net", source), np.errstate(all="ignore"):
        net = copy.deepcopy(net)
        clean(net, source)
        options = net.get("user_pf_options") or {}
        unfollowed = _unfollowed(net, options)
        net["user_pf_options"] = {key: options[key] for key in _MODEL_OPTIONS if key in options}
        varying = net.xward.in_service.any() or net.load.filter(regex="^const_").gt(0).any(
            axis=None
        )
        varying |= any(net[name].in_service.any() for name in CONTROLLED if name in net)
        capacitors = net.tcsc[net.tcsc.in_service]
        case = _convert(copy.deepcopy(net) if varying else net, source, notes)
        case = _supplied_through_capacitors(case, capacitors, unfollowed)
    for note in unfollowed:
        _warn(f"{source}: {note}")
    if notes := list(dict.fromkeys(notes)) + _conflicts(case):
        _warn(
            f"{source}: {'; '.join(notes)}. Estimates are not affected. power_flow takes "
            "the first set point at a bus, and neutral values for missing ones"
        )
    return _with_solved_injections(case, net, source) if varying else case


def _warn(note: str) -> None:
    """On behalf of the caller of `load_network`."""
    warnings.warn(note, CertsyncWarning, stacklevel=5)


def _unfollowed(net: Any, options: dict[str, Any]) -> list[str]:
    """The options that change the admittances in `runpp`, and not here."""
    notes = []
    if options.get("tdpf"):
        notes.append(
            "the option tdpf is not followed: it finds the lines' temperatures in a power flow. "
            "To use them, copy res_line.temperature_degree_celsius to net.line and set the "
            "option consider_line_temperature"
        )
    if not options.get("calculate_voltage_angles", True):
        shifts = (net[name].filter(regex="^shift_.*degree$") for name in ("trafo", "trafo3w"))
        if any(table.ne(0).any(axis=None) for table in shifts):
            notes.append(
                "the option calculate_voltage_angles=False is not followed: "
                "the transformers' phase shifts count"
            )
    return notes


def _convert(net: Any, source: str, notes: list[str]) -> Case:
    """This changes `net`."""
    n, base_kv = len(net.bus), np.nan_to_num(net.bus.vn_kv.to_numpy())
    devices, device_names = read_devices(net, notes)
    slack = net.bus.index.get_indexer(slack_buses(net))
    for name in filter(net.__contains__, CONTROLLED):  # pandapower would give them inner buses
        net[name] = net[name].iloc[:0]
    switch, rank = net.switch, None
    impedant = (switch.et.eq("b") & switch.z_ohm.gt(0)).to_numpy()
    if (switch.et.eq("b") & switch.closed & ~impedant).any():
        kept, net.bus["vn_kv"] = standing_for_fused(net)
        rank = kept.astype(np.int64)
    tables = {name: net[name] for name in _BRANCHES} | {"switch": switch[impedant]}
    tables = {name: table for name, table in tables.items() if len(table)}
    rows, names, sides, ends, in_service = _branch_table(net, tables)
    switches, switch_names = _switches(net, switch[~impedant], rows, ends, base_kv)

    net["switch"], net["shunt"] = (
        switch[impedant].assign(closed=True),
        net.shunt[net.shunt.in_service],
    )
    found = admittances(net)
    y = np.zeros((4, len(names)), dtype=np.complex128)
    for name, own in rows.items():
        y[:, own] = found.branches[name]
    shunt, taps = np.concatenate([found.bus_shunts, found.star_shunts]), read_taps(net, rows, sides)

    def of_table(name: str) -> Array:
        return np.isin(np.arange(len(names)), rows.get(name, ()))

    modelled = (~np.isnan(taps.position) & np.isnan(taps.step)).any()
    bus_type = np.full(n, PQ)
    bus_type[devices.bus[devices.in_service & devices.holds_voltage]] = PV
    bus_type[slack] = REFERENCE
    unknown = np.full(n, np.nan)
    return Case(
        str(net.name or "") or os.path.splitext(os.path.basename(source))[0],
        float(net.sn_mva),
        Labels(
            Names(net.bus.index.to_numpy(np.int64)),
            Names(names, hint=_BRANCH_HINT),
            switch_names,
            device_names,
            sides,
            side_by_bus=True,
            branch_noun="",
            tap_position="tap_pos",
            format="pandapower",
        ),
        Buses(net.bus.in_service.to_numpy(), base_kv, bus_type, unknown, unknown, rank=rank),
        Branches(ends, y, in_service, hangs=of_table("line"), is_switch=of_table("switch")),
        taps,
        Shunts(np.flatnonzero(shunt), shunt[shunt != 0]),
        devices,
        switches=switches,
        n_stars=len(net.trafo3w),
        conventions=Conventions(
            needs_supply=True,
            open_ends=not net.user_pf_options.get("neglect_open_switch_branches"),
            last_set_point=False,
            surplus_is_generation=True,
        ),
        tap_model=TapModel.of(net, rows, source) if modelled else None,
        source=source,
    )


def _supplied_through_capacitors(case: Case, tcsc: Any, notes: list[str]) -> Case:
    """A series capacitor is no branch here, so what it alone feeds needs a reference of its own."""
    labels = case.labels.buses
    for _ in range(len(tcsc)):
        ends = np.array([[labels.find(k)[0] for k in tcsc[c]] for c in ("from_bus", "to_bus")])
        live = nodes_of(case)[0][ends] >= 0
        fed = ends[live[::-1] & ~live & case.buses.in_service[ends]]
        if not len(fed):
            break
        bus_type = case.buses.type.copy()
        bus_type[fed[0]] = REFERENCE
        case = replace(case, buses=replace(case.buses, type=bus_type))
        notes.append(
            f"only a tcsc joins bus {labels.labels[fed[0]]} to the supply. Its reactance is not "
            "taken as known, so that side is an island, whose angles have their own reference"
        )
    return case


def _branch_table(
    net: Any, tables: dict[str, Any]
) -> tuple[dict[str, IntArray], Array, Array, IntArray, Array]:
    """Each table's branches; and per branch its label, sides, points and status."""
    rows: dict[str, IntArray] = {}
    count = 0
    names, in_service = [np.zeros(0, dtype=str)], [np.zeros(0, dtype=bool)]
    sides, ends = [np.zeros((2, 0), dtype=str)], [np.zeros((2, 0), dtype=np.int64)]
    for name, table in tables.items():
        rows[name] = count + np.arange(len(table) * len(_BRANCHES[name]))
        count += len(rows[name])
        star = len(net.bus) + np.arange(len(table))
        for winding in _BRANCHES[name]:
            names.append(element_labels(name, table.index))
            in_service.append(table["closed" if name == "switch" else "in_service"].to_numpy())
            sides.append(np.repeat(np.array(winding[::2])[:, None], len(table), axis=1))
            points = [net.bus.index.get_indexer(table[c]) if c else star for c in winding[1::2]]
            ends.append(np.array(points))
    return rows, np.hstack(names), np.hstack(sides), np.hstack(ends), np.hstack(in_service)


def _switches(
    net: Any, table: Any, rows: dict[str, IntArray], ends: IntArray, base_kv: Array
) -> tuple[Switches, Names]:
    """The switches without an impedance, in the order in which pandapower opens them."""
    if not len(table):
        return Switches.none(), Names()
    table = table.iloc[np.argsort(table.et.map(list(SWITCHED).index).to_numpy(int), kind="stable")]
    bus, m = net.bus.index.get_indexer(table.bus), ends.shape[1]
    other, end = np.full((2, len(table)), -1)
    for et, name in SWITCHED.items():
        if not (own := table.et.eq(et).to_numpy()).any():
            continue
        element = net[name].index.get_indexer(table.element[own])
        if et == "b":
            other[own] = element
            continue
        # Of the element's ends, the first that is at the switch's bus
        branches = rows[name].reshape(-1, len(net[name]))[:, element]
        candidates = np.concatenate(
            [branches + m, branches] if et == "l" else [branches, branches + m]
        )
        fits = ends.ravel()[candidates] == bus[own]
        chosen = candidates[fits.argmax(axis=0), np.arange(len(element))]
        # `runpp` takes a switch at neither end for the from end of a line or the lv end of a trafo.
        end[own] = np.where(fits.any(axis=0), chosen, -1 if et == "t3" else candidates[-1])
    closed, locked = table.closed.to_numpy(), (other < 0) & (end < 0)
    if (locked & ~closed).any():
        raise ValueError(f"switch {table.index[locked & ~closed][0]} is at no bus of its trafo3w")
    # pandapower gives fused buses one base voltage, so here the admittances depend on the status.
    couplers = np.array([bus, other])[:, other >= 0]
    if len(mixed := couplers[0, base_kv[couplers[0]] != base_kv[couplers[1]]]):
        group = components(len(base_kv), couplers)
        locked |= (other >= 0) & np.isin(group[bus], group[mixed])
    return Switches(bus, other, end, closed, locked), Names(element_labels("switch", table.index))


def _conflicts(case: Case) -> list[str]:
    """A note on the first bus whose voltage set point is not the first of its node."""
    devices = case.devices
    node = np.where(devices.in_service, nodes_of(case)[0][devices.bus], -1)
    clashing: list[int] = []
    for values in (devices.vm, devices.va):
        held = np.flatnonzero((node >= 0) & ~np.isnan(values))
        _, first, group = np.unique(node[held], return_index=True, return_inverse=True)
        clashing += held[~np.isclose(values[held], values[held][first][group])].tolist()
    buses = case.labels.buses.labels[devices.bus[sorted(clashing)[:1]]]
    return [f"the voltage set points at bus {bus} conflict" for bus in buses]


def _with_solved_injections(case: Case, net: Any, source: str) -> Case:
    """Injections that depend on the voltage take their value in pandapower's power flow."""
    network = case.compile()
    try:
        with calling_pandapower("solve pandapower's power flow", source):
            import_pandapower().runpp(net, numba=False, lightsim2grid=False, max_iteration=100)
            solved = net.res_bus.loc[network.bus_ids]
            vm, va = solved.vm_pu.to_numpy(), np.deg2rad(solved.va_degree.to_numpy())
            nodes = network.to_nodes(vm * np.exp(1j * va))
    except InputError as error:
        note = (
            f"{error}. Estimates are not affected, but power_flow will take loads as constant "
            "and leave out controlled devices and the voltage sources of xwards"
        )
        warnings.warn(note, CertsyncWarning, stacklevel=5)
        return case
    # Each node's difference goes to one of its buses that has a device.
    feeding = np.flatnonzero(network.injects & (network.bus_node >= 0))
    node, first = np.unique(network.bus_node[feeding], return_index=True)
    unscheduled = np.zeros(network.n_buses, dtype=np.complex128)
    unscheduled[feeding[first]] = network.site_power(nodes)[node] - network.injection[node]
    buses = replace(case.buses, vm=vm, va=va, unscheduled=unscheduled)
    return replace(case, buses=buses, solved=True)
