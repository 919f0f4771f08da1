"""What becomes of each snapshot: its estimate, or the error that says why it has none."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any

from certsync.errors import CertsyncError, SolverError
from certsync.estimation.diagnostics.bad_data import collect_warnings
from certsync.estimation.estimator import Estimator
from certsync.estimation.results import Estimate
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import Snapshot, Time

Derive = Callable[[Network, Measurements, Estimate], Any]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One snapshot's `estimate`, or else the `error` that says why it has none."""

    time: Time
    estimate: Estimate | None = None
    error: CertsyncError | None = None
    derived: Any = None


def in_this_process(
    estimator: Estimator, snapshots: Iterable[Snapshot], derive: Derive | None
) -> Generator[Outcome]:
    """Each snapshot is drawn, and estimated, only when its outcome is asked for."""
    for snapshot in snapshots:
        yield _outcome(estimator, snapshot, derive)


def _outcome(estimator: Estimator, snapshot: Snapshot, derive: Derive | None) -> Outcome:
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
    derived = None if derive is None else derive(estimator.network, meters, result)
    return Outcome(time, replace(result, evidence=()), derived=derived)
