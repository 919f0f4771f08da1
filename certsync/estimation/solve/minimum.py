"""Descent to a local minimum of the estimation problem, exact powers included."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.certificate import ONE_STANDARD_ERROR
from certsync.estimation.problem.solution import Solution, evaluate
from certsync.estimation.problem.wls import ALL, WlsProblem
from certsync.estimation.solve.feasibility import feasibility_cost, with_least_multipliers
from certsync.estimation.solve.model import FullModel, full_model
from certsync.linalg.form import EPS, HermitianForm
from certsync.sync.descent import Point, Refinement, minimize
from certsync.sync.newton import AngleModel
from certsync.sync.problem import project

MAX_ITERATIONS = 100
_MULTIPLIER_UPDATES = 12
_NEAR = 1e-8  # the longest step on the common scale that is taken unchecked
_MET = 1e-11  # a violation this small, against the size of its terms, may be all rounding


def settle(problem: WlsProblem, solution: Solution) -> Solution:
    """A solution stays feasible only if it would cost little to meet the exact powers exactly."""
    if not (solution.feasible and problem.has_constraints):
        return solution
    cost = feasibility_cost(problem, solution.voltage, solution.predicted)
    feasible = cost <= ONE_STANDARD_ERROR
    converged = solution.converged and feasible
    return replace(solution, feasible=feasible, converged=converged, feasibility_cost=cost)


def find_minimum(
    problem: WlsProblem,
    start: ComplexArray,
    phases: HermitianForm | None = None,
    max_iterations: int = MAX_ITERATIONS,
    adapt: Callable[[FullModel], FullModel] = lambda model: model,
) -> Solution:
    """Minimise from `start`. For (P), the capped C*C in `phases` allows cheaper steps.

    `adapt` may add terms to the model that is descended.
    """
    start = problem.hold(start)
    history: tuple[float, ...] = ()
    capped = problem.with_capped_weights
    if phases is not None and problem.is_phase_problem:
        angles = AngleModel(phases, regularize=False)
        run = minimize(angles, project(start), max_iterations=2 * max_iterations)
        start, history = problem.magnitude * run.x, run.history[:-1]
        if run.converged and capped is problem:
            return _solution(problem, start, run.history, converged=True)

    model, run = _minimize(adapt(full_model(capped)), start, max_iterations, far=True)
    history += run.history
    if capped is problem and not problem.has_constraints:
        return _solution(problem, run.x, history, converged=run.converged)
    solution = _enforce(problem, model, run, history, max_iterations)
    if solution.converged or capped is problem:
        return solution
    # Capped meters that check one another defeat the multipliers; from here Newton may cope.
    in_full = replace(problem, may_cap=False)
    rest = find_minimum(in_full, solution.voltage, None, max_iterations, adapt)
    return replace(rest, history=solution.history + rest.history[1:])


def _enforce(
    problem: WlsProblem,
    model: FullModel,
    run: Refinement,
    history: tuple[float, ...],
    max_iterations: int,
) -> Solution:
    """The method of multipliers, for the exact and the capped powers that `model` only penalises.

    Shifting a target by -y / penalty adds y to its multiplier. At the solution the residual is
    y / (weight - penalty): the weight taken off supplies y, and is infinite if exact.
    """
    quantities = np.flatnonzero(problem.constrained | problem.capped)
    sqrt_weight = model.sqrt_weight[quantities]
    size = problem.indexing.powers.row_size[quantities // 2] + 1e-100
    full_weight = np.where(problem.exact, np.inf, problem.weight)[quantities]
    compliance = sqrt_weight**2 / (full_weight - sqrt_weight**2)
    best, least, stalls = (model, run, history), np.inf, 0
    for _ in range(_MULTIPLIER_UPDATES):
        residual = (problem.predict(run.x) - problem.target)[quantities]
        violation = residual - compliance * (problem.target - model.target)[quantities]
        error = np.abs(violation / size).max()
        stalls = 0 if error < least / 2 else stalls + 1
        if error < least:
            best, least = (model, run, history), error
        patience = 1 if least > _MET else 0  # rounds that may fail to halve the violation
        if error <= 16 * EPS or stalls > patience or not run.converged:
            break
        shift = _multiplier_step(model, run.x, quantities, sqrt_weight * violation, compliance)
        if shift is None:
            break
        model = replace(model, target=model.target - shift)
        model, run = _minimize(model, run.x, max_iterations, far=False)
        history += (problem.objective(problem.predict(run.x)) - problem.objective_offset,)

    model, run, history = best
    settled = run.converged and (least <= _MET or not problem.capped.any())
    solution = _solution(problem, run.x, history, converged=settled)
    multipliers = np.zeros(len(problem.constrained))
    multipliers[quantities] = sqrt_weight**2 * (solution.predicted - model.target)[quantities]
    return with_least_multipliers(problem, replace(solution, multipliers=multipliers))


def _solution(
    problem: WlsProblem, voltage: ComplexArray, history: tuple[float, ...], *, converged: bool
) -> Solution:
    if converged:
        voltage = level(problem, voltage)
    history = tuple([value + problem.objective_offset for value in history])
    return settle(problem, evaluate(problem, voltage, history, converged))


def level(problem: WlsProblem, voltage: ComplexArray) -> ComplexArray:
    """One Newton step on the common scale, unless an exact reading fixes it.

    The certificate's gap is of first order in the slope along that direction, and of second order
    in all others.
    """
    degree = problem.indexing.degree
    if problem.has_exact and np.count_nonzero((degree * problem.target)[problem.exact]):
        return voltage
    predicted = problem.predict(voltage)
    rate = degree * predicted
    weighted = problem.weight * rate
    slope = problem.dot(weighted, problem.residual(predicted), ALL)
    curvature = problem.dot(weighted, rate, ALL)
    if isinstance(slope, float):
        return voltage - slope / curvature * voltage if abs(slope) < _NEAR * curvature else voltage
    step = np.where(np.abs(slope) < _NEAR * curvature, slope / curvature, 0)  # per snapshot
    return voltage - step.repeat(len(voltage) // len(step)) * voltage


def _minimize(
    model: FullModel, start: ComplexArray, max_iterations: int, *, far: bool
) -> tuple[FullModel, Refinement]:
    """Newton by Cholesky, handing over to the augmented system if that stalls."""
    run = minimize(model, start, max_iterations=max_iterations, far=far, clip=True)
    left = max_iterations - run.iterations
    if run.converged or model.use_augmented or left <= 0:
        return model, run
    model = replace(model, use_augmented=True)
    rest = minimize(model, run.x, max_iterations=left, far=far, clip=True)
    return model, replace(rest, history=run.history + rest.history[1:])


def _multiplier_step(
    model: FullModel,
    voltage: ComplexArray,
    quantities: IntArray,
    violation: RealArray,
    compliance: RealArray,
) -> RealArray | None:
    """Newton's step on the multipliers, as a shift of the targets; None if there is none.

    Adding t to these quantities' weighted residuals moves them by -J H^-1 J't. The penalty makes
    that operator nearly the identity, so a few conjugate gradient steps cancel the violation.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    point = model.at(voltage)
    solver = model.factor(point, 1.0) or model.factor(point, 0.0)
    if solver is None:
        return None
    powers, at = model.problem.indexing.powers, model.problem.indexing.of_powers
    multiply = partial(powers.rows.multiply_blocks, powers.blocks(voltage, model.sqrt_weight[at]))

    def spread(t: RealArray) -> RealArray:
        full = np.zeros(len(model.sqrt_weight))
        full[quantities] = t
        return full

    def response(t: RealArray) -> RealArray:
        residual = spread(t)
        push = Point(voltage, 0.0, multiply(residual[at].reshape(-1, 2), transposed=True), residual)
        moved = multiply(solver(push), transposed=False).ravel()
        # The small multiple of t keeps redundant or contradictory constraints from diverging.
        return (compliance + 1e-8) * t - moved[quantities]

    operator = LinearOperator((len(quantities),) * 2, response, dtype=float)
    t = cg(operator, violation, rtol=1e-7, maxiter=30)[0]
    if not np.linalg.norm(t) <= 1e6 * np.linalg.norm(violation):
        t = violation
    return spread(t / model.sqrt_weight[quantities])
