"""Meter tables with a time column: one set of meters per time."""

import warnings
from typing import Any

import numpy as np

from certsync._arrays import IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.grid import kinds
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot
from certsync.io.meters.reader import MeterReader
from certsync.io.tables.time_columns import repeats, split_by_time


def read_snapshots(
    source: Any,
    network: Network,
    *,
    skip_unusable: bool = False,
    skip_unsupported: bool = False,
    sheet: str | None = None,
) -> list[Snapshot]:
    """Read a meter table with a column `time`, `timestamp` or `snapshot`: one entry per time.

    They come in time order, or as they first appear if the times cannot be ordered. Each is read
    as `read_measurements` would read its rows alone, except that snapshots with the same meters
    list them in the same order. A bad row spoils only its own snapshot. A table with no times is
    one snapshot, and its errors are raised.
    """
    reader = MeterReader(source, network, skip_unsupported, skip_unusable, sheet)
    snapshots: list[Snapshot] = []
    orders: dict[bytes, IntArray] = {}
    for time, rows in split_by_time(reader.table, reader.subject):
        try:
            snapshots.append(
                Snapshot(time, _as_before(reader.read(reader.table.take(rows)), orders))
            )
        except InputError as error:
            if time is None:
                raise
            # A new one, because the traceback would keep the whole table alive
            snapshots.append(Snapshot(time, None, InputError(*error.args)))
    reader.notes.warn()
    if len(snapshots) > 1 and not repeats(reader.table, reader.subject):
        note = (
            f"{reader.table.source}: the table has {len(snapshots)} times, but no meter is read "
            "twice. If the times only stamp the readings of one scan, remove their column"
        )
        warnings.warn(note, CertsyncWarning, stacklevel=2)
    return snapshots


def _as_before(meters: Measurements, orders: dict[bytes, IntArray]) -> Measurements:
    """The meters in the order of the first snapshot that had the same ones."""
    key = 2 * kinds.key(meters.kind, meters.site) + (meters.sigma == 0)
    order = np.argsort(key, kind="stable")
    first = orders.setdefault(key[order].tobytes(), order)
    if np.array_equal(first, order):
        return meters
    moved = np.empty_like(order)
    moved[first] = order
    return meters.select(moved)
