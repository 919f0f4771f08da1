"""Meter tables with times, long or wide: one set of meters, and one topology, per time."""

import warnings
from collections.abc import Generator, Iterator
from itertools import chain
from typing import Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.grid import kinds
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot, Snapshots
from certsync.io.meters.reader import MeterReader, meter_pieces
from certsync.io.meters.readings import WideSeries
from certsync.io.meters.switching import SwitchingReader
from certsync.io.tables.pieces import by_time

_KEPT_ORDERS = 256


def read_snapshots(
    source: Any,
    network: Network,
    *,
    readings: Any = None,
    skip_unusable: bool = False,
    skip_unsupported: bool = False,
    sheet: str | None = None,
) -> Snapshots:
    """Read a meter table with a column `time`, `timestamp` or `snapshot`: one entry per time.

    They come in time order, or as they first appear if the times cannot be ordered. Each is read
    as `read_measurements` would read its rows alone, except that snapshots with the same meters
    list them in the same order. Rows of the kinds `status` and `tap` give a snapshot its own
    `network`. A bad row spoils only its own snapshot. A table with no times is one snapshot, and
    its errors are raised.

    `readings` is a table with a column `time` and one column per meter. `source` is then the list
    of those meters: a meter table with a column `name`, and no `value`.
    """
    check_arguments(read_snapshots, locals())
    series = open_series(source, network, readings, skip_unsupported, skip_unusable, sheet)
    snapshots = Snapshots(series)
    series.notes.warn()
    return snapshots


def stream_snapshots(
    source: Any,
    network: Network,
    *,
    readings: Any = None,
    skip_unusable: bool = False,
    skip_unsupported: bool = False,
    sheet: str | None = None,
) -> Generator[Snapshot]:
    """The snapshots of `read_snapshots` one by one, in memory that does not grow with them.

    The call itself goes through the table once, and raises the errors that concern all of it.
    The warnings about meters that were left out follow the last snapshot.
    """
    check_arguments(stream_snapshots, locals())
    series = open_series(source, network, readings, skip_unsupported, skip_unusable, sheet)

    def snapshots() -> Generator[Snapshot]:
        yield from series
        series.notes.warn()

    return snapshots()


def open_series(
    source: Any,
    network: Network,
    readings: Any,
    skip_unsupported: bool,
    skip_unusable: bool,
    sheet: str | None,
) -> "LongSeries | WideSeries":
    """It gives its snapshots once, and has their `times`, their `size` in readings, and `notes`."""
    if readings is None:
        return LongSeries(source, network, skip_unsupported, skip_unusable, sheet)
    return WideSeries(source, readings, network, skip_unsupported, skip_unusable, sheet)


class LongSeries:
    """A table with one row per reading."""

    def __init__(
        self,
        source: Any,
        network: Network,
        skip_unsupported: bool,
        skip_unusable: bool,
        sheet: str | None,
    ) -> None:
        pieces = meter_pieces(source, network, sheet, skip_unsupported)
        reader = MeterReader(next(pieces), network, skip_unsupported, skip_unusable)
        timed = by_time(chain([reader.table], pieces), reader.subject)
        self._network, self._switching, self._tables = (
            network,
            SwitchingReader(reader),
            timed.tables,
        )
        self.times, self.size, self.notes = timed.times, timed.size, reader.notes
        if len(self.times) > 1 and not timed.repeats:
            note = (
                f"{reader.table.source}: the table has {len(self.times)} times, but no meter is "
                "read twice. If the times only stamp the readings of one scan, remove their column"
            )
            warnings.warn(note, CertsyncWarning, stacklevel=4)

    def __iter__(self) -> Iterator[Snapshot]:
        orders: dict[bytes, IntArray] = {}
        for time, table in zip(self.times, self._tables, strict=True):
            try:
                network, meters = self._switching.read(table)
            except InputError as error:
                if time is None:
                    raise
                # A new one, because the traceback would keep the whole table alive
                yield Snapshot(time, None, InputError(*error.args), read_for=self._network)
            else:
                yield Snapshot(
                    time, _as_before(meters, orders), None, network, read_for=self._network
                )


def _as_before(meters: Measurements, orders: dict[bytes, IntArray]) -> Measurements:
    """The meters in the order of the first snapshot that had the same ones, of the recent sets."""
    key = 2 * kinds.key(meters.kind, meters.site) + (meters.sigma == 0)
    order = np.argsort(key, kind="stable")
    same = key[order].tobytes()
    orders[same] = first = orders.pop(same, order)
    if len(orders) > _KEPT_ORDERS:
        del orders[next(iter(orders))]
    if np.array_equal(first, order):
        return meters
    moved = np.empty_like(order)
    moved[first] = order
    return meters.select(moved)
