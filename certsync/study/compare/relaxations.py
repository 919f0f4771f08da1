"""One entry to the relaxations that a conic solver solves: of (P), and of the full problem."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from certsync._arguments import check_arguments
from certsync.certificate import check_tolerance
from certsync.errors import InputError
from certsync.estimation.baselines.problem import FullProblem, full_problem
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.sync.deadlines import check_time_limit
from certsync.sync.problem import PhaseProblem
from certsync.sync.relaxation import Options, Relaxation, checked_options
from certsync.sync.sdp import solve_first_order
from certsync.sync.second_order import solve_second_order

if TYPE_CHECKING:
    from certsync.estimation.baselines.sdp import FullRelaxation


@overload
def solve_sdp(
    problem: PhaseProblem,
    solver: str = ...,
    *,
    order: int = ...,
    scaled: bool = ...,
    time_limit: float = ...,
    seed: int | np.random.Generator = ...,
    tolerance: float | None = ...,
    options: Options = ...,
) -> Relaxation: ...
@overload
def solve_sdp(
    problem: tuple[Network, Measurements] | FullProblem,
    solver: str = ...,
    *,
    order: int = ...,
    scaled: bool = ...,
    time_limit: float = ...,
    seed: int | np.random.Generator = ...,
    tolerance: float | None = ...,
    options: Options = ...,
) -> "FullRelaxation": ...
def solve_sdp(
    problem: PhaseProblem | tuple[Network, Measurements] | FullProblem,
    solver: str = "auto",
    *,
    order: int = 1,
    scaled: bool = True,
    time_limit: float = 120.0,
    seed: int | np.random.Generator = 0,
    tolerance: float | None = None,
    options: Options = None,
) -> "Relaxation | FullRelaxation":
    """Solve min tr(C*C X) subject to diag(X) = 1 and X >= 0, round X, and certify the result.

    `solver` is "SCS", "CLARABEL", "MOSEK", or "auto", and `options` are settings for it, which
    overrule ours. By default the SDP is split into scaled blocks, for which "auto" is SCS.
    `scaled=False` poses the dense textbook form, for which it is MOSEK if that is licensed. No
    spectral or locally refined point is used, and the rounded point is not refined.

    `order=2` solves the second moment relaxation, which is tighter and far larger, and refines its
    rounded point. For a pair (network, measurements), the relaxation is that of the full problem.

    At `time_limit` seconds the solver stops after its current step: the bound is then still safe,
    and `solved` tells whether it is accurate. `seed` is for the randomized rounding, and
    `tolerance` is as in `certify`. Raises SolverError if the solver is unavailable or fails, or at
    once if the problem is too large.
    """
    check_arguments(solve_sdp, locals())
    check_time_limit(time_limit)
    check_tolerance(tolerance)
    options = checked_options(options)
    if order not in (1, 2):
        raise InputError(f"the order of the relaxation must be 1 or 2, got {order!r}")
    if order == 2 and not scaled:
        raise InputError(
            "`scaled=False` is the textbook form of order 1; order 2 has no other form"
        )
    if not isinstance(problem, PhaseProblem):
        if order == 2 or not scaled:
            raise InputError(
                "`order=2` and `scaled=False` need a PhaseProblem; see `angle_problem`"
            )
        return _solve_full(problem, solver, time_limit, tolerance, options)
    rng = np.random.default_rng(seed)
    if order == 2:
        return solve_second_order(problem, solver, time_limit, rng, tolerance, options)
    return solve_first_order(problem, solver, time_limit, rng, tolerance, options, scaled=scaled)


def _solve_full(
    pair: Any, solver: str, time_limit: float, tolerance: float | None, options: Options
) -> "FullRelaxation":
    from certsync.estimation.baselines.sdp import solve_full_sdp
    from certsync.estimation.certify_state import certify_state
    from certsync.estimation.observability.determined import require_observable

    problem = full_problem(pair)
    require_observable(problem.posed)
    found = solve_full_sdp(problem, solver, time_limit, options)
    verdict = certify_state(problem.network, problem.measurements, found.x, tolerance=tolerance)
    return replace(found, certificate=verdict.certificate)
