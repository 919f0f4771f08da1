"""From a meter table to `Measurements`: which rows count, and their numbers in per unit."""

import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.errors import CertsyncWarning, InputError
from certsync.grid import kinds
from certsync.grid.kinds import INTERNAL, KINDS, NUMBERS
from certsync.grid.measurements import VM, Measurements
from certsync.grid.network import Network
from certsync.grid.places import describe_site
from certsync.io.cases.formats import reader_with_meters
from certsync.io.cases.reader import Reader
from certsync.io.meters.devices import note_unnamed_devices, sum_devices
from certsync.io.meters.duplicates import Notes, Readings, to_meters
from certsync.io.meters.places import OWN, PANDAPOWER, POWER_UNITS, Places
from certsync.io.meters.sites import TOTAL, Sites, is_from_net
from certsync.io.tables.header import Layout
from certsync.io.tables.reading import Table, frame_table, read_pieces, read_table

_SKIP = "skip_unusable=True (--skip-unusable) leaves such meters out"
OFF = "switched off (no value, or an infinite sigma)"
_LARGEST = 1e30  # per unit; keeps squared, weighted residuals far from overflow
_ZERO_SIGMAS = 4  # a dead element's reading counts as zero within this many sigmas
_NO_VOLTAGE = 0.05  # per unit: the most that a voltmeter without a signal reads, whatever its sigma
_AVERAGED = "rows at one bus each read its whole injection, and are averaged. If they read its"
_NAME_DEVICES = f"{_AVERAGED} devices, name those in a column 'device', and they are added up"
_NAME_ELEMENTS = f"{_AVERAGED} devices, give those as element_type, and they are added up"
_REMOVED = (
    "the column 'removed' is not read, so a row with a 1 there counts as a meter. To keep such "
    "meters out, delete their rows and then the column"
)
_FEW_METERS, _NEARLY_ALL = 4, 0.8  # from so many meters, this share of repeats raises a doubt


