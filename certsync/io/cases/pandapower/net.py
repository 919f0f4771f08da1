"""From a pandapower net to a Network, and results back.

The admittances are pandapower's own: its power-flow conversion runs on a copy of the net.
"""

import copy
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Elements, Network, Taps
from certsync.io.cases.pandapower.internals import InternalCase, internal_case
from certsync.io.cases.pandapower.json_file import (
    NetFile,
    calling_pandapower,
    copy_with_tables,
    import_pandapower,
)
from certsync.io.results.pandapower import result_tables
from certsync.io.results.states import bus_results

MAX_INDEX = 100_000_000  # pandapower allocates look-up arrays as long as the largest index

_REFUSED = {
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "tcsc": "thyristor-controlled series capacitors",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), "voltage source converters"),
}
_INJECTORS = {
    **dict.fromkeys(("ext_grid", "gen", "load", "sgen", "motor", "storage"), ("bus",)),
    **dict.fromkeys(("ward", "xward", "asymmetric_load", "asymmetric_sgen"), ("bus",)),
    "dcline": ("from_bus", "to_bus"),
}
# What stands in for a missing set point, and the column of the bus at which a voltage is held
_SET_POINTS = dict.fromkeys(("p_mw", "q_mvar", "ps_mw", "qs_mvar", "va_degree"), 0.0)
_SET_POINTS |= dict.fromkeys(("vm_pu", "vm_from_pu", "vm_to_pu", "scaling"), 1.0)
_HELD_AT = {
    **dict.fromkeys((("ext_grid", "vm_pu"), ("ext_grid", "va_degree"), ("gen", "vm_pu")), "bus"),
    ("dcline", "vm_from_pu"): "from_bus",
    ("dcline", "vm_to_pu"): "to_bus",
}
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
_RATINGS = r"^(sn_(.v_)?mva|vn_.v_kv|vkr?_(.v_)?percent|pfe_kw|i0_percent)$"
_MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "voltage_depend_loads",
)


def network_from_net(net: Any, source: str | None = None) -> Network:
    """The Network of a pandapower net, which is left as it is. Messages name `source`."""
    import_pandapower(source)
    notes: list[str] = []
    with calling_pandapower("convert the pandapower net", source), np.errstate(all="ignore"):
        _check(net, source)
        net = copy.deepcopy(net)
        options = net.get("user_pf_options") or {}
        net["user_pf_options"] = {key: options[key] for key in _MODEL_OPTIONS if key in options}
        varying = net.xward.in_service.any() or net.load.filter(regex="^const_").gt(0).any(
            axis=None
        )
        network = _convert(copy.deepcopy(net) if varying else net, source, notes)
    if notes:
        note = (
            f"{source or 'net'}: {'; '.join(notes)}. Estimates are not affected. power_flow takes "
            "the first set point at a bus, and neutral values for missing ones"
        )
        warnings.warn(note, CertsyncWarning, stacklevel=4)
    return _with_solved_injections(network, net, source) if varying else network


def save_results(
    source: str | os.PathLike[str],
    path: str | os.PathLike[str],
    network: Network,
    voltage: ComplexArray,
    extra_columns: Mapping[str, Any] | None = None,
    measurements: Measurements | None = None,
) -> None:
    """Copy the JSON file that `network` came from to `path`, with `res_*_est` filled.

    Unlike saving what `read_net` returns, this keeps the file's controllers and geodata.
    """
    file, res_bus = NetFile.of(source), bus_results(voltage, network, extra_columns, measurements)
    copy_with_tables(file, path, result_tables(file.net, network, res_bus))


