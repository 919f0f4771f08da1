"""What becomes of each snapshot: its estimate, or the error that says why it has none."""

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from certsync.errors import CertsyncError, InputError, SolverError
from certsync.estimation.results import Estimate
from certsync.estimation.run import Run
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot, Time
from certsync.report.display import Summary, brief_repr

Derive = Callable[[Network, Measurements, Estimate], Any]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One snapshot's `estimate`, or else the `error` that says why it has none."""

    time: Time
    estimate: Estimate | None = None
    error: CertsyncError | None = None
    derived: Any = None

    __repr__ = brief_repr

    def summary(self) -> Summary:
        """The time, and the estimate's summary or the error."""
        text = self.estimate.summary() if self.estimate else f"no estimate: {self.error}"
        return Summary(f"At time {self.time}, {text}")


def outcomes_of(
    network: Network, settings: dict[str, Any], derive: Derive | None, run: Sequence[Snapshot]
) -> Generator[Outcome]:
    """The outcomes of a run of consecutive snapshots, which depend on no earlier run.

    Each topology has an estimator of its own.
    """
    topologies = [snapshot.network_in(network) for snapshot in run]
    groups: dict[Network, list[Snapshot]] = {}
    for topology, snapshot in zip(topologies, run, strict=True):
        groups.setdefault(topology, []).append(snapshot)
    outcomes = {
        topology: estimate_run(_estimator(topology, settings), group, derive)
        for topology, group in groups.items()
    }
    for topology in topologies:
        yield next(outcomes[topology])


def estimate_run(
    estimator: Run, snapshots: Sequence[Snapshot], derive: Derive | None
) -> Generator[Outcome]:
    """The outcomes of snapshots that share the estimator's network."""
    estimator.expect([each.measurements for each in snapshots if each.measurements is not None])
    for snapshot in snapshots:
        yield _outcome(estimator, snapshot, derive)


def _estimator(network: Network, settings: dict[str, Any]) -> Run:
    """The settings, less those that have no meaning in this topology."""
    if not network.zero_injection.any():
        settings = settings | {"zero_injections": False}
    with suppress(InputError):
        return Run(network, **settings)
    settings = settings | {"start": None}  # it has no voltage at a bus now live
    return Run(network, **settings)


def _outcome(estimator: Run, snapshot: Snapshot, derive: Derive | None) -> Outcome:
    time, meters = snapshot.time, snapshot.measurements
    if meters is None:
        return Outcome(time, error=snapshot.error)
    try:
        result = estimator.next()
    except CertsyncError as error:
        return Outcome(time, error=error.with_traceback(None))
    except Exception as error:
        return Outcome(time, error=SolverError(f"{type(error).__name__}: {error}"))
    derived = None if derive is None else derive(estimator.network, meters, result)
    return Outcome(time, replace(result, evidence=()), derived=derived)
