"""A shortcut for the snapshots of a list of meters in which `MeterReader` has nothing to decide.

Their meters are those of one trial reading, less the ones that are off, with other values.
"""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import RealArray
from certsync.errors import InputError
from certsync.grid import kinds
from certsync.grid.kinds import KINDS, Family
from certsync.grid.measurements import Measurements
from certsync.io.meters.duplicates import Notes
from certsync.io.meters.reader import OFF, MeterReader
from certsync.io.tables.reading import Table

# The values, in per unit and radians, that no rule of the reader touches, if they are plausible
_ORDINARY = {Family.POWER: (-1e9, 1e9), Family.MODULUS: (0.0, 1e9), Family.ARGUMENT: (-3.14, 3.14)}


@dataclass(frozen=True, eq=False)
class PlainList:
    """A list in which each row is one meter, whatever the other rows read."""

    table: Table
    notes: Notes
    meters: Measurements
    scale: RealArray  # of each row's unit
    low: RealArray
    high: RealArray

    def read(self, values: RealArray) -> Measurements | None:
        """What the reader makes of the list with these values; None if one needs its care."""
        value, off = values / self.scale, np.isnan(values)
        if off.all() or ((value <= self.low) | (value >= self.high)).any():
            return None
        self.notes.leave_out(self.table, off, OFF)
        meters, on = self.meters, ~off
        columns = meters.kind[on], meters.site[on], value[on], meters.sigma[on]
        origin = meters.origin and meters.origin.select(on)
        return Measurements(*columns, origin, site_map=meters.site_map)


def plain_list(reader: MeterReader, table: Table) -> PlainList | None:
    """None if a row is left out, added to another, or compared with another."""
    trial = reader.on(reader.network)
    trial.notes = Notes()
    try:
        kind, scale = trial.kinds_and_scales(table)
        usual = np.where(kinds.each(kind, lambda k: k.positive), scale, 0.0)
        meters = trial.read(replace(table, columns=table.columns | {"value": usual.tolist()}))
    except InputError:
        return None
    if len(meters) < len(table):
        return None
    injection = kinds.each(kind, lambda k: k.on_branches) & (meters.site < reader.network.n_nodes)
    compared = kinds.key(kind, meters.site)[injection | (meters.sigma == 0)]
    if len(np.unique(compared)) < len(compared):
        return None
    low, high = kinds.each(kind, lambda k: _ORDINARY[k.family]).T
    for number, record in enumerate(KINDS):
        if record.plausible and len(rows := np.flatnonzero(kind == number)):
            least, most = record.plausible.limits(reader.network, meters.site[rows])
            low[rows], high[rows] = np.maximum(low[rows], least), np.minimum(high[rows], most)
    return PlainList(table, reader.notes, meters, scale, low, high)
