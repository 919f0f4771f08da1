"""Local refinement of a point of (P)."""

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.errors import InputError
from certsync.sync.deadlines import Timed, check_time_limit
from certsync.sync.descent import Refinement, minimize
from certsync.sync.newton import AngleModel, undamped_gauss_newton
from certsync.sync.problem import PhaseProblem, checked_point, gram_form
from certsync.sync.relaxation import Options

_UNDAMPED = ("undamped-gauss-newton", "undamped-phasor-gauss-newton")
METHODS = ("newton", "gauss-newton", *_UNDAMPED, "trust-region", "power")
_ITERATIONS = dict.fromkeys(_UNDAMPED, 20) | {"power": 10_000}


def refine(
    problem: PhaseProblem,
    x: ComplexArray,
    method: str = "newton",
    *,
    max_iterations: int | None = None,
    precondition: bool = True,
    time_limit: float = np.inf,
    options: Options = None,
) -> Refinement:
    """Descend from the unit phasors `x` to a local minimum. Only `certify` says if it is global.

    - "newton": the exact Hessian, with a line search.
    - "gauss-newton": the Gauss-Newton matrix, with a line search.
    - "undamped-gauss-newton": exactly `max_iterations` full steps, 20 by default, as in the paper.
    - "undamped-phasor-gauss-newton": the same, linearising Cx in place of the power mismatches.
      The paper does not say which it does; this one fails at lower noise.
    - "trust-region": pymanopt's Riemannian trust regions; `precondition` applies to it alone, and
      so do `options`, which are settings of `TrustRegions` and of its `run`.
    - "power": the generalized power method, for up to 10,000 steps by default.

    After `time_limit` seconds, all but the undamped methods stop at their current point.
    """
    check_arguments(refine, locals())
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if max_iterations is None:
        max_iterations = _ITERATIONS.get(method, 200)
    if max_iterations < 0:
        raise InputError("max_iterations must not be negative")
    if options and method != "trust-region":
        raise InputError(
            f"`options` are for pymanopt's trust-region; {method} is our own, with none"
        )
    check_time_limit(time_limit)
    x = checked_point(problem, x)
    if method == "power":
        from certsync.sync.power import power_method

        return power_method(problem, x, max_iterations=max_iterations, seconds=time_limit)
    if method == "trust-region":
        from certsync.sync.trust_region import trust_region

        return trust_region(
            problem,
            x,
            max_iterations=max_iterations,
            precondition=precondition,
            seconds=time_limit,
            options=options,
        )
    model = AngleModel(gram_form(problem), at_hubs=method != "undamped-phasor-gauss-newton")
    if method in _UNDAMPED:
        return undamped_gauss_newton(model, x, max_iterations)
    return minimize(
        Timed(model, time_limit), x, max_iterations=max_iterations, newton=method == "newton"
    )
