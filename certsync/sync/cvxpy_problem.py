"""The SDP relaxation of (P) as a cvxpy problem, for a user to change and to solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.errors import InputError, SolverError
from certsync.report.display import named
from certsync.sync.chordal import block_program, square_root
from certsync.sync.conic import StandardForm, textbook_form
from certsync.sync.problem import PhaseProblem, row_form
from certsync.sync.refine import refine
from certsync.sync.relaxation import Relaxation, rounded
from certsync.sync.sdp import posable_cliques
from certsync.sync.spectral import lowest_phases


@dataclass(frozen=True, eq=False)
class CvxpyRelaxation:
    """`problem` minimises tr(C*C X). Solve it, or another made of its objective and constraints."""

    problem: Any
    _phases: PhaseProblem = field(repr=False)
    _entries: Callable[[IntArray, IntArray], Any] = field(repr=False)
    # From the variable's value to a factor of X, and from the first constraint's multipliers to y
    _factor: Callable[[Any], ComplexArray] = field(repr=False)
    _multipliers: Callable[[RealArray], RealArray] = field(repr=False)

    def __repr__(self) -> str:
        return named(self, repr(self._phases), self.problem.status or "not solved yet")

    def entry(self, i: Any, j: Any) -> Any:
        """X[i, j], which stands for x_i conj(x_j), as a complex affine expression.

        With arrays of indices it is a vector of entries.
        """
        n = self._phases.n
        try:
            places = np.stack(np.broadcast_arrays(i, j))
        except ValueError:
            raise InputError("i and j must have one length") from None
        whole = places.dtype.kind in "iu" and places.ndim <= 2 and places.size > 0
        if not (whole and ((places >= 0) & (places < n)).all()):
            raise InputError(f"i and j must be whole numbers from 0 to {n - 1}, or lists of them")
        entries = self._entries(*places.reshape(2, -1))
        return entries if places.ndim == 2 else entries[0]

    def result(
        self, *, seed: int | np.random.Generator = 0, tolerance: float | None = None
    ) -> Relaxation:
        """What `solve_sdp` returns, from the last solve that these variables took part in.

        It describes (P), whatever was solved: X is made feasible and valued by C, and the bound is
        the one that `certify` makes of the multipliers of diag(X) = 1, which holds for any numbers.
        """
        (variable,), dual = self.problem.variables(), self.problem.constraints[0].dual_value
        if variable.value is None or not np.isfinite(variable.value).all():
            raise SolverError("there is no X: the problem was not solved, or has no solution")
        multipliers = np.zeros(self._phases.n)
        if dual is not None and np.isfinite(dual).all():
            multipliers = self._multipliers(-np.ravel(dual))
        # Another problem on the same variables keeps its count of iterations to itself.
        statistics = self.problem.solver_stats
        own = statistics is not None and self.problem.value == self.problem.objective.value
        iterations = int(statistics.num_iters or 0) if own else 0
        factor, rng = self._factor(variable.value), np.random.default_rng(seed)
        return rounded(self._phases, factor, multipliers, iterations, rng, tolerance)


def as_cvxpy(problem: PhaseProblem, *, scaled: bool = True) -> CvxpyRelaxation:
    """The SDP of `solve_sdp`, with `problem`, `entry(i, j)` and `result()`.

    The scaled blocks hold X only on a chordal extension of the pattern of C*C. The textbook form,
    with `scaled=False`, holds all of it. Raises SolverError at once if the SDP is too large.
    """
    check_arguments(as_cvxpy, locals())
    cliques = posable_cliques(problem, "cvxpy", scaled=scaled)
    if not scaled:
        posed, x = textbook_form(problem, unit=1.0)
        return CvxpyRelaxation(posed, problem, lambda i, j: x[i, j], square_root, lambda y: y)

    # `solve_sdp` finds its scale in rounds. For one solve, a local minimum tells the right margin.
    form = row_form(problem)
    margin = refine(problem, lowest_phases(problem)).objective / problem.n
    margin = max(margin, 1e-8 * float(np.median(form.main_diagonal())))
    program = block_program(form.with_diagonal(np.full(problem.n, margin)), cliques, in_units=True)
    shifted, stored = StandardForm.of(program, stacked=False)
    posed = cp.Problem(
        cp.Minimize(shifted.objective.expr - program.shift.sum()), shifted.constraints
    )

    def entries(i: IntArray, j: IntArray) -> Any:
        if not (held := program.holds(i, j)).all():
            raise InputError(
                f"X[{i[~held][0]}, {j[~held][0]}] is in none of the blocks, as C does not tie "
                "these phasors directly; `scaled=False` holds every entry"
            )
        rows = program.entries(i, j)
        return rows.real @ stored + 1j * (rows.imag @ stored)

    return CvxpyRelaxation(posed, problem, entries, program.complete, program.multipliers)
