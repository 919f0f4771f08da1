"""The angle problem (P) in a comparison: our methods for it, and how a point is scored."""

from functools import partial
from typing import Any

import numpy as np

from certsync._arrays import Array, ComplexArray
from certsync.certificate import Certificate
from certsync.errors import InputError
from certsync.study.compare.methods import (
    Catalog,
    ProblemKind,
    Refiner,
    Solve,
    SolverOptions,
    part_of,
)
from certsync.study.compare.relaxations import solve_sdp
from certsync.sync.duality import certify
from certsync.sync.generate import random_problem
from certsync.sync.metrics import grouped_rmse_degree
from certsync.sync.newton import AngleModel
from certsync.sync.problem import PhaseProblem, gram_form
from certsync.sync.refine import METHODS as REFINERS
from certsync.sync.refine import refine
from certsync.sync.relaxation import Relaxation
from certsync.sync.sdp import expected_seconds
from certsync.sync.second_order import SecondOrder, certify_second_order
from certsync.sync.spectral import METHODS as SPECTRAL_STARTS
from certsync.sync.spectral import spectral_init

DEFAULTS = (
    "spectral",
    "spectral+gauss-newton",
    "spectral+newton",
    "spectral+trust-region",
    "flat+gauss-newton",
    "sdp",
    "staircase",
)
_SLOW = ("spectral+gauss-newton", "flat+gauss-newton", "sdp")


def _defaults(problem: PhaseProblem) -> tuple[str, ...]:
    of_a_grid = problem.constant is not None
    return DEFAULTS if of_a_grid else (*DEFAULTS, "leading", "normalized")


def _catalog(options: SolverOptions) -> Catalog:
    limit = options.time_limit
    settings: dict[str, Any] = {
        "time_limit": limit,
        "seed": options.seed,
        "tolerance": options.tolerance,
    }

    def sdp(problem: PhaseProblem) -> Relaxation:
        options.afford(lambda: expected_seconds(problem, options.solver))
        return solve_sdp(problem, options.solver, **settings)

    def staircase(problem: PhaseProblem, x: ComplexArray | None = None) -> Relaxation:
        from certsync.sync.staircase import solve_staircase

        return solve_staircase(problem, x, **settings)

    local: dict[str, Refiner] = {m: partial(refine, method=m, time_limit=limit) for m in REFINERS}
    starts: dict[str, Solve] = {m: partial(spectral_init, method=m) for m in SPECTRAL_STARTS}
    sdp2 = partial(solve_sdp, solver=options.solver, order=2, **settings)
    return Catalog(
        starts=starts | {"flat": _flat, "random": partial(_random, seed=options.seed), "sdp": sdp},
        refiners=local | {"staircase": staircase},
        others={"staircase": staircase, "sdp2": sdp2},
    )


def _toy() -> PhaseProblem:
    """A tiny problem that takes the staircase uphill."""
    return random_problem(5, 5.0, seed=56)[0]


def _prepare(problem: PhaseProblem, truth: Array | None) -> None:
    """Check the truth. Order and assemble C*C, which the methods share, so that none pays."""
    if truth is not None and truth.shape != (problem.n,):
        raise InputError(f"the truth must be {problem.n} phasors or angles")
    form = gram_form(problem)
    form.factor(form.rounding)
    if form.products_per_factor:  # LAPACK has a part in it, by kernels that the toy does not load
        model = AngleModel(form)
        model.cholesky(model.at(_flat(problem)), 0.5)


def _judge(
    problem: PhaseProblem, x: ComplexArray, result: Any, tolerance: float | None
) -> tuple[Certificate, str | None]:
    """The verdict, by the method's own dual solution if it has one, and why it is not a pass."""
    if isinstance(result, SecondOrder):
        verdict = certify_second_order(problem, x, result.products, result.gram, tolerance)
    else:
        multipliers = part_of(result, "multipliers")
        verdict = certify(problem, x, multipliers=multipliers, tolerance=tolerance)
    if not (isinstance(result, Relaxation) and result.solved):
        return verdict, None
    reason = f"the relaxation is solved, at rank {result.rank}; its optimum is below this point"
    if result.loose and not isinstance(result, SecondOrder):
        reason += "; on a small problem, --methods sdp2 (order=2) usually closes the gap"
    elif result.rounded_badly:
        reason += "; sdp+newton refines the point"
    return verdict, reason


def _errors(problem: PhaseProblem, x: ComplexArray, truth: Array) -> dict[str, float]:
    groups = gram_form(problem).analysis.components
    return {"angle_rmse_degree": grouped_rmse_degree(x, truth, groups)}


def _flat(problem: PhaseProblem) -> ComplexArray:
    return np.ones(problem.n, complex)


def _random(problem: PhaseProblem, seed: int) -> ComplexArray:
    # Not the stream of any small seed, from which `random_problem` may have drawn its signal.
    return np.exp(2j * np.pi * np.random.default_rng([seed, 1]).random(problem.n))


ANGLES = ProblemKind(_defaults, _catalog, _toy, _prepare, _judge, _errors, Relaxation, _SLOW)
