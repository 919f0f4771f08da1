"""The standard semidefinite relaxation of weighted least squares, on chordal blocks.

With X in place of vv*, a power meter's term is the square of an affine function. A magnitude
meter's term (sqrt(l) - z)^2 / s^2 is convex in l = |.|^2, which is linear in X. It is written as
the least c with l = z^2 + 2 z s e + s^2 c and c >= e^2, where nothing large cancels.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import RELATIVE_TOLERANCE, Certificate
from certsync.estimation.baselines.lifting import Lifting, lift
from certsync.estimation.baselines.problem import FullProblem
from certsync.grid.network import Network
from certsync.linalg.eigen import definite_factor
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rows import lay_out
from certsync.report.display import Summary
from certsync.report.phases import relaxation_repr, relaxation_summary
from certsync.report.verdict import magnitude_range
from certsync.sync.chordal import Blocks, Clique, clique_tree, scaled_blocks
from certsync.sync.relaxation import RANK_THRESHOLD, Options, eigenvectors
from certsync.sync.sdp import RefusedError, check_posing, choose_solver, posing

# Work is the sum of the fourth powers of the blocks' sizes. The rate is Clarabel's on one core.
_MOST_WORK, _SECONDS_PER_WORK = 2.5e7, 2.5e-5
# With less regularization Clarabel breaks down early, and with more it stalls below the optimum.
_OPTIONS: dict[str, dict[str, Any]] = {"CLARABEL": {"static_regularization_constant": 1e-7}}


@dataclass(frozen=True, eq=False)
class FullRelaxation:
    """A solution X = YY* of the relaxation, whose `factor` Y has a row per node.

    `x` is its leading eigenvector, as bus voltages, with the exact magnitudes restored.
    `multipliers` has an entry per meter, then two per node without a bus, and `slack` is their
    matrix S. No state costs less than `lower_bound`, unless `vm_range` names the magnitudes that it
    assumes. `relaxed_objective` is the value of X, which meets the exact meters only as well as
    the solver did. `solve_sdp` adds the `certificate` that `certify_state` gives `x`.
    """

    x: ComplexArray
    factor: ComplexArray
    rank: int
    multipliers: RealArray
    slack: sp.csr_array
    lower_bound: float
    vm_range: tuple[float, float] | None
    relaxed_objective: float
    iterations: int
    certificate: Certificate | None = None

    def __repr__(self) -> str:
        return relaxation_repr(self)

    def summary(self) -> Summary:
        """The verdict on `x` in words, and the relaxation's own value and bound."""
        scope = f", for {magnitude_range(self.vm_range)}" if self.vm_range else ""
        bound = "SDP's bound", f"{self.lower_bound:.8g}{scope}"
        return Summary.of(relaxation_summary(self, [bound]))

    @property
    def solved(self) -> bool:
        """Whether the value and the bound agree to 1e-4, of the value or of one squared sigma."""
        value = self.relaxed_objective
        return abs(value - self.lower_bound) <= RELATIVE_TOLERANCE * max(value, 1)


def solve_full_sdp(
    problem: FullProblem, solver: str = "auto", time_limit: float = 120.0, options: Options = None
) -> FullRelaxation:
    """Solve the relaxation from no start. "auto" is Clarabel, as SCS is slow to get accurate."""
    network = problem.network
    solver, lifting, scale, cliques = _plan(problem, solver)
    check_posing(cliques, solver, time_limit)
    blocks, _ = scaled_blocks(definite_factor(scale)[1], cliques)
    stored, multipliers, iterations = _solve(lifting, blocks, solver, time_limit, options)
    factor = eigenvectors(network.islands, blocks.complete(stored), EPS**2)
    leading = factor[:, 0]
    bound = lifting.lower_bound(multipliers, leading)
    return FullRelaxation(
        x=network.to_buses(network.align(lifting.hold(leading))),
        factor=factor,
        rank=eigenvectors(network.islands, factor, RANK_THRESHOLD).shape[1],
        multipliers=bound.multipliers,
        slack=lifting.slack(bound.multipliers).form.to_sparse(),
        lower_bound=bound.value,
        vm_range=bound.vm_range,
        relaxed_objective=lifting.objective(factor),
        iterations=iterations,
    )


