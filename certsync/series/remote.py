"""A series on workers. Each takes a run of consecutive snapshots at a time."""

import pickle
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

from certsync._frozen import once_per_record
from certsync.errors import SolverError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import KEPT_TOPOLOGIES, Snapshot
from certsync.series.outcomes import Derive, Outcome, outcomes_of
from certsync.workers import KILLED, run_jobs


@dataclass(frozen=True, eq=False)
class _Job:
    """A run whose snapshots all name their networks. These travel as bytes."""

    snapshots: Sequence[Snapshot]

    def __reduce__(self) -> tuple[Any, ...]:
        bare = [replace(snapshot, network=None) for snapshot in self.snapshots]
        return _received, (bare, [_packed(snapshot.network) for snapshot in self.snapshots])


def on_workers(
    network: Network,
    runs: Iterable[Sequence[Snapshot]],
    settings: dict[str, Any],
    derive: Derive | None,
    workers: int,
    scheduler: str | None,
) -> Generator[Outcome]:
    """The outcomes in order. A run that kills its worker is made again, one snapshot at a time."""
    jobs = (
        _Job([replace(one, network=one.network_in(network), read_for=None) for one in run])
        for run in runs
    )
    work = partial(_work, settings, derive)
    with closing(run_jobs(work, jobs, workers, scheduler, in_order=True)) as finished:
        for job, outcomes in finished:
            if outcomes is not None:
                for one, outcome in zip(job.snapshots, outcomes, strict=True):
                    yield _describing(outcome, one.network, one.measurements)
            elif len(job.snapshots) > 1:
                alone = ([one] for one in job.snapshots)
                yield from on_workers(network, alone, settings, derive, workers, scheduler)
            else:
                yield Outcome(job.snapshots[0].time, error=SolverError(f"the snapshot {KILLED}"))


def _work(settings: dict[str, Any], derive: Derive | None, job: _Job) -> list[Outcome]:
    network = job.snapshots[0].network
    assert network is not None
    # The caller has the networks and the meters, so they are not sent back.
    outcomes = outcomes_of(network, settings, derive, job.snapshots)
    return [_describing(outcome, None, None) for outcome in outcomes]


@once_per_record
def _packed(network: Any) -> bytes:
    return pickle.dumps(network)


@lru_cache(maxsize=KEPT_TOPOLOGIES)
def _unpacked(network: bytes) -> Network:
    """One object for all the runs of a worker, which thus analyses the network once."""
    return pickle.loads(network)


def _received(snapshots: list[Snapshot], packed: list[bytes]) -> _Job:
    networks = {data: _unpacked(data) for data in dict.fromkeys(packed)}
    pairs = zip(snapshots, packed, strict=True)
    return _Job([replace(snapshot, network=networks[data]) for snapshot, data in pairs])


def _describing(outcome: Outcome, network: Network | None, meters: Measurements | None) -> Outcome:
    if outcome.estimate is None:
        return outcome
    return replace(
        outcome, estimate=replace(outcome.estimate, network=network, measurements=meters)
    )
