"""From the rows of a meter table to meters: duplicates, and buses that switches have fused."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.errors import CertsyncWarning
from certsync.grid import kinds
from certsync.grid.kinds import KINDS
from certsync.grid.measurements import Measurements, Origin
from certsync.io.meters.sites import TOTAL, Sites
from certsync.io.tables.reading import Table

_SHOWN = 5  # places in one warning


@dataclass
class _Note:
    text: Callable[[int, list[Hashable]], str]  # from the two others
    count: int = 0
    first: list[Hashable] = field(default_factory=list)  # a few places


@dataclass
class Notes:
    """What was left out of a table or looks wrong. It becomes one warning per reason."""

    last_reason: str = ""  # for leaving rows out
    _found: dict[str, _Note] = field(default_factory=dict)

    def leave_out(self, table: Table, rows: Array, reason: str, topic: str = "") -> None:
        """`rows` is a mask or positions. One `topic` gets one warning, with the first reason."""

        def text(count: int, places: list[Hashable]) -> str:
            first = ", ".join(map(str, places[:_SHOWN]))
            noun = "reading" if table.word == "column" else "meter"  # a column has one per time
            meters = f"1 {noun}" if count == 1 else f"{count} {noun}s"
            more = ", ..." if len(places) > _SHOWN else ""
            return f"{table.source}: left out {meters} ({table.word} {first}{more}): {reason}"

        if len(places := table.places[rows]):
            self.last_reason = reason
            self._add(topic or reason, text, places)

    def doubt(self, table: Table, rows: IntArray, first: str, advice: str) -> None:
        def text(count: int, places: list[Hashable]) -> str:
            return (
                f"{table.source}, {table.place(rows[0])}: {first} is implausible "
                f"({count} such in all); {advice}"
            )

        self._add(advice, text, table.places[rows])

    def repeated(self, table: Table, advice: str) -> None:
        """Note that nearly all the meters of a table, or of one of its snapshots, repeat."""

        def text(count: int, places: list[Hashable]) -> str:
            where = f"in the snapshot of {table.place(0)}, " if table.header.times else ""
            such = f" ({count} such snapshots)" if count > 1 else ""
            return (
                f"{table.source}: {where}nearly every meter has several rows, which are averaged "
                f"into one state{such}. {advice}"
            )

        self._add(advice, text, table.places[:1])

    def warn(self) -> None:
        """Warn on behalf of the caller's caller."""
        for note in self._found.values():
            warnings.warn(note.text(note.count, note.first), CertsyncWarning, stacklevel=3)

    def _add(self, topic: str, text: Callable[[int, list[Hashable]], str], places: Array) -> None:
        note = self._found.setdefault(topic, _Note(text))
        note.count += len(places)
        if len(note.first) <= _SHOWN:  # in a wide table the same places recur
            note.first = list(dict.fromkeys(note.first + places[: _SHOWN + 1].tolist()))


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry per row of `table`."""

    table: Table
    kind: IntArray
    site: IntArray
    bus: IntArray  # the position of the bus named; -1 for flows
    total: BoolArray  # the row reads all the buses fused with that one
    device: IntArray  # the one of that bus's `Devices` whose injection it reads, or -1
    factor: RealArray  # of the unit that value and sigma are in
    value: RealArray
    sigma: RealArray

    @property
    def injection(self) -> BoolArray:
        """The rows that read what one bus injects."""
        return kinds.each(self.kind, lambda k: k.on_branches) & (self.bus >= 0) & ~self.total

    def select(self, keep: BoolArray) -> "Readings":
        if keep.all():
            return self
        arrays = (getattr(self, array.name)[keep] for array in fields(self)[1:])
        return Readings(self.table.select(keep), *arrays)


def to_meters(
    readings: Readings,
    unused: Sequence[Readings],
    summed: dict[Hashable, tuple[Hashable, ...]],
    sites: Sites,
    notes: Notes,
    load_positive: bool,
) -> Measurements:
    """Add up the powers of fused buses; keep every other row as a meter of its own.

    The `unused` rows, such as those switched off, may leave a sum incomplete. `summed` has the rows
    of the sums that were made before, and gains the new ones.
    """
    network, table, kind = sites.network, readings.table, readings.kind
    part = readings.injection & sites.fused[readings.site]
    thing = kinds.key(kind, np.where(part, network.n_sites + readings.bus, readings.site))
    value, sigma = agreeing(readings, thing), readings.sigma.copy()
    total, keep = readings.total.copy(), np.ones(len(table), dtype=bool)

    # A net may lack its loads, so a meter at a bus is a sign that it injects, even when it is off.
    silent = {
        pair
        for off in unused
        for pair in zip(off.kind[off.injection], off.bus[off.injection], strict=True)
    }
    metered = {*readings.bus[part].tolist(), *(bus for _, bus in silent)}
    for rows in grouped(np.flatnonzero(part).tolist(), kinds.key(kind, readings.site)):
        first, by_bus = rows[0], grouped(rows, readings.bus)
        record, fused = KINDS[kind[first]], sites.fused_buses[readings.site[first]]
        feeding = {bus for bus in fused if network.injects[bus]}
        if record.additive:
            feeding.update(bus for bus in fused if (kind[first], bus) in silent)
        else:
            feeding.update(metered.intersection(fused))
        for covered in [rows] if record.additive else by_bus:
            # A bus that is not covered can inject anything, which leaves the state free.
            if others := feeding.difference(readings.bus[covered].tolist()):
                keep[covered] = False
                _note_partial(readings, covered, min(others), sites, notes)
        if record.additive and keep[first] and len(by_bus) > 1:
            means, variances = np.array([combined(value[r], sigma[r]) for r in by_bus]).T
            value[first], sigma[first] = means.sum(), np.sqrt(variances.sum())
            total[first], keep[rows[1:]] = True, False
            labels = table.places[rows].tolist()
            summed[labels[0]] = tuple(row for k in labels for row in summed.pop(k, (k,)))

    meters = replace(readings, total=total, value=value, sigma=sigma).select(keep)
    value = agreeing(meters, kinds.key(meters.kind, meters.site)) if part.any() else meters.value
    bus = np.where(meters.total, -1, meters.bus)
    origin = Origin(table.word, meters.table.places, bus, summed, load_positive)
    columns = meters.kind, meters.site, value, meters.sigma
    return Measurements(*columns, origin, site_map=network.site_map)


def agreeing(readings: Readings, thing: IntArray) -> RealArray:
    """The values, with exact readings of one thing made identical; refuse if they differ."""
    value, exact = readings.value, np.flatnonzero(readings.sigma == 0)
    _, first, group = np.unique(thing[exact], return_index=True, return_inverse=True)
    leader = np.arange(len(value))
    leader[exact] = exact[first][group]
    size = np.where(kinds.each(readings.kind, lambda k: k.wraps), np.pi, np.abs(value[leader]))
    readings.table.require(
        np.abs(kinds.residual(readings.kind, value, value[leader])) <= 1e-15 + 1e-12 * size,
        lambda row: (
            f"this exact reading (sigma 0) contradicts the one at "
            f"{readings.table.place(leader[row])}: remove one, or give them a sigma"
        ),
    )
    return value[leader]


def combined(value: RealArray, sigma: RealArray) -> tuple[float, float]:
    """The mean and variance of several readings of one quantity, weighted by inverse variance."""
    best = int(np.argmin(sigma))
    if sigma[best] == 0:
        return value[best], 0.0
    weight = (sigma[best] / sigma) ** 2
    return weight @ value / weight.sum(), sigma[best] ** 2 / weight.sum()


def grouped(rows: list[int], key: IntArray) -> list[list[int]]:
    groups: dict[int, list[int]] = {}
    for row in rows:
        groups.setdefault(key[row], []).append(row)
    return list(groups.values())


def _note_partial(
    readings: Readings, rows: list[int], other: int, sites: Sites, notes: Notes
) -> None:
    ids, record = sites.network.bus_ids, KINDS[readings.kind[rows[0]]]
    has = "a load or a source" if sites.network.injects[other] else "a meter of its own"
    lack = (
        f"but no {record.name} reading, so their total injection is unknown"
        if record.additive
        else f"too, and {record.label}s do not add up to a total"
    )
    notes.leave_out(
        readings.table,
        np.array(rows),
        f"closed switches join bus {ids[readings.bus[rows[0]]]} to bus {ids[other]}, which has "
        f"{has} {lack} (and likewise for any others). If a meter reads the total, give "
        f"it the side {TOTAL!r}",
        topic=f"fused, additive: {record.additive}",
    )
