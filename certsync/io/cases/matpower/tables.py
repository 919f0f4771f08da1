"""From a case's tables to a Case, with MATPOWER's meaning for every column."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.grid.case import Branches, Buses, Case, Devices, Role, Shunts, Switches
from certsync.grid.labels import Labels, Names
from certsync.grid.network import PQ, PV, REFERENCE, Taps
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
_POSITIONS = {name: {c: k for k, c in enumerate(text.split())} for name, text in _COLUMNS.items()}
_RUN_TOGETHER = {"bus": 26, "gen": 30, "branch": 33, "switch": 14}  # columns, in a lone row

# The file and line of a field, or of some columns of one of its rows
Locator = Callable[[str, int | None, list[int]], tuple[str, int | None]]


@dataclass(frozen=True)
class _Table:
    name: str
    data: RealArray
    locate: Locator

    def __getitem__(self, column: str) -> RealArray:
        return self.data[:, _POSITIONS[self.name][column]]

    def require(self, good: BoolArray, columns: str, cause: str) -> None:
        """Refuse the first row that is not good; its values in `columns` fill the {} of `cause`."""
        if not good.all():
            row = int(np.argmin(good))
            positions = [_POSITIONS[self.name][column] for column in columns.split()]
            cause = cause.format(*map(_shown, self.data[row, positions]))
            place = self.locate(self.name, row, positions)
            raise InputError(f"row {row + 1} of the {self.name} table {cause}", *place)

    def flag(self, column: str) -> BoolArray:
        on = self[column] == 1
        self.require(on | (self[column] == 0), column, f"has the {column} {{}}, not 0 or 1")
        return on

    def require_finite(self, rows: BoolArray, columns: str) -> None:
        if not np.isfinite(self.data).all():
            for column in columns.split():
                self.require(np.isfinite(self[column]) | ~rows, column, f"has {{}} for {column}")

    def in_use(self, rows: BoolArray, columns: str) -> "_Table":
        """The table with zeros in the other rows, once these are seen to be finite in `columns`."""
        self.require_finite(rows, columns)
        return self if rows.all() else replace(self, data=np.where(rows[:, None], self.data, 0))


def case_from_tables(case: Mapping[str, Any], name: str, locate: Locator) -> Case:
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
    ranked = labels[order[:-1]]  # without the last, so that every search ends at some bus

    def rows(table: _Table, column: str) -> IntArray:
        found = order[ranked.searchsorted(table[column])]
        cause = "names bus {}, which the bus table lacks"
        table.require(labels[found] == table[column], column, cause)
        return found

    joined = rows(switch, "f_bus"), rows(switch, "t_bus")
    closed = switch.flag("state") & switch.flag("status")
    ends = np.array([rows(branch, "fbus"), rows(branch, "tbus")])
    in_service, declared = branch.flag("status"), bus["type"].astype(np.int64)
    gen_bus = rows(gen, "bus")
    gen.require(~np.isnan(gen["status"]), "status", "has NaN for status")
    running = (gen["status"] > 0) & live[gen_bus]
    gen = gen.in_use(running, "Pg Qg")
    holding = running & (declared[gen_bus] != PQ)
    good = (gen["Vg"] > 0) & np.isfinite(gen["Vg"])
    gen.require(good | ~holding, "Vg", "has the voltage set point {}, not a positive number")
    with np.errstate(all="ignore"):
        carrying = in_service & live[ends].all(axis=0)
        y = _admittances(branch, carrying, _extras(case, len(carrying), locate))
        shunt: Array = (bus["Gs"] + 1j * bus["Bs"]) / base
        load: Array = (bus["Pd"] + 1j * bus["Qd"]) / base
        generation: Array = (gen["Pg"] + 1j * gen["Qg"]) / base
        injection = -load
        np.add.at(injection, gen_bus, generation)
    good = np.isfinite(shunt) & np.isfinite(injection)
    bus.require(good, "Pd Qd Gs Bs", "has powers that overflow in per unit")

    loaded = np.flatnonzero((bus["Pd"] != 0) | (bus["Qd"] != 0))
    devices, device_names = Devices.gather(
        Devices.group(Role.LOAD, np.full(len(loaded), "load"), loaded, power=-load[loaded]),
        Devices.group(
            Role.GENERATOR,
            _numbered("gen", len(gen_bus)),
            gen_bus,
            in_service=running,
            power=generation,
            holds_voltage=holding,
            vm=gen["Vg"],
        ),
        *_other_devices(case, labels, locate),
    )
    others = {"switches": Names(_numbered("switch", len(closed))), "devices": device_names}
    vm, va = np.where(bus["Vm"] > 0, bus["Vm"], 1), np.radians(bus["Va"])
    return Case(
        name,
        float(base[0]),
        Labels.of_rows(labels.astype(np.int64), len(in_service), **others),
        Buses(live, base_kv, declared, vm, va),
        Branches(ends, y, in_service),
        _taps(branch["ratio"], base_kv[ends]),
        Shunts(np.flatnonzero(shunt), shunt[shunt != 0]),
        devices,
        switches=Switches(*joined, np.full(len(closed), -1), closed),
        source=locate("bus", None, [])[0],
    )


def _numbered(table: str, count: int) -> Array:
    return np.array([f"{table} {row}" for row in range(1, count + 1)], dtype=str)


def _other_devices(
    case: Mapping[str, Any], labels: RealArray, locate: Locator
) -> Iterator[tuple[Devices, Array]]:
    """The DEVICES, whose power is not read. A table that is not understood may name any bus."""
    for field in (field for field in DEVICES if field in case):
        (columns, status), rows = DEVICES[field], None
        with suppress(InputError):
            rows = np.atleast_2d(_numbers(case, field, locate))
        if rows is not None and not rows.size:
            continue
        if rows is None or rows.ndim > 2 or rows.shape[1] <= max(columns):
            everywhere = np.arange(len(labels))
            yield Devices.group(Role.NOT_UNDERSTOOD, np.full(len(labels), field), everywhere)
            continue
        on: Any = rows[:, [column for column in status if column < rows.shape[1]]].all(axis=1)
        order, names = np.argsort(labels), _numbered(field, len(rows))
        for column in columns:
            known = np.isin(rows[:, column], labels)
            bus = order[np.searchsorted(labels, rows[known, column], sorter=order)]
            yield Devices.group(Role.OTHER_SOURCE, names[known], bus, in_service=on[known])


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
    known = (types == PQ) | (types == PV) | (types == REFERENCE) | (types == _ISOLATED)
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
    """y_ff, y_ft, y_tf and y_tt of a pi section behind an ideal transformer at its from end.

    Only `closed` branches are checked. The others' numbers matter once they are switched in.
    """
    branch.require_finite(closed, "r x b ratio angle")
    g, r_asym, x_asym, g_asym, b_asym = extras
    impedance, charging = branch["r"] + 1j * branch["x"], g + 1j * branch["b"]
    branch.require((impedance != 0) | ~closed, "r x", "is in service with zero impedance")
    forward, backward = 1 / impedance, 1 / (impedance + r_asym + 1j * x_asym)
    ratio = np.where(branch["ratio"] == 0, 1, branch["ratio"])
    tap = ratio * np.exp(1j * np.radians(branch["angle"]))
    y_ff = (forward + charging / 2) / ratio**2
    y_tt = backward + (charging + g_asym + 1j * b_asym) / 2
    y = np.array([y_ff, -forward / tap.conj(), -backward / tap, y_tt])
    good = np.isfinite(y.sum(axis=0)) | ~closed
    branch.require(good, "r x b ratio", "has an admittance that overflows")
    return y


def _taps(ratio: Array, end_kv: Array) -> Taps:
    """A ratio of 0 marks a line, unless the branch joins two voltage levels."""
    levels = (end_kv[0] != end_kv[1]) & (end_kv > 0).all(axis=0)
    ratio = np.where(ratio == 0, levels, ratio)
    unknown = np.full(len(ratio), np.nan)
    return Taps(ratio, np.zeros(len(ratio), dtype=bool), unknown, unknown)


def _shown(value: float) -> str:
    return f"{value:.16g}".replace("nan", "NaN").replace("inf", "Inf")
