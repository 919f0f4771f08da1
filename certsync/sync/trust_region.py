"""Riemannian trust regions, by pymanopt's `TrustRegions`, with tests that ignore the weights."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import ComplexCircle
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers import TrustRegions

from certsync._arrays import Array, ComplexArray
from certsync.errors import InputError
from certsync.linalg.form import EPS
from certsync.sync.descent import Refinement, Stop
from certsync.sync.newton import AngleModel
from certsync.sync.problem import PhaseProblem, gram_form, project
from certsync.sync.relaxation import Options, checked_options

Operator = Callable[[Array], Array]

_MAX_INNER_ITERATIONS = 500
# The settings that pymanopt takes in `run`, and those that it takes in the constructor.
_OF_RUN = ("mininner", "maxinner", "Delta_bar", "Delta0")
_OF_OPTIMIZER = (
    *("miniter", "kappa", "theta", "rho_prime", "use_rand", "rho_regularization", "max_time"),
    *("max_iterations", "min_gradient_norm", "min_step_size", "max_cost_evaluations"),
    *("verbosity", "log_verbosity"),
)


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """Half the objective to second order at a point, and an approximate inverse of its Hessian."""

    gradient: Array
    hessian: Operator
    inverse: Operator


class Torus(ComplexCircle):
    def retraction(self, point: ComplexArray, tangent_vector: ComplexArray) -> ComplexArray:
        """The exponential map, which unlike normalising treats a common phase as no step at all."""
        return project(point * np.exp(1j * (point.conj() * tangent_vector).imag))


def trust_region(
    problem: PhaseProblem,
    x: ComplexArray,
    *,
    max_iterations: int,
    precondition: bool,
    seconds: float,
    options: Options = None,
) -> Refinement:
    """Descend on the torus from the unit phasors `x`, preconditioned by the Gauss-Newton matrix.

    A rejected step counts as an iteration, and repeats the objective in the history.
    """
    model, deadline = AngleModel(gram_form(problem)), time.monotonic() + seconds

    def descend_from(start: ComplexArray, iterations: int) -> Refinement:
        return descend(
            Torus(problem.n),
            problem.objective,
            lambda x: expand_on_torus(model, x),
            start,
            noise=model.noise,
            max_iterations=iterations,
            precondition=precondition,
            seconds=deadline - time.monotonic(),
            options=options,
        )

    run, rng = descend_from(x, max_iterations), np.random.default_rng(0)
    # Truncated CG finds negative curvature only along the gradient, and at a saddle there is none.
    # Almost any nudge leaves a saddle, and a minimum draws it back.
    while run.converged and run.iterations < max_iterations:
        if model.cholesky(model.at(run.x), 1.0) is not None:
            break
        nudged = model.move(run.x, 1e-2 * rng.standard_normal(problem.n))
        other = descend_from(nudged, max_iterations - run.iterations - 1)
        if not other.objective < (1 - 1e-9) * run.objective - model.noise:
            break
        rest = (min(value, run.objective) for value in other.history)
        run = replace(other, history=(*run.history, *rest))
    return run


def expand_on_torus(model: AngleModel, x: ComplexArray) -> QuadraticModel:
    """The gradient is S(x)x, and the Hessian is S(x) projected on the tangent space j x * R^n."""
    point, axis = model.at(x), 1j * x
    slack = model.form.with_diagonal(-(x.conj() * model.form.apply(x)).real)
    factorize = cache(lambda: model.cholesky(point, 0.0))

    def inverse(vector: ComplexArray) -> ComplexArray:
        if (factor := factorize()) is None:
            return vector * (EPS / model.form.rounding)
        return axis * factor.solve((axis.conj() * vector).real)

    return QuadraticModel(
        axis * point.gradient, lambda v: axis * (axis.conj() * slack.apply(v)).real, inverse
    )


def descend(
    manifold: Manifold,
    objective: Callable[[ComplexArray], float],
    expand: Callable[[ComplexArray], QuadraticModel],
    start: ComplexArray,
    *,
    noise: float,
    max_iterations: int,
    precondition: bool = True,
    accuracy: float = 1e-12,
    seconds: float = np.inf,
    options: Options = None,
) -> Refinement:
    """Minimise a sum of squares until the predicted decrease is `accuracy` times the objective.

    `noise` is the sum of squares of the rounding errors in the residuals. pymanopt's own tests on
    the gradient are absolute, so it is handed a zero gradient once this one is met, and its
    tolerances are reset at every accepted point. The user's `options` overrule all of that.
    """
    history, local, converged = [objective(start)], expand(start), False
    # A power of two keeps the cost above 1, where pymanopt's allowance for rounding is relative.
    unit = 2.0 ** np.floor(np.log2(max(noise, 1e-200)))
    given = _in_units(options, unit, precondition)
    # In the preconditioner's norm, the length of a step is the change that it makes to Cx.
    radius = 8 * np.sqrt(history[0] / unit) if precondition else manifold.typical_dist
    settings = {"theta": 0.0, "max_iterations": max_iterations, "max_time": seconds, "verbosity": 0}
    settings |= {"maxinner": _MAX_INNER_ITERATIONS, "Delta_bar": radius} | given
    of_run = {name: settings.pop(name) for name in _OF_RUN if name in settings}
    optimizer = TrustRegions(**settings)
    optimizer_gradient = np.zeros_like(local.gradient)

    def accept(value: float) -> None:
        nonlocal converged, optimizer_gradient
        history[-1] = value
        decrease = abs(float(np.vdot(local.gradient, local.inverse(local.gradient)).real))
        converged = decrease <= accuracy * value + noise
        optimizer_gradient = local.gradient * (0.0 if converged else 1 / unit)
        if not converged:
            optimizer.kappa = given.get("kappa", np.clip(np.sqrt(decrease / value), 1e-2, 0.1))
            regularization = 1e3 + 2 * np.sqrt(noise / value) / EPS
            optimizer.rho_regularization = given.get("rho_regularization", regularization)

    accept(history[0])
    if converged or not max_iterations:
        stop = Stop.CONVERGED if converged else Stop.ITERATION_LIMIT
        return Refinement(start, tuple(history), stop)

    proposed = history[0]
    numpy_function = pymanopt.function.numpy(manifold)

    @numpy_function
    def cost(x: ComplexArray) -> float:
        nonlocal proposed
        if x is not start:
            proposed = objective(x)
            history.append(history[-1])
        return proposed / (2 * unit)

    @numpy_function
    def gradient(x: ComplexArray) -> ComplexArray:  # called once at each accepted point
        nonlocal local
        if x is not start:
            local = expand(x)
            accept(proposed)
        return optimizer_gradient

    posed = pymanopt.Problem(
        manifold,
        cost,
        riemannian_gradient=gradient,
        riemannian_hessian=numpy_function(lambda _, vector: local.hessian(vector) / unit),
        preconditioner=(lambda _, vector: local.inverse(vector) * unit) if precondition else None,
    )
    with np.errstate(all="ignore"):
        result = optimizer.run(posed, initial_point=start, **of_run)
    converged = converged or result.gradient_norm < given.get("min_gradient_norm", 0.0)
    stop = Stop.CONVERGED if converged else Stop.ITERATION_LIMIT
    return Refinement(result.point, tuple(history), stop)


def _in_units(options: Options, unit: float, precondition: bool) -> dict[str, Any]:
    """Settings that are meant for the objective, for a cost of the objective / (2 unit)."""
    given = checked_options(options)
    length = 1 / np.sqrt(2 * unit) if precondition else 1.0
    factors = {"min_gradient_norm": 1 / (2 * unit), "Delta_bar": length, "Delta0": length}
    for name, value in given.items():
        if name not in _OF_RUN + _OF_OPTIMIZER:
            known = ", ".join(_OF_OPTIMIZER + _OF_RUN)
            raise InputError(f"pymanopt's TrustRegions has no option {name!r}; it has {known}")
        if not isinstance(value, Real):
            raise InputError(f"the option {name!r} must be a number, not {value!r:.60}")
    return given | {name: given[name] * factors[name] for name in given.keys() & factors}
