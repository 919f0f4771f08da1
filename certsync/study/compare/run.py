"""Every method on one problem, scored by one certificate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral
from statistics import median
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, overload

import numpy as np
from numba.core import event

from certsync._arguments import check_arguments
from certsync._arrays import Array, ComplexArray
from certsync.certificate import check_tolerance
from certsync.errors import CertsyncError, InputError
from certsync.estimation.baselines.problem import FullProblem, full_problem
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.report.comparisons import comparison_summary, record_repr
from certsync.report.display import BriefList, Summary, as_frame
from certsync.study.compare.angles import ANGLES
from certsync.study.compare.full import FULL
from certsync.study.compare.methods import (
    Choices,
    ProblemKind,
    Solve,
    SolverOptions,
    TooSlowError,
    part_of,
    point_of,
)
from certsync.sync.deadlines import check_time_limit
from certsync.sync.problem import PhaseProblem
from certsync.sync.sdp import RefusedError, solver_name

if TYPE_CHECKING:
    import pandas as pd

# The time limits of the default methods and of named ones.
_QUICK_SECONDS, _NAMED_SECONDS = 5.0, 60.0
# Unless told how often, a method is run this many times, or until it has had this long.
_REPEATS, _REPEAT_SECONDS = 5, 1.0


@dataclass(frozen=True)
class Record:
    """How one method did.

    `status` is the certificate's, or "skipped" or "failed" with no figures. `reason` explains
    those two, and whatever else kept the method from a certificate. `seconds` is the median time
    of `repeats` solves, and `certificate_seconds` the scoring of the first one's point. Only the
    relaxations have a `rank` and a `relaxation_bound`. `result` is what the method returned, and
    `history` its objective at the start and after each iteration.
    """

    method: str
    status: str
    reason: str | None = None
    objective: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    tolerance: float | None = None
    angle_rmse_degree: float | None = None
    rank: int | None = None
    iterations: int | None = None
    seconds: float | None = None
    certificate_seconds: float | None = None
    x: ComplexArray | None = field(default=None, repr=False, compare=False)
    seconds_min: float | None = None
    seconds_max: float | None = None
    repeats: int | None = None
    relaxation_bound: float | None = None
    relaxation_vm_range: tuple[float, float] | None = None
    vm_range: tuple[float, float] | None = None
    vm_rmse_pu: float | None = None
    history: tuple[float, ...] = field(default=(), repr=False, compare=False)
    result: Any = field(default=None, repr=False, compare=False)
    angle_range_degree: float | None = None
    zero_gap: bool | None = None

    def __repr__(self) -> str:
        return record_repr(self)

    def summary(self) -> Summary:
        """This method's row of the comparison, and the remarks on it."""
        return Summary.of(comparison_summary([self]))

    def as_dict(self) -> dict[str, Any]:
        """Every field but `x`, `history` and `result`, fit for JSON or a DataFrame."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}


class Comparison(BriefList[Record]):
    """The list that `compare` returns: one `Record` per method, which its label picks too."""

    @overload
    def __getitem__(self, key: SupportsIndex | str) -> Record: ...
    @overload
    def __getitem__(self, key: slice) -> Self: ...
    def __getitem__(self, key: SupportsIndex | str | slice) -> Record | Self:
        if not isinstance(key, str):
            return super().__getitem__(key)
        labelled = {record.method: record for record in self}
        if key not in labelled:
            raise KeyError(f"no method is labelled {key!r}; there are {', '.join(labelled)}")
        return labelled[key]

    def summary(self) -> Summary:
        """The table that `certsync compare` prints."""
        return Summary.of(comparison_summary(self))

    def to_frame(self) -> "pd.DataFrame":
        """A row per method, with the fields of `Record.as_dict`."""
        names = [f.name for f in fields(Record) if f.repr]
        return as_frame({name: [getattr(record, name) for record in self] for name in names})


def compare(
    problem: PhaseProblem | tuple[Network, Measurements] | FullProblem,
    methods: Choices | None = None,
    *,
    truth: Array | None = None,
    solver: str = "auto",
    time_limit: float | None = None,
    repeats: int | None = None,
    progress: Callable[[str], None] | None = None,
    vm_range: tuple[float, float] | None = None,
    angle_range_degree: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
) -> Comparison:
    """Run each of `methods` on a problem, and return a record for each.

    `problem` is a `PhaseProblem`, or a pair (network, measurements) for the full problem. Its
    methods get an object with those two and `objective(x)`, and its points are bus voltages.

    `methods` is a list, or a dict by label. Each is one of our names, a function f(problem), or a
    pair (start, refiner) of names or functions, where a refiner is g(problem, x). A function
    returns a point, or a result with `x` and perhaps `multipliers`, `history` and `iterations`.
    One that fails, is refused or returns nonsense gets a row that says so, and the run goes on.

    `time_limit` holds for each method of ours. It is 60 s for those that are named. The default
    methods get 5 s and run quickest first. One that is expected to overrun the limit is skipped, as
    are all that are left once the whole run has had that long. Each is timed `repeats` times; by
    default 5 times, or until it has had a second.

    `truth` holds the true point, or for a `PhaseProblem` its angles in radians; each island, or
    block that C does not couple to the rest, is measured at its own best phase. `solver` is for
    the SDP. `progress` is told of each method as it starts. `tolerance` replaces the default in
    our methods and in every verdict. `seed` is for the random start and the randomized roundings.

    On the full problem, `vm_range` and `angle_range_degree` are as in `estimate`. They bear on
    every method's certificate, but of the methods only "estimate" keeps to `vm_range`.
    """
    check_arguments(compare, locals())
    problem, kind = _kind_of(problem, vm_range=vm_range, angle_range_degree=angle_range_degree)
    if time_limit is None:
        time_limit = _QUICK_SECONDS if methods is None else _NAMED_SECONDS
    check_time_limit(time_limit)
    if repeats is not None and not (isinstance(repeats, Integral) and repeats > 0):
        raise InputError(f"repeats must be a positive whole number, got {repeats!r}")
    check_tolerance(tolerance)
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"the seed must be a whole number, not negative, got {seed!r}")
    options = SolverOptions(solver_name(solver), time_limit, methods is None, tolerance, seed)
    chosen = kind.catalog(options).resolve(kind.defaults(problem) if methods is None else methods)
    if truth is not None:
        truth = np.asarray(truth)
        if truth.dtype.kind not in "iufc" or not np.isfinite(truth).all():
            raise InputError("the truth must be finite numbers")
    kind.prepare(problem, truth)

    records, spent = dict[str, Record](), list[float]()
    for label in sorted(chosen, key=lambda label: methods is None and kind.turn(label)):
        if progress is not None:
            progress(label)
        try:
            if methods is None and sum(spent) > time_limit:
                raise TooSlowError(f"the other methods used up the {time_limit:g} s of this run")
            for part in chosen[label].parts:
                warm_up(part, solver, kind)
            with _stopwatch(spent, time.thread_time):
                result, times = _timed(chosen[label].solve, problem, repeats)
                records[label] = _record(kind, problem, label, result, times, truth, options)
        except TooSlowError as error:
            records[label] = Record(label, "skipped", _how_to_ask(label, error))
        except RefusedError as error:
            records[label] = Record(label, "skipped", str(error))
        except CertsyncError as error:
            records[label] = Record(label, "failed", str(error))
        except (Exception, SystemExit) as error:  # whatever another's code may raise
            records[label] = Record(label, "failed", _failure(error))
    return Comparison(records[label] for label in chosen)


def method_names() -> set[str]:
    return {name for kind in (ANGLES, FULL) for name in kind.catalog(SolverOptions()).named}


@cache
def warm_up(method: str, solver: str = "auto", kind: ProblemKind = ANGLES) -> None:
    """Load the modules and kernels of a method of ours, and of its scoring, on a tiny problem."""
    with suppress(CertsyncError):
        problem = kind.toy()
        result = kind.catalog(SolverOptions(solver, 10.0)).named[method].solve(problem)
        kind.judge(problem, point_of(result), result, None)


def _kind_of(problem: Any, **ranges: Any) -> tuple[Any, ProblemKind]:
    if isinstance(problem, PhaseProblem):
        if any(span is not None for span in ranges.values()):
            raise InputError("a range is for a pair (network, measurements), not a PhaseProblem")
        return problem, ANGLES
    return full_problem(problem, **ranges), FULL


def _failure(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, TypeError) and "missing 1 required positional argument" in text:
        return f'{text}. A refiner needs a start, as in ("spectral", refiner)'
    return text


def _how_to_ask(label: str, error: TooSlowError) -> str:
    flags, keywords = f"--methods {label}", f"methods=[{label!r}]"
    if (seconds := 3 * error.seconds) > _NAMED_SECONDS:
        flags += f" --time-limit {seconds:.0f}"
        keywords += f", time_limit={seconds:.0f}"
    return f"{error}; ask for it with {flags} ({keywords})"


@contextmanager
def _stopwatch(times: list[float], clock: Callable[[], float]) -> Iterator[None]:
    """Append the block's seconds, less those in which numba compiled or loaded a kernel.

    Which kernels a method needs depends on the meters and on its path, so no warm-up has them all.
    """
    began, loading = clock(), list[float]()
    with event.install_timer("numba:compiler_lock", loading.append):
        yield
    times.append(max(clock() - began - sum(loading), 0.0))


def _timed(solve: Solve, problem: Any, repeats: int | None) -> tuple[Any, list[float]]:
    """The result of the first run, and the seconds of each."""
    first, times = None, list[float]()
    while len(times) < (repeats or _REPEATS) and (repeats or sum(times) < _REPEAT_SECONDS):
        with _stopwatch(times, time.perf_counter):
            result = solve(problem)
        first = result if len(times) == 1 else first
    return first, times


def _record(
    kind: ProblemKind,
    problem: Any,
    label: str,
    result: Any,
    times: list[float],
    truth: Array | None,
    options: SolverOptions,
) -> Record:
    x, history, scoring = point_of(result), _history(result), list[float]()
    with _stopwatch(scoring, time.perf_counter):
        certificate, reason = kind.judge(problem, x, result, options.tolerance)
    iterations = _count(result, "iterations")
    reasons = _stop(result, times[0], options.time_limit), reason
    relaxation = result if isinstance(result, kind.relaxation) else None
    return Record(
        label,
        certificate.status.value,
        reason=None if certificate.certified else "; ".join(filter(None, reasons)) or None,
        objective=certificate.objective,
        lower_bound=certificate.lower_bound,
        gap=certificate.gap,
        tolerance=certificate.tolerance,
        zero_gap=certificate.zero_gap,
        vm_range=certificate.vm_range,
        angle_range_degree=certificate.angle_range_degree,
        rank=_count(result, "rank"),
        relaxation_bound=part_of(relaxation, "lower_bound"),
        relaxation_vm_range=part_of(relaxation, "vm_range"),
        iterations=max(len(history) - 1, 0) if iterations is None else iterations,
        seconds=median(times),
        seconds_min=min(times),
        seconds_max=max(times),
        repeats=len(times),
        certificate_seconds=scoring[0],
        x=x,
        history=history,
        result=result,
        **({} if truth is None else kind.errors(problem, x, truth)),
    )


def _stop(result: Any, seconds: float, time_limit: float) -> str | None:
    """Why a method ended before it was done, if it says that it did."""
    if part_of(result, "solved") in (False,):
        words = "the relaxation is not solved accurately"
    elif part_of(result, "converged") in (False,):
        words = "not converged"
    else:
        return None
    if seconds >= time_limit:
        return f"{words}, and past the time limit of {time_limit:g} s (--time-limit, time_limit=)"
    stop = part_of(result, "stop")
    return f"{words} ({stop.replace('_', ' ')})" if isinstance(stop, str) else words


def _count(result: Any, name: str) -> int | None:
    value = part_of(result, name)
    if value is not None and not (isinstance(value, Integral) and int(value) >= 0):
        raise InputError(f"its `{name}` must be a count, not {value!r:.60}")
    return None if value is None else int(value)


def _history(result: Any) -> tuple[float, ...]:
    if (history := part_of(result, "history")) is None:
        return ()
    with suppress(TypeError, ValueError):
        values = np.asarray(history)
        if values.ndim == 1 and values.dtype.kind in "iuf":
            return tuple(values.astype(float).tolist())
    raise InputError("its `history` must be a list of objectives")