class MeterReader:
    """Turns a table, or parts of it, into meters. `notes` gathers what deserves a warning."""

    def __init__(
        self, table: Table, network: Network, skip_unsupported: bool, skip_unusable: bool
    ) -> None:
        """`table` is the whole, or its first piece."""
        if table.layout == PANDAPOWER and not is_from_net(network):
            cause = "pandapower's measurement table needs a network loaded from a pandapower net"
            raise InputError(cause, table.source)
        if not len(table):
            raise InputError("the table has no meters", table.source)
        self.table, self.notes = table, Notes()
        self._skip, self._powers_only = skip_unsupported or skip_unusable, skip_unsupported
        self._look_at(network)
        if self._places.ignores_devices(table):
            note = "the column 'device' is not read, as it names no load or source of the case"
            warnings.warn(f"{table.source}: {note}", CertsyncWarning, stacklevel=3)
        if {"normalized_residual", "removed"} <= set(table.header.names):  # from --out-meters
            warnings.warn(f"{table.source}: {_REMOVED}", CertsyncWarning, stacklevel=3)
        self.subject = self._places.columns

    def on(self, network: Network) -> "MeterReader":
        """A reader of the same table, and with the same notes, for another topology."""
        other = copy(self)
        other._look_at(network)
        other._places.columns = self.subject
        return other

    def _look_at(self, network: Network) -> None:
        self.network, self._sites, self._kv = network, Sites(network), kinds.site_kv(network)
        self._places = Places(self._sites, self.table.layout, self._powers_only)
        self._xward_nodes = _xward_nodes(network)

    def check(self, table: Table) -> None:
        """Refuse a row whose kind, place, unit or sigma is wrong, whatever its value."""
        places, (value, sigma, _) = self._places.of(table), _numbers(table)
        readings = Readings(table, **_fields(places), value=value, sigma=sigma)
        readings = readings.select((places["objection"] == 0) & (sigma != np.inf))
        _check_numbers(readings, np.zeros(len(readings.table)), readings.sigma)

    def kinds_and_scales(self, table: Table) -> tuple[IntArray, RealArray]:
        """Each row's kind, and how many of its unit make one per unit or radian."""
        places = self._places.of(table)
        kind = places["kind"]
        return kind, self._scale(kind, places["site"], places["bus"], places["factor"])

    def read(self, table: Table) -> Measurements:
        readings, off = self._usable(table)
        readings = self._in_per_unit(self._in_service(readings))
        readings = _checked(self._with_signal(readings))
        from_net, devices = table.layout == PANDAPOWER, self._sites.devices
        if from_net:
            readings = self._without_xwards(readings)
        advice = _NAME_ELEMENTS if from_net else _NAME_DEVICES
        note_unnamed_devices(readings, devices, self.notes, advice)
        whole, parts, sums = sum_devices(readings, off, devices, self.notes)
        meters = to_meters(whole, (off, parts), sums, self._sites, self.notes, from_net)
        self._note_implausible(readings)
        self._note_repeats(readings)
        if not len(meters):
            cause = f"none of the table's meters can be used: {self.notes.last_reason}"
            raise InputError(cause, table.source)
        return meters

    def _usable(self, table: Table) -> tuple[Readings, Readings]:
        """The rows that count, still in their own units, and those that are switched off."""
        places, objections = self._places.of(table), self._places.objections
        if self._skip:
            objection = places["objection"]
            for number in np.unique(objection[objection > 0]):
                self.notes.leave_out(table, objection == number, objections[number])
            table, places = table.select(objection == 0), places[objection == 0]
        value, sigma, off = _numbers(table)
        if len(table) and off.all():
            raise InputError(f"the table has no meters: all are {OFF}", table.source)
        objection = places["objection"]
        table.require(off | (objection == 0), lambda row: f"{objections[objection[row]]}; {_SKIP}")
        self.notes.leave_out(table, off, OFF)
        readings = Readings(table, **_fields(places), value=value * places["sign"], sigma=sigma)
        return readings.select(~off), readings.select(off)

    def _in_service(self, readings: Readings) -> Readings:
        """Leave out meters on dead elements. One that reads anything contradicts the topology."""
        network, table, site = self.network, readings.table, readings.site
        idle = ~self._sites.devices.in_service(readings.device)
        dead = (site < 0) | (network.site_node[site] < 0) | idle
        alive = np.abs(readings.value) / _ZERO_SIGMAS > np.nan_to_num(readings.sigma)
        alive &= ~kinds.each(readings.kind, lambda k: k.wraps)  # zero has any angle

        def cause(row: int) -> str:
            device = readings.device[row]
            place = self._sites.devices.label(device) if idle[row] else self._place(readings, row)
            return (
                f"{place} is out of service, yet its meter does not read "
                f"zero: check the number and the network's switching state; {_SKIP}"
            )

        if not self._skip:
            table.require(~(dead & alive), cause)
        self.notes.leave_out(table, dead & ~idle, "on a bus or branch that is out of service")
        self.notes.leave_out(table, idle, "on a device that is out of service")
        return readings.select(~dead)

    def _in_per_unit(self, readings: Readings) -> Readings:
        kind = readings.kind
        scale = self._scale(kind, readings.site, readings.bus, readings.factor)

        def cause(row: int) -> str:
            record = KINDS[kind[row]]
            unit = next(name for name, f in record.units.items() if f == readings.factor[row])
            return (
                f"the case gives {self._place(readings, row)} no base voltage (baseKV), so a "
                f"{record.label} in {unit} cannot be converted: give the reading in per unit, "
                "with 'pu' in the column 'unit'"
            )

        readings.table.require(scale > 0, cause)
        given, sigma = readings.value, readings.sigma
        with np.errstate(over="ignore", under="ignore"):
            value, sigma = given / scale, np.where(sigma > 0, np.fmax(sigma / scale, 1e-300), sigma)
        _check_numbers(readings, value, sigma)
        angle = kinds.each(kind, lambda k: k.wraps)  # whole turns come off exactly in degrees
        value[angle] = kinds.wrap(given[angle], 2 * np.pi * scale[angle]) / scale[angle]
        internal = np.full(len(kind), INTERNAL)
        return replace(readings, factor=internal, value=value, sigma=sigma)

    def _scale(self, kind: IntArray, site: IntArray, bus: IntArray, factor: RealArray) -> RealArray:
        kv = np.where(bus >= 0, self.network.base_kv[bus], self._kv[site])
        return kinds.unit_scale(kind, factor, self.network.base_mva, kv)

    def _with_signal(self, readings: Readings) -> Readings:
        """Leave out the voltmeters that read 0, as after a blown fuse, and the angles of those."""
        voltmeter, site = readings.kind == VM, readings.site
        limit = np.minimum(_ZERO_SIGMAS * readings.sigma, _NO_VOLTAGE)
        dead = voltmeter & (np.abs(readings.value) <= limit)
        if not dead.any():
            return readings
        angle = (readings.kind == NUMBERS["va"]) & (readings.sigma > 0) & np.isin(site, site[dead])
        dead |= angle & ((readings.value == 0) | ~np.isin(site, site[voltmeter & ~dead]))
        self.notes.leave_out(
            readings.table,
            dead,
            "a voltage of 0 at a bus in service means that the meter has no signal, for its angle "
            "too. If the bus is in fact dead, take it out of service in the case",
        )
        return readings.select(~dead)

    def _without_xwards(self, readings: Readings) -> Readings:
        """pandapower's bus meters exclude an xward's voltage source, whose power is unknown."""
        rows = np.isin(readings.site, self._xward_nodes) & readings.injection
        self.notes.leave_out(
            readings.table,
            rows,
            "at the bus of an xward, pandapower's injections exclude the xward's voltage source, "
            "so they say nothing about the state. If a meter includes it, give it the side "
            f"{TOTAL!r}",
        )
        return readings.select(~rows)

    def _note_implausible(self, readings: Readings) -> None:
        for number, kind in enumerate(KINDS):
            rows = np.flatnonzero(readings.kind == number)
            if kind.plausible is None or not len(rows):
                continue
            low, high = kind.plausible.limits(self.network, readings.site[rows])
            odd = rows[(readings.value[rows] < low) | (readings.value[rows] > high)]
            if len(odd):
                what = f"a {kind.label} of {readings.value[odd[0]]:.6g} per unit"
                self.notes.doubt(readings.table, odd, what, kind.plausible.advice)

    def _note_repeats(self, readings: Readings) -> None:
        """Snapshots may hide behind something that is not read, or behind times that read alike."""
        header = self.table.header
        if self.table.is_whole and not header.times:
            return
        thing = kinds.key(readings.kind, readings.site) * (self.network.n_buses + 1) + readings.bus
        thing = np.where(readings.device < 0, thing, -1 - kinds.key(readings.kind, readings.device))
        counts = np.unique(thing, return_counts=True)[1]
        if len(counts) < _FEW_METERS or np.mean(counts > 1) < _NEARLY_ALL:
            return
        advice = "If they are several snapshots, give each its own value in a column named 'time'"
        if header.times:
            advice += ", with a zone such as +01:00 if the clocks were set back"
        if unread := [n for n in header.names if n and n not in header.positions]:
            advice += f". Not read: {', '.join(repr(name[:30]) for name in unread[:8])}"
        self.notes.repeated(readings.table, advice)

    def _place(self, readings: Readings, row: int) -> str:
        if (bus := readings.bus[row]) >= 0:
            return f"bus {self.network.bus_ids[bus]}"
        site = int(readings.site[row])
        return "the switch" if site < 0 else describe_site(self.network, site)


