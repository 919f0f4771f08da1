"""The Riemannian staircase: the SDP relaxation solved as X = YY*, adding columns to Y as needed."""

import time
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate, check_tolerance, lowest_mode
from certsync.errors import InputError
from certsync.report.display import Summary
from certsync.report.phases import relaxation_repr, relaxation_summary
from certsync.sync.deadlines import check_time_limit
from certsync.sync.duality import certify, slack_form
from certsync.sync.newton import AngleModel
from certsync.sync.problem import PhaseProblem, gram_form, project
from certsync.sync.refine import refine
from certsync.sync.relaxation import (
    RANK_THRESHOLD,
    Options,
    Relaxation,
    principal_axes,
    roundings,
    unit_rows,
)
from certsync.sync.spectral import lowest_phases
from certsync.sync.spheres import LiftedModel, Spheres
from certsync.sync.tolerance import exact_fit, scale
from certsync.sync.trust_region import descend

_ACCURACY = 1e-5  # the relative duality gap at which the climb ends
_MAX_STEPS = 100
# A step is not run to convergence: a rank that is too low has long, curved valleys, which another
# column cuts across, and a column too many dies away by itself.
_STEP_ITERATIONS = 20
_LOOSE = (
    "The SDP is loose, so it cannot certify this point. On a small problem, "
    "solve_sdp(problem, order=2) usually can."
)


class StaircaseStatus(StrEnum):
    TIGHT = "tight"  # the start is certified
    IMPROVED = "improved"  # the start was not optimal; a better point is found and certified
    LOOSE = "loose"  # the SDP is solved, and its optimum is too low to certify the best point
    UNSETTLED = "unsettled"  # time ran out, or rounding is too coarse


@dataclass(frozen=True, eq=False)
class Staircase(Relaxation):
    """`status` says why the start was or was not certified; `x` is the best point found."""

    status: StaircaseStatus

    def __repr__(self) -> str:
        return relaxation_repr(self, f"status {self.status}")

    def summary(self) -> Summary:
        """The verdict on `x` in words, and how the staircase ended."""
        return Summary.of(relaxation_summary(self, [("status", str(self.status))]))


def solve_staircase(
    problem: PhaseProblem,
    x: ComplexArray | None = None,
    *,
    time_limit: float = 600.0,
    seed: int | np.random.Generator = 0,
    tolerance: float | None = None,
    options: Options = None,
) -> Staircase:
    """Solve the SDP relaxation from the unit phasors `x`, and so settle whether they are optimal.

    Without `x`, the start is the local minimum below the spectral start. `x` may also be an n x p
    factor Y of X, whose rows are scaled to length 1: the climb then begins at rank p, and the start
    is the phases of the leading eigenvector of X. The point returned is never worse than the start.

    `time_limit`, in seconds, is checked between iterations, and holds once more for refining the
    roundings; the bound is safe whenever it stops. `seed` is for the randomized rounding,
    `tolerance` is as in `certify`, and `options` are as for the trust region of `refine`.
    """
    check_arguments(solve_staircase, locals())
    check_time_limit(time_limit)
    check_tolerance(tolerance)
    deadline, rng = time.monotonic() + time_limit, np.random.default_rng(seed)
    judge = partial(certify, problem, tolerance=tolerance)
    if x is not None and np.ndim(x) == 2:
        factor = _checked_factor(problem, x)
        best, iterations = project(principal_axes(problem, factor)[:, 0]), 0
        start, given_factor = problem.objective(best), True
    else:
        first = lowest_phases(problem) if x is None else x
        local = refine(problem, first, "trust-region", time_limit=time_limit, options=options)
        best, iterations, factor = local.x, local.iterations, local.x[:, None]
        start, given_factor = local.objective if x is None else local.history[0], False

    if not (certificate := judge(best)).certified:
        factor, multipliers, climbed = _climb(
            problem, factor, certificate, deadline, options, descend_first=given_factor
        )
        axes, iterations = principal_axes(problem, factor, RANK_THRESHOLD), iterations + climbed
        drawn = roundings(problem, axes, rng, keep=4)
        rivals = [refine(problem, point, time_limit=time_limit / len(drawn)).x for point in drawn]
        best = min([best, *rivals], key=problem.objective)
        if not (certificate := judge(best)).certified:
            certificate = judge(best, multipliers=multipliers)
            value = min(problem.objective(factor), certificate.objective)
            rank, factor = axes.shape[1], principal_axes(problem, factor)
            found = Relaxation(
                best,
                certificate,
                multipliers,
                value,
                rank,
                iterations,
                factor,
                _scale=scale(problem, value),
            )
            return _with_status(found, start)
    # The point's own multipliers certify it, so xx* solves the SDP.
    found = Relaxation(
        best,
        certificate,
        problem.multipliers(best),
        certificate.objective,
        1,
        iterations,
        best[:, None].copy(),
    )
    return _with_status(found, start)