def expected_seconds(problem: FullProblem, solver: str) -> float:
    """Roughly how long `solve_full_sdp` takes. Raises RefusedError where that would."""
    solver, _, _, cliques = _plan(problem, solver)
    return _SECONDS_PER_WORK * sum(clique.size**4 for clique in cliques) + posing(cliques, solver)


def _plan(problem: FullProblem, solver: str) -> tuple[str, Lifting, HermitianForm, list[Clique]]:
    solver = choose_solver(solver, quickest="CLARABEL")
    lifting = lift(problem.network, problem.measurements)
    scale = _scale(problem.network, lifting)
    cliques = clique_tree(scale.analysis, lambda size: size**3)
    if sum(clique.size**4 for clique in cliques) > _MOST_WORK:
        raise RefusedError(
            f"the SDP is too large for {solver} ({problem.network.n_nodes} nodes, in blocks of up "
            f"to {max(clique.size for clique in cliques)})"
        )
    return solver, lifting, scale, cliques


def _scale(network: Network, lifting: Lifting) -> HermitianForm:
    """A form to scale the blocks by, whose pattern holds every entry of X that a meter reads.

    It is the sum of |current|^2 / |admittance| over the branches, plus the mean of |v|^2.
    """
    live = np.flatnonzero(network.in_service)
    currents = np.flatnonzero(lifting.modulus & ~lifting.on_voltage)
    matrix = sp.vstack([network.yf[live], lifting.matrix[currents]], format="csr")
    rows = lay_out(matrix, np.append(network.from_node[live], lifting.node[currents]))
    data = matrix.data[rows.source]
    size = np.bincount(rows.row, np.abs(data), rows.count) / 2
    weights = np.divide(1, size, out=np.zeros(rows.count), where=size > 0)
    return HermitianForm(rows, data, weights, 1 / np.bincount(network.islands)[network.islands])


def _solve(
    lifting: Lifting, blocks: Blocks, solver: str, time_limit: float, options: Options
) -> tuple[RealArray, RealArray, int]:
    """The stored blocks, each meter's multiplier, and the iterations. None of it is trusted."""
    import cvxpy as cp

    from certsync.sync.conic import run_solver, semidefinite_blocks

    deadline = time.monotonic() + time_limit
    terms, i, j = lifting.terms()
    z, s, modulus = lifting.value, lifting.sigma, lifting.modulus
    stored, by_sigma = cp.Variable(blocks.offsets[-1]), sp.diags_array(s, format="csc")
    reading, cost = sp.csr_array((terms @ blocks.entries(i, j)).real) @ stored, cp.Constant(0)
    constraints = semidefinite_blocks(blocks.sizes, stored)
    if (agreements := blocks.agreements()).shape[0]:
        constraints.append(agreements @ stored == 0)
    if len(at := np.flatnonzero(~modulus & (s > 0))):
        residual = cp.Variable(len(at))
        reading, cost = reading - by_sigma[:, at] @ residual, cp.sum_squares(residual)
    if len(at := np.flatnonzero(modulus & (s > 0))):
        e, c = cp.Variable(len(at)), cp.Variable(len(at))
        reading -= by_sigma[:, at] @ (cp.multiply(2 * z[at], e) + cp.multiply(s[at], c))
        cost += cp.sum(c)
        constraints.append(cp.square(e) <= c)
    met = reading == np.where(modulus, z * z, z)
    posed = cp.Problem(cp.Minimize(cost), [met, *constraints])
    iterations, _ = run_solver(posed, solver, deadline, _OPTIONS.get(solver, {}), options)
    return stored.value, np.reshape(met.dual_value, len(z)), iterations
