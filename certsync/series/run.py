"""Estimating a whole series of snapshots, in this process or on workers."""

import math
import os
import pickle
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from numbers import Integral
from time import monotonic
from typing import Any
from uuid import UUID, uuid4

import numpy as np

from certsync.errors import CertsyncError, InputError, SolverError
from certsync.estimation.diagnostics.bad_data import collect_warnings
from certsync.estimation.estimator import Estimator
from certsync.estimation.results import Estimate
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.meters.snapshots import Snapshot
from certsync.io.tables.time_columns import Time
from certsync.study.sweeps.trials import Record, Task
from certsync.study.sweeps.workers import on_dask, on_joblib

Derive = Callable[[Network, Measurements, Estimate], Any]

# Each chunk costs a dispatch; but with few chunks, workers idle and progress goes unseen.
_CHUNKS_PER_WORKER, _SHORT_CHUNK, _LONG_CHUNK = 8, 12, 100
_LONG_SERIES, _LONG_SECONDS = 50, 2.0  # beyond either, progress is shown


@dataclass(frozen=True, eq=False)
class Outcome:
    """One snapshot's `estimate`, or else the `error` that says why it has none."""

    time: Time
    estimate: Estimate | None = None
    error: CertsyncError | None = None
    derived: Any = None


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
    if not isinstance(workers, Integral) or workers == 0 or workers < -1:
        raise InputError(f"workers must be positive, or -1 for one per core; got {workers!r}")
    estimator, series = Estimator(network, **settings), _as_snapshots(snapshots)
    if not series or (scheduler is None and (workers == 1 or len(series) == 1)):
        stream = ((k, _outcome(estimator, derive, one)) for k, one in enumerate(series))
    else:
        # A copy of the network leaves its cached matrices behind.
        job = _Job(pickle.dumps(replace(network)), settings, series[0])
        stream = _on_workers(partial(_run_chunk, job, derive), series, workers, scheduler)
    outcomes: dict[int, Outcome] = {}
    with closing(stream), _progress(len(series), shown=progress) as advance:
        for position, outcome in stream:
            outcomes[position] = _describing(outcome, network, series[position].measurements)
            advance(len(outcomes))
    return [outcomes[position] for position in range(len(series))]


def _as_snapshots(given: Any) -> list[Snapshot]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        series = [Snapshot(k, s) if isinstance(s, Measurements) else s for k, s in enumerate(given)]
        if all(isinstance(snapshot, Snapshot) for snapshot in series):
            return series
    raise InputError("expected what read_snapshots returns, or a list of Measurements")


def _outcome(estimator: Estimator, derive: Derive | None, snapshot: Snapshot) -> Outcome:
    time, meters = snapshot.time, snapshot.measurements
    if meters is None:
        return Outcome(time, error=snapshot.error)
    try:
        with collect_warnings() as notes:  # raised, they would lack a time or stay on a worker
            result = estimator.estimate(meters)
    except CertsyncError as error:
        return Outcome(time, error=error.with_traceback(None))
    except Exception as error:
        return Outcome(time, error=SolverError(f"{type(error).__name__}: {error}"))
    result = replace(result, warnings=(*result.warnings, *notes))
    derived = derive and derive(estimator.network, meters, result)
    return Outcome(time, replace(result, evidence=()), derived=derived)


def _describing(outcome: Outcome, network: Network | None, meters: Measurements | None) -> Outcome:
    result = outcome.estimate and replace(outcome.estimate, network=network, measurements=meters)
    return replace(outcome, estimate=result)


class _Chunk(Task):
    """Consecutive snapshots as a task of the workers. Each is sent only its own meters."""

    snapshots: list[Snapshot]


