"""Estimating a whole series of snapshots, in this process or on workers."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from typing import Any

from certsync.errors import InputError
from certsync.estimation.estimator import Estimator
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot
from certsync.series.chunks import on_workers
from certsync.series.outcomes import Derive, Outcome, in_this_process
from certsync.series.progress import with_progress
from certsync.workers import count_workers


def estimate_series(
    network: Network,
    snapshots: Iterable[Snapshot | Measurements],
    *,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    derive: Derive | None = None,
    **settings: Any,
) -> list[Outcome]:
    """One `Outcome` per snapshot, in their order. A snapshot that fails does not stop the rest.

    `snapshots` come from `read_snapshots`, or are `Measurements`, whose times are then 0, 1, ...
    `settings` are the keywords of `estimate`. `workers` counts joblib's processes, -1 for one per
    core; given the address of a Dask `scheduler`, its workers are used instead. Each takes runs of
    consecutive snapshots. `derive(network, measurements, estimate)` is called where each estimate
    is made, for costly figures such as standard errors, and its value is kept as `derived`.
    It alone sees the estimate's `evidence`, which is too large to keep for every snapshot.
    A long series shows its progress on standard error.
    """
    series = _as_snapshots(snapshots)
    with closing(stream_outcomes(network, series, settings, derive, workers, scheduler)) as stream:
        return list(with_progress(stream, len(series)) if progress else stream)


def stream_outcomes(
    network: Network,
    snapshots: Sequence[Snapshot],
    settings: dict[str, Any],
    derive: Derive | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Generator[Outcome]:
    """The outcomes of `estimate_series`, in order, as they are made. Closing it stops the work.

    Wrong arguments are refused by the call itself, before the first outcome is asked for.
    """
    estimator, workers = Estimator(network, **settings), count_workers(workers)
    if not snapshots or (scheduler is None and (workers == 1 or len(snapshots) == 1)):
        return in_this_process(estimator, snapshots, derive)
    return on_workers(network, snapshots, settings, derive, workers, scheduler)


def _as_snapshots(given: Any) -> list[Snapshot]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        series = [Snapshot(k, s) if isinstance(s, Measurements) else s for k, s in enumerate(given)]
        if all(isinstance(snapshot, Snapshot) for snapshot in series):
            return series
    raise InputError("expected what read_snapshots returns, or a list of Measurements")
