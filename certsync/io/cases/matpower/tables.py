"""From a case's tables to a Network, with MATPOWER's meaning for every column."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.grid.network import PQ, PV, REFERENCE, Network, Taps
from certsync.io import limits

REQUIRED = ("baseMVA", "bus", "gen", "branch")
# pandapower exports what MATPOWER's branches lack, iron losses for one, beside the branch table.
_EXTRAS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")
_REFUSED = {"bus3p": "three-phase buses", "tcsc": "thyristor-controlled series capacitors"}
_REFUSED |= dict.fromkeys(("svc", "ssc", "vsc"), "static compensators and converters")
FIELDS = (*REQUIRED, *_EXTRAS, *_REFUSED, "version", "switch")
# Devices that only tell which buses inject: the columns of their buses, and that of their status.
# DC lines are MATPOWER's, storage is PowerModels', and converters are PowerModelsACDC's.
DEVICES = {"dcline": ([0, 1], [2]), "storage": ([0], [16])}
DEVICES |= dict.fromkeys(("convdc", "dcconv"), ([1], []))

_ISOLATED = 4
_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
    "switch": "f_bus t_bus psw qsw state thermal_rating status",  # PowerModels' extension
}
_RUN_TOGETHER = {"bus": 26, "gen": 30, "branch": 33, "switch": 14}  # columns, in a lone row

# The file and line of a field, or of some columns of one of its rows
Locator = Callable[[str, int | None, list[int]], tuple[str, int | None]]


@dataclass(frozen=True)
class _Table:
    name: str
    data: RealArray
    locate: Locator

    def __getitem__(self, column: str) -> RealArray:
        return self.data[:, _COLUMNS[self.name].split().index(column)]

    def require(self, good: BoolArray, columns: str, cause: str) -> None:
        """Refuse the first row that is not good; its values in `columns` fill the {} of `cause`."""
        if not good.all():
            row, titles = int(np.argmin(good)), _COLUMNS[self.name].split()
            positions = [titles.index(column) for column in columns.split()]
            cause = cause.format(*map(_shown, self.data[row, positions]))
            place = self.locate(self.name, row, positions)
            raise InputError(f"row {row + 1} of the {self.name} table {cause}", *place)

    def flag(self, column: str) -> BoolArray:
        self.require(np.isin(self[column], (0, 1)), column, f"has the {column} {{}}, not 0 or 1")
        return self[column] == 1

    def in_use(self, rows: BoolArray, columns: str) -> "_Table":
        """The table with zeros in the other rows, once these are seen to be finite in `columns`."""
        for column in columns.split():
            self.require(np.isfinite(self[column]) | ~rows, column, f"has {{}} for {column}")
        return self if rows.all() else replace(self, data=np.where(rows[:, None], self.data, 0))


def network_from_case(case: Mapping[str, Any], name: str, locate: Locator) -> Network:
    """`case` has the REQUIRED fields. Versions 1 and 2 agree in every column that is used."""
    _check_format(case, locate)
    base = _numbers(case, "baseMVA", locate).ravel()
    if len(base) != 1 or not 0 < base[0] < np.inf:
        raise InputError("baseMVA must be one positive number", *locate("baseMVA", None, []))
    bus, gen, branch, switch = (_table({"switch": [], **case}, table, locate) for table in _COLUMNS)
    live = _live_buses(bus)
    labels, base_kv = bus["bus_i"], np.where(live | (bus["baseKV"] > 0), bus["baseKV"], 0)
    bus = bus.in_use(live, "Pd Qd Gs Bs Vm Va baseKV")
    bus.require(bus["baseKV"] >= 0, "baseKV", "has the negative baseKV {}")
    order = np.argsort(labels)

    def rows(table: _Table, column: str) -> IntArray:
        found = order[np.searchsorted(labels[order], table[column]).clip(max=len(order) - 1)]
        cause = "names bus {}, which the bus table lacks"
        table.require(labels[found] == table[column], column, cause)
        return found

    joined = np.array([rows(switch, "f_bus"), rows(switch, "t_bus")])
    bus_node = _nodes(live, joined[:, switch.flag("state") & switch.flag("status")])
    ends = bus_node[np.array([rows(branch, "fbus"), rows(branch, "tbus")])]
    closed = branch.flag("status") & (ends >= 0).all(axis=0)
    gen_bus = rows(gen, "bus")
    gen_node, count = bus_node[gen_bus], bus_node.max() + 1

    def by_node(values: Array) -> Array:
        total = np.zeros(count, dtype=values.dtype)
        np.add.at(total, bus_node[live], values[live])
        return total

    gen.require(~np.isnan(gen["status"]), "status", "has NaN for status")
    running = (gen["status"] > 0) & (gen_node >= 0)
    gen = gen.in_use(running, "Pg Qg")

    declared = bus["type"].astype(np.int64)
    holding = running & (declared[gen_bus] != PQ)
    good = (gen["Vg"] > 0) & np.isfinite(gen["Vg"])
    gen.require(good | ~holding, "Vg", "has the voltage set point {}, not a positive number")
    node_type = np.full(count, PQ)
    ranked = np.flatnonzero(live)[np.argsort(-declared[live], kind="stable")]
    leader = ranked[np.unique(bus_node[ranked], return_index=True)[1]]  # speaks for its node
    node_type[gen_node[holding]] = declared[leader][gen_node[holding]]
    magnitude = np.where(bus["Vm"] > 0, bus["Vm"], 1)[leader]
    magnitude[gen_node[holding]] = gen["Vg"][holding]  # of several at one bus, the last counts
    with np.errstate(all="ignore"):
        admittances = _admittances(branch, closed, _extras(case, len(closed), locate))
        shunt: Array = (bus["Gs"] + 1j * bus["Bs"]) / base
        injection: Array = -(bus["Pd"] + 1j * bus["Qd"]) / base
        generation = (gen["Pg"] + 1j * gen["Qg"]) / base
        np.add.at(injection, gen_bus[running], generation[running])
        shunt, injection = by_node(shunt), by_node(injection)
    good = (np.isfinite(shunt) & np.isfinite(injection))[bus_node] | ~live
    bus.require(good, "Pd Qd Gs Bs", "has powers that overflow in per unit")
    passive = (bus["Pd"] == 0) & (bus["Qd"] == 0) & ~np.isin(labels, gen["bus"][running])
    passive &= ~_has_device(case, labels, locate)
    produced: Array = np.bincount(gen_node[running], generation.real[running].clip(0), count)
    from_node, to_node = np.where(closed, ends, -1)
    y_ff, y_ft, y_tf, y_tt = admittances
    network = Network(
        name=name,
        base_mva=float(base[0]),
        bus_ids=labels.astype(np.int64),
        bus_node=bus_node,
        base_kv=base_kv,
        from_node=from_node,
        to_node=to_node,
        y_ff=y_ff,
        y_ft=y_ft,
        y_tf=y_tf,
        y_tt=y_tt,
        shunt=shunt,
        node_type=node_type,
        injection=injection,
        stored_voltage=magnitude * np.exp(1j * np.radians(bus["Va"][leader])),
        generation=produced,
        taps=_taps(branch["ratio"], base_kv[leader][ends], closed),
        passive_buses=tuple(labels[passive].astype(np.int64).tolist()),
    )
    return _with_idle_references(network, (declared[leader] == REFERENCE) & (node_type == PQ))


def _nodes(live: BoolArray, joined: IntArray) -> IntArray:
    """The node of each bus, or -1. The two rows of `joined` hold the buses of closed switches."""
    first = np.arange(len(live))  # of the buses that each is fused with
    if (joined := joined[:, live[joined].all(axis=0)]).size:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        graph = csr_array((np.ones(joined.shape[1]), tuple(joined)), shape=(len(live),) * 2)
        group = connected_components(graph, directed=False)[1]
        first = np.unique(group, return_index=True)[1][group]
    return np.where(live, np.cumsum(live & (first == np.arange(len(live))))[first] - 1, -1)


def _with_idle_references(network: Network, idle: BoolArray) -> Network:
    """A reference bus with no generator is a load bus, unless nothing else can take its part."""
    if not idle.any():
        return network
    held = np.isin(network.islands, network.islands[network.node_type != PQ])
    return replace(network, node_type=np.where(idle & ~held, REFERENCE, network.node_type))


def _has_device(case: Mapping[str, Any], labels: RealArray, locate: Locator) -> BoolArray:
    """The buses with one of the DEVICES in service. A table that is not understood may name any."""
    found = np.zeros(len(labels), dtype=bool)
    for field, (buses, status) in DEVICES.items():
        try:
            rows = np.atleast_2d(_numbers(case, field, locate) if field in case else [])
        except InputError:
            return np.ones_like(found)
        if rows.size:
            if rows.ndim > 2 or rows.shape[1] <= max(buses):
                return np.ones_like(found)
            on = rows[:, [column for column in status if column < rows.shape[1]]].all(axis=1)
            found |= np.isin(labels, rows[on][:, buses])
    return found


def _check_format(case: Mapping[str, Any], locate: Locator) -> None:
    version = case.get("version", "2")
    if not isinstance(version, str):
        version = " ".join(map(str, np.ravel(np.asarray(version, dtype=object))[:3]))
    if version.strip().removesuffix(".0") not in ("1", "2"):
        cause = f"the case format has version {version[:20]!r}, and only 1 and 2 are known"
        raise InputError(cause, *locate("version", None, []))
    for field, devices in _REFUSED.items():
        if field in case and _numbers(case, field, locate).size:
            raise InputError(f"{devices} ({field}) are not supported", *locate(field, None, []))


def _numbers(case: Mapping[str, Any], field: str, locate: Locator) -> RealArray:
    value = case[field]
    try:
        data = np.asarray(value)
        if value is None or data.dtype.kind not in "biufcO":
            raise TypeError
        if data.dtype.kind in "cO":
            data = data.astype(complex)
            if data.imag.any():
                raise TypeError
        return data.real.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        cause = f"{field} must hold real numbers only"
        if isinstance(value, list | tuple) and all(hasattr(row, "__len__") for row in value):
            odd = [k for k, row in enumerate(value) if len(row) != len(value[0])]
            if odd:
                cause = f"row {odd[0] + 1} of the {field} table is not as long as row 1"
        raise InputError(cause, *locate(field, None, [])) from None


def _table(case: Mapping[str, Any], name: str, locate: Locator) -> _Table:
    data, width = _numbers(case, name, locate), len(_COLUMNS[name].split())
    data = np.atleast_2d(data) if data.size else np.zeros((0, width))
    cause = None
    if data.ndim > 2:
        cause = f"the {name} table has {data.ndim} dimensions"
    elif data.shape[1] < width:
        cause = f"the {name} table has {data.shape[1]} columns and needs {width}: {_COLUMNS[name]}"
    elif len(data) == 1 and data.shape[1] >= _RUN_TOGETHER[name]:
        cause = f"the {name} table is one row of {data.shape[1]} columns: are its ';' missing?"
    elif name == "bus" and len(data) > limits.MAX_BUSES:
        cause = f"the case has {len(data):,} buses, more than the limit of {limits.MAX_BUSES:,}"
    if cause:
        raise InputError(cause, *locate(name, None, []))
    return _Table(name, data, locate)


def _live_buses(bus: _Table) -> BoolArray:
    labels, types = bus["bus_i"], bus["type"]
    whole = (labels >= 0) & (labels < 2**53) & (labels == np.floor(labels))
    bus.require(whole, "bus_i", "has the bus number {}, not a whole number from 0 to 2^53")
    first = np.zeros(len(labels), dtype=bool)
    first[np.unique(labels, return_index=True)[1]] = True
    bus.require(first, "bus_i", "repeats bus {}")
    known = np.isin(types, (PQ, PV, REFERENCE, _ISOLATED))
    bus.require(known, "type", "has the type {}, not 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
    if (types == _ISOLATED).all():
        raise InputError("the case has no bus in service", *bus.locate("bus", None, []))
    return types != _ISOLATED


def _extras(case: Mapping[str, Any], rows: int, locate: Locator) -> list[Array]:
    extras = []
    for field in _EXTRAS:
        values = _numbers(case, field, locate).ravel() if field in case else np.zeros(rows)
        if len(values) != rows or not np.isfinite(values).all():
            cause = f"{field} must hold one finite number for each of the {rows} branches"
            raise InputError(cause, *locate(field, None, []))
        extras.append(values)
    return extras


def _admittances(branch: _Table, closed: BoolArray, extras: list[Array]) -> ComplexArray:
    """y_ff, y_ft, y_tf and y_tt of a pi section behind an ideal transformer at its from end."""
    branch = branch.in_use(closed, "r x b ratio angle")
    g, r_asym, x_asym, g_asym, b_asym = extras
    impedance, charging = branch["r"] + 1j * branch["x"], g + 1j * branch["b"]
    branch.require((impedance != 0) | ~closed, "r x", "is in service with zero impedance")
    forward, backward = 1 / impedance, 1 / (impedance + r_asym + 1j * x_asym)
    ratio = np.where(branch["ratio"] == 0, 1, branch["ratio"])
    tap = ratio * np.exp(1j * np.radians(branch["angle"]))
    y_ff = (forward + charging / 2) / ratio**2
    y_tt = backward + (charging + g_asym + 1j * b_asym) / 2
    y = np.where(closed, [y_ff, -forward / tap.conj(), -backward / tap, y_tt], 0)
    branch.require(np.isfinite(y.sum(axis=0)), "r x b ratio", "has an admittance that overflows")
    return y


def _taps(ratio: Array, end_kv: Array, closed: BoolArray) -> Taps:
    """A ratio of 0 marks a line, unless the branch joins two voltage levels."""
    levels = (end_kv[0] != end_kv[1]) & (end_kv > 0).all(axis=0)
    ratio = np.where(closed, np.where(ratio == 0, levels, ratio), 0.0)
    unknown = np.full(len(ratio), np.nan)
    return Taps(ratio, np.zeros(len(ratio), dtype=bool), unknown, unknown)


def _shown(value: float) -> str:
    return f"{value:.16g}".replace("nan", "NaN").replace("inf", "Inf")