def _on_workers(
    run: Callable[[Any], Record], series: list[Snapshot], workers: int, scheduler: str | None
) -> Generator[tuple[int, Outcome]]:
    """Each outcome with its position. A chunk that kills its worker is run again, one by one."""
    count = (os.cpu_count() or 1) if workers == -1 else workers
    spans = _spans(len(series), count if scheduler is None else None)
    while spans:
        chunks: list[Task] = []
        for span in spans:
            chunk = _Chunk({"first": span.start, "count": len(span)}, 0)
            chunk.snapshots = list(_sharing_columns(series[span.start : span.stop]))
            chunks.append(chunk)
        spans = []
        records = (
            # One worker would be this process, which a fatal snapshot must not take with it.
            on_joblib(run, chunks, max(2, min(count, len(chunks))))
            if scheduler is None
            else on_dask(run, chunks, scheduler)
        )
        with closing(records):
            for record in records:
                first, length = record["settings"]["first"], record["settings"]["count"]
                if "outcomes" in record:
                    yield from enumerate(record["outcomes"], first)
                elif length > 1:
                    spans += [range(k, k + 1) for k in range(first, first + length)]
                else:
                    cause = "the snapshot killed its worker, by a crash or for lack of memory"
                    yield first, Outcome(series[first].time, error=SolverError(cause))


def _sharing_columns(series: list[Snapshot]) -> Iterator[Snapshot]:
    """Equal snapshots in which a column that repeats is one array, and so is sent once."""
    last: dict[str, Any] = {}
    for snapshot in series:
        if (meters := copy(snapshot.measurements)) is not None:
            for name in "kind", "site", "sigma":
                if not np.array_equal(getattr(meters, name), last.get(name, ())):
                    last[name] = getattr(meters, name)
            vars(meters).update(last)
        yield replace(snapshot, measurements=meters)


def _spans(total: int, workers: int | None) -> list[range]:
    """Runs of nearly one length, as many for each worker if their number is known."""
    if workers is None:
        count = math.ceil(total / _SHORT_CHUNK)
    else:
        share = total / workers
        each = max(min(share // _SHORT_CHUNK, _CHUNKS_PER_WORKER), share / _LONG_CHUNK)
        count = min(total, workers * math.ceil(each))
    return [range(total * k // count, total * (k + 1) // count) for k in range(count)]


@lru_cache(maxsize=1)
def _unpacked(network: bytes) -> Network:
    """One object for all the chunks of a worker, which thus analyses the network once."""
    return pickle.loads(network)


@dataclass(frozen=True)
class _Job:
    """What all the chunks of one series share. Jobs compare by their token alone."""

    network: bytes = field(compare=False)
    settings: dict[str, Any] = field(compare=False)
    first: Snapshot = field(compare=False)
    token: UUID = field(default_factory=uuid4)

    def estimator(self) -> Estimator:
        return Estimator(_unpacked(self.network), **self.settings)


@lru_cache(maxsize=1)
def _after_first(job: _Job) -> Estimator:
    _outcome(estimator := job.estimator(), None, job.first)
    return estimator


def _run_chunk(job: _Job, derive: Derive | None, chunk: _Chunk) -> Record:
    """A chunk goes on from the series' first snapshot, whichever chunks its worker had before.

    A lone snapshot may be a retry after a crash, and must not depend on any other.
    """
    estimator = copy(_after_first(job)) if len(chunk.snapshots) > 1 else job.estimator()
    # The caller has the network and the meters, so they are not sent back.
    outcomes = [_describing(_outcome(estimator, derive, s), None, None) for s in chunk.snapshots]
    return {**chunk._asdict(), "outcomes": outcomes}


@contextmanager
def _progress(total: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; in a log, a line at every tenth."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, began = Console(stderr=True), monotonic()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    line = bar.add_task("snapshots", total=total)

    def advance(done: int) -> None:
        bar.update(line, completed=done)
        if not shown or (total < _LONG_SERIES and monotonic() - began < _LONG_SECONDS):
            return
        if console.is_terminal:
            bar.start()
        elif done < total and done * 10 % total < 10:
            print(f"snapshots: {done}/{total}", file=sys.stderr)

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