def _checked_factor(problem: PhaseProblem, factor: Any) -> ComplexArray:
    factor = np.asarray(factor)
    if len(factor) != problem.n or factor.dtype.kind not in "iufc":
        raise InputError(f"a factor must be numbers in {problem.n} rows, got shape {factor.shape}")
    largest = np.abs(factor).max(axis=1, keepdims=True, initial=0)
    if not ((largest > 0) & (largest < np.inf)).all():
        raise InputError("every row of a factor must be finite and not zero")
    return unit_rows((factor / largest).astype(complex))


def _with_status(found: Relaxation, start: float) -> Staircase:
    certificate, status = found.certificate, StaircaseStatus.UNSETTLED
    if certificate.certified:
        optimal = start - certificate.lower_bound <= certificate.tolerance
        status = StaircaseStatus.TIGHT if optimal else StaircaseStatus.IMPROVED
    elif found.loose:
        found = replace(found, certificate=replace(certificate, reason=_LOOSE))
        status = StaircaseStatus.LOOSE
    return Staircase(**vars(found), status=status)


def _climb(
    problem: PhaseProblem,
    factor: ComplexArray,
    verdict: Certificate,
    deadline: float,
    options: Options,
    *,
    descend_first: bool,
) -> tuple[ComplexArray, RealArray, int]:
    """Y, the best multipliers met, and the number of trust-region iterations.

    With `descend_first`, Y is not yet near a minimum at its rank, so the first step adds no column.
    """
    model, noise = LiftedModel(problem), AngleModel(gram_form(problem)).noise
    iterations = 0
    lower, multipliers, previous = -np.inf, np.zeros(problem.n), np.inf
    for step in range(_MAX_STEPS + 1):
        y, value = model.multipliers(factor), problem.objective(factor)
        # An estimate, to steer by. The bound that is reported comes from `certify`.
        curvature, direction, _ = lowest_mode(slack_form(problem, y))
        progress = value < previous or value + problem.n * curvature > lower
        if value + problem.n * curvature > lower:
            lower, multipliers = value + problem.n * curvature, y + curvature
        wanted = max(_ACCURACY * scale(problem, value), exact_fit(problem) / 2)
        if verdict.objective - value <= verdict.tolerance:  # the SDP may yet certify x
            wanted = min(wanted, verdict.tolerance / 2)
        accurate = value - max(lower, 0) <= wanted
        seconds = deadline - time.monotonic()
        if accurate or not progress or seconds <= 0 or step == _MAX_STEPS:
            break
        if step > 0 or not descend_first:
            previous = value * (1 - 1e-12)
            factor = _escape(problem, principal_axes(problem, factor, 1e-8), curvature, direction)
        descent = descend(
            Spheres(*factor.shape),
            problem.objective,
            model.expand,
            factor,
            noise=noise,
            max_iterations=_STEP_ITERATIONS,
            accuracy=1e-15,  # the bound's error is of first order in the gradient
            seconds=seconds,
            options=options,
        )
        factor, iterations = descent.x, iterations + descent.iterations
    return factor, multipliers, iterations


def _escape(
    problem: PhaseProblem, factor: ComplexArray, curvature: float, direction: ComplexArray
) -> ComplexArray:
    """Y with a new column along the slack's lowest eigenvector, if that lowers |CY|^2."""
    value = problem.objective(factor)
    for length in 0.5 ** np.arange(12) / np.abs(direction).max():
        lifted = unit_rows(np.column_stack([factor, length * direction]))
        if problem.objective(lifted) < value + curvature * length**2 / 4:
            return lifted
    return factor
