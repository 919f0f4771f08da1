"""Estimating a whole series of snapshots, in this process or on workers."""

import math
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from operator import length_hint
from typing import Any

from certsync._arguments import check_arguments
from certsync.errors import CertsyncWarning, InputError
from certsync.estimation.estimator import Estimator
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot
from certsync.series.outcomes import Derive, Outcome, outcomes_of
from certsync.series.progress import with_progress
from certsync.series.remote import on_workers
from certsync.series.results import Outcomes
from certsync.workers import count_workers

# Each run costs a cold start; but it is held in memory, and with few of them workers idle.
_SHORT_RUN, _LONG_RUN, _SITES_PER_RUN, _RUNS_PER_WORKER = 12, 128, 2_000_000, 8
_NO_SERIES = "expected what read_snapshots or stream_snapshots returns, or a list of Measurements"


def estimate_series(
    network: Network,
    snapshots: Iterable[Snapshot | Measurements],
    *,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    derive: Derive | None = None,
    **settings: Any,
) -> Outcomes:
    """One `Outcome` per snapshot, in their order. A snapshot that fails does not stop the rest.

    `snapshots` come from `read_snapshots`, or are `Measurements`, whose times are then 0, 1, ...
    One whose statuses or taps gave it a network of its own is estimated on that.
    `settings` are the keywords of `estimate`. `workers` counts joblib's processes, -1 for one per
    core; given the address of a Dask `scheduler`, its workers are used instead. Each takes runs of
    consecutive snapshots. `derive(network, measurements, estimate)` is called where each estimate
    is made, for costly figures such as standard errors, and its value is kept as `derived`.
    It alone sees the estimate's `evidence`, which is too large to keep for every snapshot.
    A long series shows its progress on standard error.
    """
    check_arguments(estimate_series, locals())
    series = list(_as_snapshots(snapshots))
    stream = stream_series(
        network, series, workers=workers, scheduler=scheduler, derive=derive, **settings
    )
    with closing(stream):
        outcomes = Outcomes(with_progress(stream, len(series)) if progress else stream)
    outcomes.network = network
    return outcomes


def stream_series(
    network: Network,
    snapshots: Iterable[Snapshot | Measurements],
    *,
    workers: int = 1,
    scheduler: str | None = None,
    derive: Derive | None = None,
    **settings: Any,
) -> Generator[Outcome]:
    """The outcomes of `estimate_series` as they are made, in memory that does not grow with them.

    Snapshots are drawn a run ahead, or on workers a few runs each. Closing the generator stops the
    work. Wrong settings are refused by the call itself.
    """
    check_arguments(stream_series, locals())
    series, workers = _as_snapshots(snapshots), count_workers(workers)
    Estimator(network, **settings)
    if settings.get("zero_injections") and not network.zero_injection.any():
        note = "zero_injections has no effect on the network as given: it has no such bus"
        warnings.warn(note, CertsyncWarning, stacklevel=2)
    total = length_hint(snapshots) or None
    length = run_length(network, total, workers, scheduler)
    workers = min(workers, total or workers)
    return in_runs(network, series, length, settings, derive, workers, scheduler)


def run_length(network: Network, total: int | None, workers: int, scheduler: str | None) -> int:
    """How many consecutive snapshots share a cold start."""
    longest = min(max(_SITES_PER_RUN // network.n_sites, _SHORT_RUN), _LONG_RUN)
    if scheduler is not None:  # the number of its workers is not known
        return _SHORT_RUN
    if workers == 1 or total is None:
        return longest
    share = total / workers
    runs = max(min(share // _SHORT_RUN, _RUNS_PER_WORKER), math.ceil(share / longest))
    return math.ceil(share / runs)


def in_runs(
    network: Network,
    snapshots: Iterator[Snapshot],
    length: int,
    settings: dict[str, Any],
    derive: Derive | None,
    workers: int,
    scheduler: str | None,
) -> Generator[Outcome]:
    """The outcomes depend on where the runs begin, and not on who makes them."""
    runs = iter(lambda: list(islice(snapshots, length)), [])
    if workers > 1 or scheduler is not None:
        yield from on_workers(network, runs, settings, derive, workers, scheduler)
    else:
        for run in runs:
            yield from outcomes_of(network, settings, derive, run)


def _as_snapshots(given: Any) -> Iterator[Snapshot]:
    def as_snapshot(position: int, one: object) -> Snapshot:
        if isinstance(one, Measurements):
            return Snapshot(position, one)
        if not isinstance(one, Snapshot):
            raise InputError(_NO_SERIES)
        if not isinstance(one.measurements, Measurements | None):
            cause = f"expected a snapshot's Measurements, got {type(one.measurements).__name__}"
            return Snapshot(one.time, None, InputError(cause))
        return one

    return (as_snapshot(position, one) for position, one in enumerate(given))
