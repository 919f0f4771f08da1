"""Descent to a local minimum of the estimation problem, exact powers included."""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.estimation.model import FullModel, full_model
from certsync.estimation.problem import WlsProblem
from certsync.linalg.ball import group_sum
from certsync.linalg.form import HermitianForm
from certsync.sync.descent import Point, Refinement, minimize
from certsync.sync.newton import AngleModel
from certsync.sync.problem import project

MAX_ITERATIONS = 100
_MULTIPLIER_UPDATES = 12


@dataclass(frozen=True, eq=False)
class Solution:
    """Node voltages, h(v) at every slot, and the multipliers of the exact power slots."""

    voltage: ComplexArray
    predicted: RealArray
    objective: float
    feasible: bool
    multipliers: RealArray | None = None
    history: tuple[float, ...] = ()
    converged: bool = False

    def beats(self, other: "Solution") -> bool:
        """Feasibility first, then a lower objective; convergence settles a tie."""
        if self.feasible != other.feasible:
            return self.feasible
        if abs(self.objective - other.objective) <= 1e-9 * other.objective:
            return self.converged and not other.converged
        return self.objective < other.objective


def evaluate(problem: WlsProblem, voltage: ComplexArray) -> Solution:
    predicted = problem.predict(voltage)
    return Solution(voltage, predicted, problem.objective(predicted), problem.feasible(predicted))


def descend(
    problem: WlsProblem,
    start: ComplexArray,
    phases: HermitianForm | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Minimise from `start`. If the problem is (P), its C*C in `phases` allows cheaper steps."""
    start, history = problem.hold(start), ()
    if phases is not None and problem.is_phase_problem:
        angles = AngleModel(phases, regularize=False)
        run = minimize(angles, project(start), max_iterations=2 * max_iterations)
        start, history = problem.magnitude * run.x, run.history[:-1]
        if run.converged:
            return _solution(problem, start, run.history, converged=True)

    model, run = _minimize(full_model(problem), start, max_iterations, far=True)
    history += run.history
    if not problem.constrained.any():
        return _solution(problem, run.x, history, converged=run.converged)

    # The method of multipliers: shifting an exact slot's target by -y / weight adds y to its pull.
    for _ in range(_MULTIPLIER_UPDATES):
        if problem.feasible(problem.predict(run.x)):
            break
        shift = _multiplier_step(model, run.x)
        if shift is None:
            break
        model = replace(model, target=model.target - shift)
        model, run = _minimize(model, run.x, max_iterations, far=False)
        history += (problem.objective(problem.predict(run.x)) - problem.scatter,)
    solution = _solution(problem, run.x, history, converged=run.converged)
    pull = (model.root**2 * (solution.predicted - model.target))[: problem.n_powers]
    return replace(solution, multipliers=np.where(problem.constrained, pull, 0))


def _solution(
    problem: WlsProblem, voltage: ComplexArray, history: tuple[float, ...], *, converged: bool
) -> Solution:
    solution = evaluate(problem, voltage)
    if converged and not problem.layout.held.all():
        solution = _level(problem, solution)
    history = tuple(value + problem.scatter for value in history)
    return replace(solution, history=history, converged=converged and solution.feasible)


def _level(problem: WlsProblem, solution: Solution) -> Solution:
    """One Newton step on the common scale of each island that is free to take one.

    The certificate's gap is of first order in the slope along that direction, and of second order
    in all others.
    """
    analysis, rows, split = problem.layout.rows.analysis, problem.layout.rows, problem.n_powers
    island = analysis.components
    group = np.concatenate([np.repeat(island[rows.hub_column], 2), island])
    rate = solution.predicted.copy()
    rate[:split] *= 2  # powers go with the square of the scale
    weighted = problem.weight * rate
    slope, curvature, tied = (
        group_sum(terms, group, analysis.n_components)
        for terms in (
            weighted * (solution.predicted - problem.target),
            weighted * rate,
            problem.exact * np.abs(problem.target),
        )
    )
    step = np.divide(-slope, curvature, out=np.zeros(len(slope)), where=(curvature > 0) & (tied == 0))
    if not np.abs(step).max() < 1e-8:
        return solution
    return evaluate(problem, solution.voltage + step[island] * solution.voltage)


def _minimize(
    model: FullModel, start: ComplexArray, max_iterations: int, *, far: bool
) -> tuple[FullModel, Refinement]:
    """Newton by Cholesky, handing over to the augmented system if that stalls."""
    run = minimize(model, start, max_iterations=max_iterations, far=far)
    left = max_iterations - run.iterations
    if run.converged or model.careful or left <= 0:
        return model, run
    model = replace(model, careful=True)
    rest = minimize(model, run.x, max_iterations=left, far=far)
    return model, replace(rest, history=run.history + rest.history[1:])


def _multiplier_step(model: FullModel, voltage: ComplexArray) -> RealArray | None:
    """Newton's step on the multipliers, as a shift of the targets; None if there is none.

    Adding t to the exact slots' weighted residuals moves them by -J H^-1 J't. The penalty makes
    that operator nearly the identity, so a few conjugate gradient steps cancel the violation.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    problem, point = model.problem, model.at(voltage)
    solver = model.factor(point, 1.0) or model.factor(point, 0.0)
    if solver is None:
        return None
    jacobian, slots = model.jacobian(voltage), np.flatnonzero(problem.constrained)

    def spread(t: RealArray) -> RealArray:
        full = np.zeros(len(model.root))
        full[slots] = t
        return full

    def response(t: RealArray) -> RealArray:
        residual = spread(t)
        push = Point(voltage, 0.0, (jacobian.T @ residual).reshape(-1, 2), residual)
        # The small multiple of t keeps redundant or contradictory constraints from diverging.
        return 1e-8 * t - (jacobian @ solver(push).ravel())[slots]

    violation = (model.root * (problem.predict(voltage) - problem.target))[slots]
    operator = LinearOperator((len(slots),) * 2, response, dtype=float)
    t = cg(operator, violation, rtol=1e-7, maxiter=30)[0]
    if not np.linalg.norm(t) <= 1e6 * np.linalg.norm(violation):
        t = violation
    return spread(t / model.root[slots])
