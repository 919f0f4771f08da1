"""The shortcut of a series, taken by several snapshots at once.

They descend from the last state and repeat the last test as one `Stack`. Each is then judged alone,
by the rule of `Search.follow`. One that leaves any doubt gets no result here.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Bound, block_bounds, decide
from certsync.estimation.bounds.attempts import local_on_all_states, previous_multipliers
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.region import region, within
from certsync.estimation.bounds.request import Request
from certsync.estimation.bounds.stacked import stacked_slack
from certsync.estimation.problem.solution import Solution, evaluate
from certsync.estimation.problem.stack import Stack, stack
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.minimum import level
from certsync.estimation.solve.model import full_model
from certsync.estimation.solve.record import Descent, Minimum, SearchRecord, Stop
from certsync.estimation.solve.search import Found, timed
from certsync.estimation.solve.starts import Start
from certsync.estimation.solve.stopping import Standing
from certsync.sync.descent import Model, Point, minimize

_MOST_STEPS = 20
# Convergence is judged on the sum, so it says too little of an objective this far below the mean.
_DROWNED = 4


def follow_together(
    problems: Sequence[WlsProblem],
    count: int,
    request: Request,
    seconds: dict[str, float],
    last: Evidence,
    start: ComplexArray,
) -> list[Found | None]:
    """A result for each problem that is sure from this `start` and the `last` test.

    The problems share the pattern of `last`. The stack has `count` copies, and repeats the final
    problem if they are fewer.
    """
    given = len(problems)
    problems = [*problems, *[problems[-1]] * (count - given)]
    with np.errstate(all="ignore"):
        with timed(seconds, "refinement"):
            stacked = stack(problems)
            whole, solutions = _descend(stacked, problems, start)
        if not whole.converged:
            return [None] * given
        with timed(seconds, "certificate"):
            return _certify(stacked, whole, problems, solutions, request, last)[:given]


def _certify(
    stacked: Stack,
    whole: Solution,
    problems: Sequence[WlsProblem],
    solutions: Sequence[Solution],
    request: Request,
    last: Evidence,
) -> list[Found | None]:
    span, objectives = last.region.vm_range, [solution.objective for solution in solutions]
    regions = [region(*each, span) for each in zip(problems, objectives, strict=True)]
    retune = any(problem.indexing is not last.problem.indexing for problem in problems)
    if (built := stacked_slack(stacked, whole, regions, last, retune=retune)) is None:
        return [None] * len(problems)
    slack, multipliers = built
    errors = stacked.objective_error(whole.voltage, whole.predicted).tolist()

    def judged(k: int, bound: Bound | None) -> Found | None:
        problem, solution = problems[k], solutions[k]
        if bound is None or not within(request.vm_range, solution.voltage):
            return None
        tolerance = problem.tolerance(solution.objective, errors[k], request.tolerance)
        certificate = decide(bound._replace(vm_range=span), objectives[k], tolerance, errors[k])
        standing = Standing(problem, request, solution, certificate)
        if not standing.leaves_no_doubt:
            return None
        evidence = Evidence(last.test, multipliers[k], problem, solution, regions[k], lender=last)
        return _found(standing, evidence)

    return list(starmap(judged, enumerate(block_bounds(slack, whole.voltage, objectives))))


class _Recorded:
    """A model that keeps the residuals of every point, by its objective."""

    def __init__(self, model: Model) -> None:
        self._at, self.move, self.factor = model.at, model.move, model.factor
        self.noise = model.noise
        self.residuals: dict[float, RealArray] = {}

    def at(self, x: ComplexArray) -> Point:
        point = self._at(x)
        self.residuals[point.objective] = point.residual
        return point


def _descend(
    stacked: Stack, problems: Sequence[WlsProblem], start: ComplexArray
) -> tuple[Solution, list[Solution]]:
    """The solution of the stack, and of each snapshot if that has converged."""
    count, model = len(problems), _Recorded(full_model(stacked))
    start = stacked.hold(np.tile(start, count))
    run = minimize(model, start, max_iterations=_MOST_STEPS, far=True, escapes=0)
    whole = evaluate(stacked, level(stacked, run.x), converged=run.converged)
    if not whole.converged:
        return whole, []
    squares = np.array([model.residuals[objective] for objective in run.history]) ** 2
    histories = squares.take(stacked.copies.quantities, axis=1).sum(axis=2).T
    histories += np.array([[problem.objective_offset] for problem in problems])
    solutions = []
    for problem, voltage, at, history in zip(
        problems,
        whole.voltage.reshape(count, -1),
        stacked.copies.quantities,
        histories,
        strict=True,
    ):
        predicted = whole.predicted.take(at)
        objective = problem.objective(predicted)
        settled = run.objective <= _DROWNED * count * max(objective, problem.degrees_of_freedom, 1)
        steps = tuple(history.tolist())
        solutions.append(Solution(voltage.copy(), predicted, objective, True, None, steps, settled))
    # The expansion asks what magnitudes the objective confines, which is of one snapshot.
    return replace(whole, objective=min(each.objective for each in solutions)), solutions


def _found(standing: Standing, evidence: Evidence) -> Found:
    solution, start = standing.solution, Start.GIVEN
    attempt = previous_multipliers if evidence.test == "floor" else local_on_all_states
    attempts, steps = (attempt.__name__,), len(solution.history) - 1
    descent = Descent(
        start, solution.objective, True, steps, preferred=True, attempts=attempts, certified=True
    )
    minimum = Minimum(solution.voltage, solution.objective, start.label)
    record = SearchRecord((descent,), Stop.FOLLOWED, attempts)
    return Found(solution, standing.certificate, start.label, (minimum,), (evidence,), (record,))
