"""The second moment relaxation of (P), solved by a conic solver."""

import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.certificate import Certificate
from certsync.errors import SolverError
from certsync.sync.chordal import Clique, block_cost
from certsync.sync.duality import certify
from certsync.sync.moments import MomentProgram, block_size, certify_by_products, moment_program
from certsync.sync.problem import PhaseProblem, row_form
from certsync.sync.refine import refine
from certsync.sync.relaxation import (
    RANK_THRESHOLD,
    Options,
    Relaxation,
    principal_axes,
    roundings,
    unit_rows,
)
from certsync.sync.sdp import RefusedError, choose_solver, cliques_of, naming_the_time_limit
from certsync.sync.tolerance import scale

_SCS_STAGES = [{"eps_abs": 10.0**-digits, "eps_rel": 10.0**-digits} for digits in range(3, 11)]
# A step's work is the sum of this power of the blocks' sizes. Beyond its limit, none is begun.
_MOST_WORK = {"SCS": (3, 3e7), "CLARABEL": (6, 1e11), "MOSEK": (6, 1e12)}
_MOST_ENTRIES = 5e5
# Up to this work Clarabel takes about a second, and about a minute.
_QUICK_FOR_CLARABEL, _QUICK_FOR_CLARABEL_IF_SPARSE = 1e8, 1e10


@dataclass(frozen=True, eq=False, repr=False)
class SecondOrder(Relaxation):
    """The bound comes from `gram`, the matrix M on the `products` x_i x_j, listed by i and j.

    X holds the first moments. The `multipliers` are the point's own, whose bound serves if higher.
    """

    products: IntArray
    gram: sp.csr_array


def solve_second_order(
    problem: PhaseProblem,
    solver: str,
    time_limit: float,
    rng: np.random.Generator,
    tolerance: float | None,
    options: Options,
) -> SecondOrder:
    """`solve_sdp` at order 2. SCS is asked for one more digit until the verdict is clear."""
    cliques = cliques_of(problem, _cost)
    solver = _choose(problem, cliques, solver)
    from certsync.sync.conic import StandardForm, run_solver

    deadline = time.monotonic() + time_limit
    program = moment_program(problem, cliques, row_form(problem).analysis.order.astype(np.intp))
    if not len(program.target):  # the objective is a constant
        return _result(problem, program, 0 * program.cost, program.target, 0, rng, tolerance)
    posed, iterations, results = StandardForm.of(program), 0, list[SecondOrder]()
    for ours in _SCS_STAGES if solver == "SCS" else [{}]:
        try:
            with naming_the_time_limit(deadline, time_limit):
                count, finished = run_solver(posed.problem, solver, deadline, ours, options)
        except SolverError:
            if not results:
                raise
            break
        iterations += count
        w, multipliers = posed.stored.value, posed.multipliers
        results.append(
            found := _result(problem, program, w, multipliers, iterations, rng, tolerance)
        )
        if found.certificate.certified or found.loose or not finished:
            break
    return replace(min(results, key=lambda found: found.certificate.gap), iterations=iterations)


def certify_second_order(
    problem: PhaseProblem,
    x: ComplexArray,
    products: IntArray,
    gram: sp.csr_array,
    tolerance: float | None,
) -> Certificate:
    """The better of the verdicts by M and by the point's own multipliers.

    Those solve this relaxation too wherever the first is tight, and to more digits than a solver.
    """
    own = certify(problem, x, tolerance=tolerance)
    by_products = certify_by_products(problem, x, products, gram, tolerance)
    return min(own, by_products, key=lambda verdict: verdict.gap)


def _cost(members: int) -> float:
    return block_cost(block_size(members))


def _choose(problem: PhaseProblem, cliques: list[Clique], solver: str) -> str:
    """The solver to run. Raises RefusedError if the relaxation is too large for it.

    A sparse C may be too ill-conditioned for SCS, and a large block is too slow for Clarabel.
    """
    sizes = np.array([block_size(clique.size) for clique in cliques], dtype=float)
    quick = _QUICK_FOR_CLARABEL if len(cliques) == 1 else _QUICK_FOR_CLARABEL_IF_SPARSE
    solver = choose_solver(solver, "CLARABEL" if (sizes**6).sum() <= quick else "SCS")
    power, most = _MOST_WORK[solver]
    if (sizes**power).sum() > most or (sizes**2).sum() > _MOST_ENTRIES:
        raise RefusedError(
            f"the second relaxation is too large for {solver}: {problem.n} phasors, in cliques of "
            f"up to {max(clique.size for clique in cliques)}, need blocks of up to "
            f"{sizes.max():.0f} products. It suits cliques of up to about 12"
        )
    return solver


def _result(
    problem: PhaseProblem,
    program: MomentProgram,
    w: RealArray,
    multipliers: RealArray,
    iterations: int,
    rng: np.random.Generator,
    tolerance: float | None,
) -> SecondOrder:
    factor, value = program.moments(multipliers)
    axes, gram = principal_axes(problem, unit_rows(factor), RANK_THRESHOLD), program.gram(w)
    refined = (refine(problem, point).x for point in roundings(problem, axes, rng, keep=4))
    x = min(refined, key=problem.objective)
    certificate = certify_second_order(problem, x, program.products, gram, tolerance)
    if certificate.certified:  # the moments of x itself solve the relaxation, within the tolerance
        axes, value = x[:, None].copy(), certificate.objective
    value = min(value, certificate.objective)
    return SecondOrder(
        x,
        certificate,
        problem.multipliers(x),
        value,
        axes.shape[1],
        iterations,
        axes,
        program.products,
        gram,
        _scale=scale(problem, value),
    )