def _check(net: Any, source: str | None) -> None:
    """Refuse what has no model here, and what pandapower would misread without a word."""

    def require(good: Any, name: str, cause: str) -> None:
        if not (good := np.asarray(good, dtype=bool)).all():
            raise InputError(f"{name} {net[name].index[~good][0]} {cause}", source)

    if not len(net.bus):
        raise InputError("the net has no buses", source)
    if not 0 < net.sn_mva < np.inf:
        raise InputError(f"net.sn_mva must be positive, not {net.sn_mva}", source)
    for name, devices in _REFUSED.items():
        if name in net:
            require(~net[name].in_service, name, f"is in service, and {devices} are not supported")
    ends = {name: [c for row in rows for c in row[1::2] if c] for name, rows in _BRANCHES.items()}
    for name, columns in {"bus": [], "shunt": ["bus"], **_INJECTORS, **ends}.items():
        table = net[name]
        if not len(table):
            continue
        if table.index.dtype.kind not in "iu":
            raise InputError(f"the index of net.{name} must hold whole numbers", source)
        require(~table.index.duplicated(), name, "appears twice")
        require(table.index >= 0, name, "has a negative index")
        require(table.index < MAX_INDEX, name, f"has an index above the limit of {MAX_INDEX:,}")
        flag = "closed" if name == "switch" else "in_service"
        require(table[flag].isin([True, False]), name, f"has neither True nor False for {flag}")
        for column in set(columns) - {"element"}:
            require(table[column].isin(net.bus.index), name, "is at a bus that the net lacks")
    slack = net.gen.slack.eq(True) & net.gen.in_service.eq(True)
    if not (net.ext_grid.in_service.any() or slack.any()):
        cause = "no ext_grid or slack gen is in service, so no bus is supplied"
        raise InputError(f"{cause}: add an ext_grid, or set net.gen.slack for one gen", source)
    require(net.bus.vn_kv.gt(0) | ~net.bus.in_service.astype(bool), "bus", "has no positive vn_kv")
    switch, tables = net.switch, {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    require(switch.et.isin(tables), "switch", "has an unknown element type (et)")
    for et, name in tables.items():
        known = switch.et.ne(et) | switch.element.isin(net[name].index)
        require(known, "switch", f"is at a {name} that the net lacks")
    for name in ("trafo", "trafo3w"):
        for column in net[name].filter(regex=_RATINGS):
            require(np.isfinite(net[name][column].astype(float)), name, f"has no {column}")
    if "tap_dependent_impedance" in net.trafo:
        old = net.trafo.tap_dependent_impedance.eq(True)
        require(~old, "trafo", "uses tap_dependent_impedance: convert it to tap_dependency_table")


def _convert(net: Any, source: str | None, notes: list[str]) -> Network:
    """Build the Network from pandapower's internal case; this changes `net`."""
    from pandapower.pypower.idx_brch import F_BUS, T_BUS
    from pandapower.pypower.idx_bus import BS, BUS_TYPE, GS, PD
    from pandapower.pypower.makeSbus import makeSbus

    injects = {name: _buses_with(net, name) for name in _INJECTORS}
    held = _take_set_points(net, notes)
    case = internal_case(net)
    bus, base = case.bus, float(net.sn_mva)

    # An xward's voltage source is no node here: what it feeds in is part of its bus's injection.
    kept = np.ones(len(bus), dtype=bool)
    kept[case.xward_rows] = False
    node = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)  # the last is for dead buses

    rows, table, index, side, side_bus = _branch_labels(net, case)
    live = case.supplied
    branch = case.branch[(np.cumsum(live) - 1)[rows[live[rows]]]]
    live = live[rows]
    ends = np.full((2, len(rows)), -1)
    ends[:, live] = node[branch[:, [F_BUS, T_BUS]].real.astype(np.int64)].T
    y = np.zeros((4, len(rows)), dtype=np.complex128)
    y[:, live] = _admittances(branch)
    if not (finite := np.isfinite(y).all(axis=0)).all():
        element = f"{table[~finite][0]} {index[~finite][0]}"
        raise InputError(f"{element} has zero impedance, or a parameter that is no number", source)
    shunt: Array = (bus[:, GS] + 1j * bus[:, BS]) / base
    if not np.isfinite(shunt).all():
        raise InputError("a shunt or a ward has a parameter that is no number", source)

    ids = net.bus.index.to_numpy()
    any_injector = np.any(list(injects.values()), axis=0)
    injection = makeSbus(base, bus, case.gen)
    held_nodes = node[case.bus_row[held.bus.to_numpy(np.int64)]]
    return Network(
        name=str(net.name or "") or os.path.splitext(os.path.basename(source or "pandapower"))[0],
        base_mva=base,
        bus_ids=ids,
        bus_node=node[case.bus_row[ids]],
        base_kv=np.nan_to_num(net.bus.vn_kv.to_numpy(dtype=float)),
        from_node=ends[0],
        to_node=ends[1],
        y_tt=y[0],
        y_ff=y[1],
        y_ft=y[2],
        y_tf=y[3],
        shunt=shunt[kept],
        node_type=bus[kept, BUS_TYPE],
        injection=injection[kept],
        stored_voltage=_stored_voltage(held, held_nodes, int(kept.sum()), notes),
        elements=Elements(table, index, side, side_bus, injects["xward"]),
        passive_buses=tuple(ids[~any_injector].tolist()),
        generation=(injection.real + bus[:, PD].clip(0) / base).clip(0)[kept],
        taps=_taps(net, table, index, side.reshape(2, -1)),
    )


