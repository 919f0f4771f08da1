"""Starts and local methods for the full problem, each by itself. Points are bus voltages."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from certsync._arrays import ComplexArray
from certsync.estimation.baselines.problem import FullProblem
from certsync.estimation.problem.angles import phase_form
from certsync.estimation.problem.solution import node_state
from certsync.estimation.solve.minimum import MAX_ITERATIONS, find_minimum
from certsync.estimation.solve.model import FullModel, full_model
from certsync.estimation.solve.starts import first_starts, no_load_phases, nominal_magnitudes
from certsync.linalg.form import EPS
from certsync.sync.deadlines import Timed
from certsync.sync.descent import Refinement, Stop, minimize
from certsync.sync.sdp import RefusedError

_MULTIPLIER_UPDATES = 50


def spectral_start(problem: FullProblem) -> ComplexArray:
    posed = problem.posed
    phases = phase_form(posed.with_capped_weights, nominal_magnitudes(posed))
    for name, voltage in first_starts(posed, phases):
        if name == "spectral":
            return problem.network.to_buses(voltage)
    raise RefusedError("the spectral start needs P and Q metered in pairs")


def flat_start(problem: FullProblem) -> ComplexArray:
    """1 per unit at the reference angle, but for exact magnitudes and phase shifters."""
    network = problem.network
    return network.to_buses(problem.posed.hold(network.align(no_load_phases(network))))


def random_start(problem: FullProblem, seed: int = 0) -> ComplexArray:
    turn = np.exp(2j * np.pi * np.random.default_rng(seed).random(problem.network.n_nodes))
    return problem.network.to_buses(problem.posed.hold(turn))


def newton(problem: FullProblem, x: ComplexArray) -> Refinement:
    """The descent that `estimate` makes from each of its starts."""
    found = find_minimum(problem.posed, node_state(problem.network, x))
    stop = Stop.CONVERGED if found.converged else Stop.STALLED
    if not found.converged and len(found.history) > MAX_ITERATIONS:
        stop = Stop.ITERATION_LIMIT
    return Refinement(problem.network.to_buses(found.voltage), found.history, stop)


def gauss_newton(problem: FullProblem, x: ComplexArray, time_limit: float) -> Refinement:
    """The classical estimator: the normal equations, factored at every step, and a line search.

    Where they are singular to rounding, it goes on with the augmented system.
    """
    settings: dict[str, Any] = {"max_iterations": MAX_ITERATIONS, "newton": False, "reuse": False}

    def descend(model: FullModel, start: ComplexArray, seconds: float) -> Refinement:
        augmented = Timed(replace(model, use_augmented=True), seconds)
        run = minimize(Timed(model, seconds), start, **settings)
        if run.stop is not Stop.STALLED:
            return run
        rest = minimize(augmented, run.x, **settings)
        return replace(rest, history=run.history + rest.history[1:])

    return _constrained(descend, problem, x, time_limit)


def trust_region(problem: FullProblem, x: ComplexArray, time_limit: float) -> Refinement:
    from certsync.estimation.baselines.trust_region import descend_in_polar

    return _constrained(descend_in_polar, problem, x, time_limit)


def _constrained(
    descend: Callable[[FullModel, ComplexArray, float], Refinement],
    problem: FullProblem,
    x: ComplexArray,
    time_limit: float,
) -> Refinement:
    """Run a descent, within the textbook method of multipliers if some powers are exact."""
    posed, deadline = problem.posed, time.monotonic() + time_limit
    model = full_model(posed)
    run = descend(model, posed.hold(node_state(problem.network, x)), time_limit)
    history = [value + posed.objective_offset for value in run.history]
    previous = np.inf
    for updates in count():
        predicted = posed.predict(run.x)
        violation = posed.exact * posed.residual(predicted)
        error = np.abs(violation / posed.size(run.x)).max()
        if (
            not run.converged
            or error <= 16 * EPS
            or (error >= previous and posed.feasible(predicted))
        ):
            break
        if updates == _MULTIPLIER_UPDATES or time.monotonic() > deadline:
            run = replace(run, stop=Stop.ITERATION_LIMIT)
            break
        model, previous = replace(model, target=model.target - violation), error
        run = descend(model, run.x, deadline - time.monotonic())
        history.append(posed.objective(posed.predict(run.x)))
    return Refinement(problem.network.to_buses(run.x), tuple(history), run.stop)
