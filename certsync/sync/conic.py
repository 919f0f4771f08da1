"""The relaxation in cvxpy's terms, and the conic solvers behind it.

Only the multipliers of equalities are read. cvxpy gives them the opposite sign to ours.
"""

import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.errors import InputError, SolverError
from certsync.sync.chordal import BlockProgram, square_root
from certsync.sync.moments import MomentProgram
from certsync.sync.problem import PhaseProblem, gram_form
from certsync.sync.relaxation import Options

_SCS_INTERRUPTED = -5


class Iterate(NamedTuple):
    """Where a solver ended. Nothing here is trusted: neither point need be feasible."""

    factor: ComplexArray
    multipliers: RealArray
    iterations: int
    finished: bool  # the solver did not stop at a limit


class StandardForm(NamedTuple):
    """Minimise cost . w such that constraints @ w = target, in semidefinite blocks."""

    problem: Any
    stored: Any  # the variable w

    @staticmethod
    def of(program: BlockProgram | MomentProgram, *, stacked: bool = True) -> "StandardForm":
        stored = cp.Variable(len(program.cost))
        linear = program.constraints @ stored == program.target
        cones = semidefinite_blocks(program.sizes, stored, stacked=stacked)
        objective = cp.Minimize(program.cost @ stored)
        return StandardForm(cp.Problem(objective, [linear, *cones]), stored)

    @property
    def multipliers(self) -> RealArray:
        return -np.ravel(self.problem.constraints[0].dual_value)


def solve_blocks(
    program: BlockProgram, solver: str, deadline: float, budget: int, options: Options = None
) -> Iterate:
    """Solve a block program, with at most `budget` iterations of SCS."""
    posed = StandardForm.of(program)
    # The blocks are scaled already, and SCS's own equilibration would spoil that.
    ours = {"normalize": False, "scale": 0.2, "max_iters": budget} if solver == "SCS" else {}
    iterations, finished = run_solver(posed.problem, solver, deadline, ours, options)
    multipliers = program.multipliers(posed.multipliers)
    return Iterate(program.complete(posed.stored.value), multipliers, iterations, finished)


def semidefinite_blocks(sizes: IntArray, stored: Any, *, stacked: bool = True) -> list[Any]:
    """The constraints that make each block of the variable `stored` semidefinite.

    A Hermitian block A + jB is stored as the real matrix A + B. It is constrained through the real
    block [[A, -B], [B, A]], which every solver takes, and blocks of one size are `stacked` in one
    constraint. That keeps cvxpy quick, but it warns of the third dimension unless told a backend.
    """
    offsets, cones = np.cumsum(sizes**2) - sizes**2, []
    half = sp.eye_array(stored.size, format="csr") / 2
    group = sizes if stacked else np.arange(len(sizes))
    for label, one in zip(*np.unique(group, return_index=True), strict=True):
        size = sizes[one]
        here = offsets[group == label, None, None] + np.arange(size**2).reshape(size, size)
        mirror = here.swapaxes(1, 2)
        first = half[np.block([[here, mirror], [here, here]]).ravel()]
        second = half[np.block([[mirror, here], [mirror, mirror]]).ravel()]
        sign = np.tile(np.kron([[1, -1], [-1, 1]], np.ones((size, size))).ravel(), len(here))
        flat = (first + sp.diags_array(sign) @ second) @ stored
        shape = (len(here), 2 * size, 2 * size) if stacked else (2 * size, 2 * size)
        cones.append(cp.PSD(cp.reshape(flat, shape, order="C")))
    return cones


def textbook_form(problem: PhaseProblem, unit: float) -> tuple[Any, Any]:
    """min tr(C*C X) / unit subject to diag(X) = 1 and X >= 0, and its variable X."""
    gram = gram_form(problem).to_sparse().toarray()
    x, diagonal = cp.Variable(gram.shape, hermitian=True), np.arange(problem.n)
    cost = cp.real(cp.sum(cp.multiply(gram.conj() / unit, x)))
    return cp.Problem(cp.Minimize(cost), [cp.real(x[diagonal, diagonal]) == 1, x >> 0]), x


def solve_textbook(
    problem: PhaseProblem, solver: str, deadline: float, options: Options = None
) -> Iterate:
    """Solve the textbook form, with its cost scaled to a mean diagonal of 1."""
    unit = float(gram_form(problem).main_diagonal().mean()) or 1.0
    posed, x = textbook_form(problem, unit)
    # The optimum of a good fit is far below the cost's entries, by which SCS measures its errors.
    ours = {"eps_abs": 1e-9, "eps_rel": 1e-9} if solver == "SCS" else {}
    iterations, finished = run_solver(posed, solver, deadline, ours, options)
    multipliers = -unit * np.ravel(posed.constraints[0].dual_value)
    return Iterate(square_root(np.asarray(x.value, complex)), multipliers, iterations, finished)


def run_solver(
    posed: Any, solver: str, deadline: float, ours: dict[str, Any], options: Options = None
) -> tuple[int, bool]:
    """Solve, and return the iterations and whether the solver finished.

    The user's `options` overrule `ours`. SCS goes on from its last solution of the same problem.
    Raises SolverError unless the point and the first constraint's multipliers are there. The steps
    of cvxpy's `solve` are taken one by one to pass by its warnings about accuracy, which the caller
    measures: a filter for them would be shared with every other thread.
    """
    try:
        data, chain, inverse = posed.get_problem_data(
            solver, canon_backend="SCIPY", solver_opts=_options(solver, deadline)
        )
        settings = _options(solver, deadline) | ours | dict(options or {})
        verbose = bool(settings.pop("verbose", False))
        raw = chain.solve_via_data(posed, data, solver == "SCS", verbose, settings)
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
        if options and isinstance(error, TypeError | ValueError | OverflowError):
            given, why = ", ".join(map(str, options)), str(error).strip()  # it may name none
            raise InputError(f"{solver} does not take these options ({given}): {why}") from None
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