def _buses_with(net: Any, name: str) -> BoolArray:
    table = net[name][net[name].in_service.astype(bool)]
    return net.bus.index.isin(table[list(_INJECTORS[name])].to_numpy().ravel())


def _branch_labels(
    net: Any, case: InternalCase
) -> tuple[IntArray, Array, IntArray, Array, IntArray]:
    """Per branch, its row in pandapower's case, its table and index; per end, side and bus."""
    rows: list[int] = []
    tables, indices = [], []
    sides: tuple[list[str], list[str]] = ([], [])
    buses: tuple[list[int], list[int]] = ([], [])
    for name, (start, stop) in case.branch_ranges.items():
        if name == "xward":
            continue
        table = net.switch[case.impedant_switches] if name == "switch" else net[name]
        rows += range(start, int(stop))
        for winding in _BRANCHES[name]:
            tables += [name] * len(table)
            indices += table.index.tolist()
            for end, (side, column) in enumerate((winding[:2], winding[2:])):
                sides[end].extend([side] * len(table))
                buses[end].extend(table[column].tolist() if column else [-1] * len(table))
    return (
        np.array(rows, dtype=np.int64),
        np.array(tables, dtype=str),
        np.array(indices, dtype=np.int64),
        np.array(sides[0] + sides[1], dtype=str),
        np.array(buses[0] + buses[1], dtype=np.int64),
    )


def _taps(net: Any, table: Array, index: IntArray, sides: Array) -> Taps:
    """Only a changer of equal steps in ratio has a position. Any other counts as a ratio of 1."""
    count = len(table)
    ratio, at_to_end = np.zeros(count), np.zeros(count, dtype=bool)
    position, step = np.full((2, count), np.nan)
    numbers = ["tap_pos", "tap_neutral", "tap_step_percent", "tap_step_degree"]
    flags = ["tap_dependency_table", "tap_at_star_point", "tap_phase_shifter"]
    for name in ("trafo", "trafo3w"):
        own = table == name
        rows = net[name].reindex(index[own], columns=["tap_side", *numbers, *flags])
        changer = net[name].get("tap_changer_type")
        pos, neutral, percent, degree = rows[numbers].to_numpy(float, na_value=np.nan).T
        side = np.select([rows.tap_side.isin([s]) for s in ("mv", "lv")], ["mv", "lv"], "hv")
        tapped = sides[:, own] == side
        present = 1 + (pos - neutral) * percent / 100
        plain = tapped.any(axis=0) & (present > 0) & (percent != 0) & ~(np.abs(degree) > 0)
        plain &= rows.tap_side.notna().to_numpy() & ~rows[flags].isin([True]).any(axis=1).to_numpy()
        if changer is not None:
            plain &= changer[rows.index].isin(["Ratio", "Symmetrical"]).to_numpy()
        ratio[own], at_to_end[own] = np.where(plain, present, tapped.any(axis=0)), tapped[1]
        position[own], step[own] = np.where(plain, [pos, percent / 100], np.nan)
    return Taps(ratio, at_to_end, position, step)


