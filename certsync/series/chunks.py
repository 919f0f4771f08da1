"""A series on workers. Each takes a chunk, which is a run of consecutive snapshots."""

import math
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

from certsync.errors import SolverError
from certsync.estimation.estimator import Estimator
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot
from certsync.series.outcomes import Derive, Outcome, in_this_process
from certsync.workers import KILLED, run_jobs

# Each chunk costs a dispatch and a cold start; but with few, workers idle and progress goes unseen.
_CHUNKS_PER_WORKER, _SHORT_CHUNK, _LONG_CHUNK = 8, 12, 100


@dataclass(frozen=True, eq=False)
class _Chunk:
    first: int  # its place in the series
    snapshots: Sequence[Snapshot]


def on_workers(
    network: Network,
    snapshots: Sequence[Snapshot],
    settings: dict[str, Any],
    derive: Derive | None,
    workers: int,
    scheduler: str | None,
) -> Generator[Outcome]:
    """The outcomes in the snapshots' order, each as soon as all before it have arrived."""
    run = partial(_run_chunk, pickle.dumps(network), settings, derive)
    chunks = _chunks(snapshots, workers if scheduler is None else None)
    # One worker would be this process, which a fatal snapshot must not take with it.
    workers = max(2, min(workers, len(snapshots)))
    early: dict[int, Outcome] = {}
    due = 0
    with closing(_as_they_finish(run, chunks, workers, scheduler)) as arrivals:
        for position, outcome in arrivals:
            early[position] = outcome
            while due in early:
                yield _describing(early.pop(due), network, snapshots[due].measurements)
                due += 1


def _chunks(snapshots: Sequence[Snapshot], workers: int | None) -> Iterator[_Chunk]:
    """Chunks of nearly one length, as many for each worker if their number is known."""
    total = len(snapshots)
    if workers is None:
        count = math.ceil(total / _SHORT_CHUNK)
    else:
        share = total / workers
        each = max(min(share // _SHORT_CHUNK, _CHUNKS_PER_WORKER), share / _LONG_CHUNK)
        count = min(total, workers * math.ceil(each))
    for k in range(count):
        first, end = total * k // count, total * (k + 1) // count
        yield _Chunk(first, snapshots[first:end])


def _as_they_finish(
    run: Callable[[_Chunk], list[Outcome]],
    chunks: Iterable[_Chunk],
    workers: int,
    scheduler: str | None,
) -> Generator[tuple[int, Outcome]]:
    """Each outcome with its position. A chunk that kills its worker is run again, one by one."""
    with closing(run_jobs(run, chunks, workers, scheduler)) as finished:
        for chunk, outcomes in finished:
            if outcomes is not None:
                yield from enumerate(outcomes, chunk.first)
            elif len(chunk.snapshots) > 1:
                alone = (_Chunk(k, [one]) for k, one in enumerate(chunk.snapshots, chunk.first))
                yield from _as_they_finish(run, alone, workers, scheduler)
            else:
                error = SolverError(f"the snapshot {KILLED}")
                yield chunk.first, Outcome(chunk.snapshots[0].time, error=error)


def _run_chunk(
    network: bytes, settings: dict[str, Any], derive: Derive | None, chunk: _Chunk
) -> list[Outcome]:
    """A new estimator, so that nothing depends on the chunks that this worker had before."""
    estimator = Estimator(_unpacked(network), **settings)
    outcomes = in_this_process(estimator, chunk.snapshots, derive)
    # The caller has the network and the meters, so they are not sent back.
    return [_describing(outcome, None, None) for outcome in outcomes]


@lru_cache(maxsize=1)
def _unpacked(network: bytes) -> Network:
    """One object for all the chunks of a worker, which thus analyses the network once."""
    return pickle.loads(network)


def _describing(outcome: Outcome, network: Network | None, meters: Measurements | None) -> Outcome:
    if outcome.estimate is None:
        return outcome
    return replace(
        outcome, estimate=replace(outcome.estimate, network=network, measurements=meters)
    )