def has_meters(source: Any, *, sheet: str | None = None) -> bool:
    """Whether a meter table, or a case's own, has any row that is not switched off."""
    if holder := reader_with_meters(source):
        own = holder.meters()
        if own is None or not len(own.frame):
            return False
        table = _own_table(holder, powers_only=True)
    else:
        table = read_table(source, _layouts([OWN, PANDAPOWER], powers_only=True), sheet)
    try:
        return not _numbers(table)[2].all()
    except InputError:  # something stands there, and reading it will say what is wrong
        return True


def meter_pieces(
    source: Any, network: Network, sheet: str | None, powers_only: bool, *, whole: bool = False
) -> Iterator[Table]:
    """A meter table, or a case's own: in pieces if it is a large one with times, or else whole."""
    if holder := reader_with_meters(source):
        table = _own_table(holder, powers_only)
        holder.require_network(network, table.source)
        return iter([table])
    layouts = _layouts([OWN, PANDAPOWER], powers_only)
    if whole:
        return iter([read_table(source, layouts, sheet)])
    return read_pieces(source, layouts, sheet)


def _own_table(holder: Reader, powers_only: bool) -> Table:
    if not (own := holder.meters()):
        raise InputError("the case holds no meters")
    return frame_table(own.frame, _layouts([own.layout], powers_only), own.name)


def _layouts(layouts: list[Layout], powers_only: bool) -> list[Layout]:
    """With `powers_only`, the units of angles and currents do not matter."""
    return [replace(layout, units=POWER_UNITS) for layout in layouts] if powers_only else layouts


def _xward_nodes(network: Network) -> IntArray:
    if (case := network.case) is None or not is_from_net(network):
        return np.zeros(0, dtype=np.int64)
    xward = np.char.startswith(case.labels.devices.labels, "xward ") & case.devices.in_service
    return network.bus_node[case.devices.bus[xward]]


def _fields(places: Array) -> dict[str, Array]:
    return {name: places[name] for name in ("kind", "site", "bus", "total", "device", "factor")}


def _numbers(table: Table) -> tuple[RealArray, RealArray, BoolArray]:
    """Each row's value and sigma, and whether it is switched off."""
    value, sigma = table.decimals(unbounded=table.layout.decimals[1])
    return value, sigma, np.isnan(value) | (sigma == np.inf)


def _require(readings: Readings, good: BoolArray, column: str, cause: str) -> None:
    table, kind = readings.table, readings.kind
    table.require(
        good, lambda row: f"{table.quote(column, row)} {cause.format(KINDS[kind[row]].label)}"
    )


def _check_numbers(readings: Readings, value: RealArray, sigma: RealArray) -> None:
    table, require = readings.table, partial(_require, readings)
    name = table.layout.decimals[1]

    table.require(~np.isnan(sigma), lambda _: f"the row gives no {name} (0: exact, inf: off)")
    require(sigma >= 0, name, "is negative: a standard deviation is positive, or 0 for exact")
    require(np.abs(value) <= _LARGEST, "value", "is too large to be a reading")
    require(sigma <= _LARGEST, name, "is too large: write inf to switch the meter off")
    require((sigma == 0) | (sigma >= 1 / _LARGEST), name, "is too small: write 0 for exact")


def _checked(readings: Readings) -> Readings:
    """Refuse what a meter of its kind cannot read."""
    name = readings.table.layout.decimals[1]
    for good, field, cause in kinds.requirements(readings.kind, readings.value, readings.sigma):
        _require(readings, good, name if field == "sigma" else field, cause)
    return readings