def _admittances(branch: Array) -> ComplexArray:
    """y_tt, y_ff, y_ft and y_tf; NaN for a branch on which pandapower's formulas would fail."""
    from pandapower.pypower.idx_brch import BR_B, BR_G, BR_R, BR_X, SHIFT, TAP
    from pandapower.pypower.makeYbus import branch_vectors

    good = np.isfinite(branch[:, [BR_R, BR_X, BR_G, BR_B, TAP, SHIFT]]).all(axis=1)
    good &= branch[:, [BR_R, BR_X]].any(axis=1)
    y = np.full((4, len(branch)), np.nan, dtype=np.complex128)
    y[:, good] = branch_vectors(branch[good], int(good.sum()))
    return y


def _take_set_points(net: Any, notes: list[str]) -> Any:
    """The voltage that each source holds, as a table. The net is left with neutral values.

    pandapower refuses set points that conflict or are missing, but estimates need none of them.
    """
    import pandas as pd

    held: list[tuple[int, str, float]] = []
    for name in _INJECTORS:
        table = net[name]
        on = table.in_service.astype(bool)
        for column in table.columns.intersection(list(_SET_POINTS)):
            values = pd.to_numeric(table[column], errors="coerce").astype(float)
            known = np.isfinite(values) & ((values > 0) | (column[:3] != "vm_"))
            if (on & ~known).any():
                notes.append(f"{name} {table.index[on & ~known][0]} has no valid {column}")
            table[column] = values.where(known, _SET_POINTS[column])
            if bus := _HELD_AT.get((name, column)):
                held += zip(
                    table[bus][on], repeat(column[:2]), values.where(known)[on], strict=False
                )
                table[column] = _SET_POINTS[column]
    return pd.DataFrame(held, columns=["bus", "part", "value"]).dropna()


def _stored_voltage(held: Any, node: IntArray, count: int, notes: list[str]) -> ComplexArray:
    """Of several set points at a node, the first counts. Other nodes take the mean magnitude."""
    held = held.assign(node=node)[node >= 0]
    first = held.groupby(["node", "part"]).value.transform("first")
    if len(clash := held.bus[~np.isclose(held.value, first)]):
        notes.append(f"the voltage set points at bus {clash.iloc[0]} conflict")
    vm, va = (held[held.part == part].groupby("node").value.first() for part in ("vm", "va"))
    magnitude = vm.reindex(range(count), fill_value=vm.mean() if len(vm) else 1.0).to_numpy(float)
    return magnitude * np.exp(
        1j * np.deg2rad(va.reindex(range(count), fill_value=0).to_numpy(float))
    )


def _with_solved_injections(network: Network, net: Any, source: str | None) -> Network:
    """Injections that depend on the voltage take their value in pandapower's power flow."""
    try:
        with calling_pandapower("solve pandapower's power flow", source):
            import_pandapower().runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
            solved = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
            nodes = network.to_nodes(solved.loc[network.bus_ids].to_numpy())
    except InputError as error:
        note = (
            f"{error}. Estimates are not affected, but power_flow will take loads as constant "
            "and leave out the voltage sources of xwards"
        )
        warnings.warn(note, CertsyncWarning, stacklevel=4)
        return network
    idle = network.auxiliary | network.zero_injection
    injection = np.where(idle, 0, network.site_power(nodes)[: network.n_nodes])
    return replace(network, injection=injection, stored_voltage=nodes)
