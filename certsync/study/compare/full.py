"""The full problem in a comparison: our methods for it, and how a point is scored."""

from functools import partial
from typing import Any

import numpy as np

from certsync._arrays import Array, ComplexArray
from certsync.certificate import Certificate
from certsync.errors import InputError
from certsync.estimation.baselines import local
from certsync.estimation.baselines.problem import FullProblem
from certsync.estimation.baselines.sdp import FullRelaxation, expected_seconds, solve_full_sdp
from certsync.estimation.bounds.request import Request
from certsync.estimation.certify_state import certify_state
from certsync.estimation.estimate import estimate
from certsync.estimation.observability.determined import require_observable
from certsync.grid.simulation import simulate
from certsync.study.compare.methods import Catalog, ProblemKind, SolverOptions
from certsync.study.sweeps.cases import solved_case
from certsync.sync.metrics import grouped_rmse_degree

_DEFAULTS = (
    "estimate",
    "flat+gauss-newton",
    "spectral+newton",
    "flat+newton",
    "spectral+trust-region",
    "sdp",
    "sdp+newton",
)


def _catalog(options: SolverOptions) -> Catalog:
    limit = options.time_limit

    def sdp(problem: FullProblem) -> FullRelaxation:
        options.afford(lambda: expected_seconds(problem, options.solver))
        return solve_full_sdp(problem, options.solver, limit)

    def ours(problem: FullProblem) -> Any:
        network, meters = problem.network, problem.measurements
        return estimate(network, meters, tolerance=options.tolerance, **problem.ranges)

    return Catalog(
        starts={
            "spectral": local.spectral_start,
            "flat": local.flat_start,
            "random": partial(local.random_start, seed=options.seed),
            "sdp": sdp,
        },
        refiners={
            "newton": local.newton,
            "gauss-newton": partial(local.gauss_newton, time_limit=limit),
            "trust-region": partial(local.trust_region, time_limit=limit),
        },
        others={"estimate": ours},
    )


def _toy() -> FullProblem:
    network, truth = solved_case("case9")
    return FullProblem(network, simulate(network, truth, sigma_vm=0.004))


def _prepare(problem: FullProblem, truth: Array | None) -> None:
    if truth is not None and (truth.shape != (problem.n,) or truth.dtype.kind != "c"):
        raise InputError(f"the truth must be {problem.n} complex bus voltages")
    Request(**problem.ranges)  # refuses a senseless range once, and not for each method
    require_observable(problem.posed)


def _judge(
    problem: FullProblem, x: ComplexArray, result: Any, tolerance: float | None
) -> tuple[Certificate, str | None]:
    network, meters = problem.network, problem.measurements
    verdict = certify_state(network, meters, x, tolerance=tolerance, **problem.ranges)
    reasons: list[str] = list(verdict.warnings)
    if not reasons and verdict.better_exists:
        reasons = [f"a better state exists, at {verdict.best_certificate.objective:.8g}"]
    reasons = reasons or [verdict.certificate.reason or ""]
    if isinstance(result, FullRelaxation) and result.solved:
        reasons.insert(0, f"the relaxation is solved, at rank {result.rank}")
    clauses = (text[0].lower() + text[1:].removesuffix(".") for text in reasons if text)
    return verdict.certificate, "; ".join(clauses) or None


def _errors(problem: FullProblem, x: ComplexArray, truth: Array) -> dict[str, float]:
    network = problem.network
    live = network.bus_node >= 0
    x, truth, islands = x[live], truth[live], network.islands[network.bus_node[live]]
    return {
        "angle_rmse_degree": grouped_rmse_degree(x, truth, islands),
        "vm_rmse_pu": float(np.sqrt(np.mean((np.abs(x) - np.abs(truth)) ** 2))),
    }


FULL = ProblemKind(lambda _: _DEFAULTS, _catalog, _toy, _prepare, _judge, _errors, FullRelaxation)
