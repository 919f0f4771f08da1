"""The relaxation in cvxpy's terms, and the conic solvers behind it.

Only the multipliers of equalities are read. cvxpy gives them the opposite sign to ours.
"""

import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync.errors import SolverError
from certsync.sync.chordal import BlockProgram, Clique, square_root
from certsync.sync.problem import PhaseProblem, gram_form

_SCS_INTERRUPTED = -5


class Iterate(NamedTuple):
    """Where a solver ended. Nothing here is trusted: neither point need be feasible."""

    factor: ComplexArray
    multipliers: RealArray
    iterations: int
    finished: bool  # the solver did not stop at a limit


def solve_blocks(program: BlockProgram, solver: str, deadline: float, budget: int) -> Iterate:
    """Solve a block program, with at most `budget` iterations of SCS."""
    stored = cp.Variable(len(program.cost))
    linear = program.constraints @ stored == program.target
    cones = semidefinite_blocks(program.cliques, stored)
    posed = cp.Problem(cp.Minimize(program.cost @ stored), [linear, *cones])
    # The blocks are scaled already, and SCS's own equilibration would spoil that.
    options = {"normalize": False, "scale": 0.2, "max_iters": budget} if solver == "SCS" else {}
    iterations, finished = run_solver(posed, solver, deadline, options)
    multipliers = program.multipliers(-linear.dual_value)
    return Iterate(program.complete(stored.value), multipliers, iterations, finished)


def semidefinite_blocks(cliques: list[Clique], stored: Any) -> list[Any]:
    """The constraints that make each clique's block of the variable `stored` semidefinite.

    A Hermitian block A + jB is stored as the real matrix A + B. It is constrained through the real
    block [[A, -B], [B, A]], which every solver takes, and blocks of one size are constrained
    together, which keeps cvxpy quick.
    """
    sizes = np.array([clique.size for clique in cliques])
    offsets, cones = np.cumsum(sizes**2) - sizes**2, []
    half = sp.eye_array(stored.size, format="csr") / 2
    for size in np.unique(sizes):
        here = offsets[sizes == size, None, None] + np.arange(size**2).reshape(size, size)
        mirror = here.swapaxes(1, 2)
        first = half[np.block([[here, mirror], [here, here]]).ravel()]
        second = half[np.block([[mirror, here], [mirror, mirror]]).ravel()]
        sign = np.tile(np.kron([[1, -1], [-1, 1]], np.ones((size, size))).ravel(), len(here))
        flat = (first + sp.diags_array(sign) @ second) @ stored
        cones.append(cp.PSD(cp.reshape(flat, (len(here), 2 * size, 2 * size), order="C")))
    return cones


def solve_textbook(problem: PhaseProblem, solver: str, deadline: float) -> Iterate:
    """min tr(C*C X) for diag(X) = 1 and X >= 0, with the cost scaled to a mean diagonal of 1."""
    gram = gram_form(problem).to_sparse().toarray()
    scale = gram.trace().real / problem.n or 1.0
    x = cp.Variable(gram.shape, hermitian=True)
    diagonal = np.arange(problem.n)
    unit = cp.real(x[diagonal, diagonal]) == 1
    cost = cp.real(cp.sum(cp.multiply(gram.conj() / scale, x)))
    posed = cp.Problem(cp.Minimize(cost), [unit, x >> 0])
    # The optimum of a good fit is far below the cost's entries, by which SCS measures its errors.
    options = {"eps_abs": 1e-9, "eps_rel": 1e-9} if solver == "SCS" else {}
    iterations, finished = run_solver(posed, solver, deadline, options)
    multipliers = -scale * np.reshape(unit.dual_value, problem.n)
    return Iterate(square_root(np.asarray(x.value, complex)), multipliers, iterations, finished)


def run_solver(
    posed: Any, solver: str, deadline: float, options: dict[str, Any]
) -> tuple[int, bool]:
    """Solve, and return the iterations and whether the solver finished.

    Raises SolverError unless the point and the first constraint's multipliers are there. The steps
    of cvxpy's `solve` are taken one by one to pass by its warnings about accuracy, which the caller
    measures: a filter for them would be shared with every other thread.
    """
    try:
        data, chain, inverse = posed.get_problem_data(
            solver, canon_backend="SCIPY", solver_opts=_options(solver, deadline)
        )
        raw = chain.solve_via_data(posed, data, solver_opts=_options(solver, deadline) | options)
        if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt  # SCS catches Ctrl-C and calls it a failure
        if solver == "CLARABEL" and str(raw.status) == "NumericalError":
            # cvxpy would drop the last iterate, which gives a safe bound like any other.
            kept = ("x", "z", "obj_val", "iterations", "solve_time")
            raw = SimpleNamespace(status="MaxIterations", **{k: getattr(raw, k) for k in kept})
        solution = chain.invert(raw, inverse)
    except cp.SolverError:
        raise SolverError(f"{solver} ended without a solution") from None
    except BaseException as error:  # a panic in Clarabel's Rust is no Exception
        if not type(error).__module__.startswith(("mosek", "pyo3")):
            raise
        raise SolverError(f"{solver} failed: {error}") from None
    if solution.status in cp.settings.SOLUTION_PRESENT:
        values = *solution.primal_vars.values(), solution.dual_vars.get(posed.constraints[0].id)
        if all(value is not None and np.isfinite(value).all() for value in values):
            posed.unpack(solution)
            return int(solution.attr.get(cp.settings.NUM_ITERS) or 0), posed.status == cp.OPTIMAL
    raise SolverError(f"{solver} ended without a solution")


def _options(solver: str, deadline: float) -> dict[str, Any]:
    seconds = float(np.clip(deadline - time.monotonic(), 1e-9, 1e9))  # 0 would mean no limit
    if solver == "SCS":
        return {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": seconds}
    if solver == "CLARABEL":
        return {
            "time_limit": seconds,
            "chordal_decomposition_enable": False,
            # At the default of 1e-8, factoring the first step's equations can break down.
            "static_regularization_constant": 1e-6,
            "accept_unknown": True,
        }
    return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}, "accept_unknown": True}
