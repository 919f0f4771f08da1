"""How far a state is from meeting the exact powers, and what it would cost to get there.

A small residual is not enough. Where a constraint's gradient vanishes, or across a very short
branch, the nearest state that really meets it can fit the other meters quite differently.
"""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import SolverError
from certsync.estimation.problem.exact_meters import allowed_miss
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg.cholesky import Factor, cholesky
from certsync.linalg.form import EPS
from certsync.linalg.rows import Rows, lay_out_terms

# The square of the least singular value that counts, for constraints scaled to size 1. Below it a
# constraint is redundant, or so near a tangency that the distance to that point is the step.
_DAMPING = 1e-14
_LONGEST_STEP = 1e-6
_DIFFERENCE = 1e-5
_WORTH_LOWERING = 0.01  # of the tolerance: a lesser charge for the multipliers is left as it is


def feasibility_cost(problem: WlsProblem, voltage: ComplexArray, predicted: RealArray) -> float:
    """By how much the objective may change in cancelling the residuals and their rounding."""
    if not problem.has_constraints:
        return 0.0
    size, residual = problem.size(voltage), problem.residual(predicted)
    miss = (residual / size)[problem.indexing.of_powers]
    signs = np.where(miss == 0, np.sin(np.arange(len(miss)) ** 2), miss)
    # At a tangency Newton's step goes half the way.
    exact = _Linearized.of(problem, voltage, np.where(problem.held_steps, 0.0, 1.0))
    step = 2 * exact.cancel(miss + np.copysign(4 * EPS, signs))
    if not (length := np.abs(step).max()) <= _LONGEST_STEP:
        return np.inf
    # The step is too short to show in rounded predictions, so it is magnified and taken both ways.
    scale = _DIFFERENCE / (length or 1.0)
    factor = np.exp(scale * step.view(np.complex128)[:, 0])
    ahead, behind = (problem.residual(problem.predict(voltage * f)) for f in (factor, 1 / factor))
    change = (ahead - behind) / (2 * scale)
    beyond_rounding = np.maximum(np.abs(change) - 32 * EPS * size, 0)
    cost = 2 * abs((problem.weight * residual) @ change) + problem.weight @ beyond_rounding**2
    # The problem takes a noisy meter of an exact quantity to be constant, but it reads the miss.
    missed = np.where(problem.exact, np.maximum(np.abs(residual) - 32 * EPS * size, 0), 0)
    return float(cost + problem.meter_weight @ missed[problem.indexing.quantity_index] ** 2)


def with_least_multipliers(problem: WlsProblem, solution: Solution) -> Solution:
    """The same solution, less any part of its multipliers that exerts no force.

    Redundant exact powers have many sets of multipliers, and the method of multipliers drifts among
    them where the readings disagree. A bound pays for their size.
    """
    if solution.multipliers is None or not (solution.feasible and problem.has_constraints):
        return solution
    voltage, at = solution.voltage, problem.indexing.of_powers
    miss = allowed_miss(problem, voltage)[at]
    charge = 2 * np.abs(solution.multipliers) @ miss
    if charge <= _WORTH_LOWERING * problem.tolerance(solution.objective, 0.0, None):
        return solution
    size = problem.size(voltage)[at]
    exact = _Linearized.of(problem, voltage, np.where(problem.held_steps, 0.0, 1.0))
    given, least = solution.multipliers * size * problem.constrained, np.zeros(len(size))
    force = exact.force(given)
    for _ in range(3):  # the later rounds undo the damping
        least += exact.solve(exact.change(force - exact.force(least)))
    same_force = np.abs(force - exact.force(least)).max() <= 1e-12 * np.abs(given).max()
    multipliers = np.where(problem.constrained, least / size, solution.multipliers)
    if same_force and 2 * np.abs(multipliers) @ miss < charge / 2:
        return replace(solution, multipliers=multipliers)
    return solution


def distance(a: ComplexArray, b: ComplexArray) -> RealArray:
    """Per entry, by how much the magnitudes and the angles differ."""
    return np.abs(np.column_stack([np.abs(a) - np.abs(b), np.angle(a / b)]))


def nearest_feasible(
    problem: WlsProblem, voltage: ComplexArray, slack: RealArray
) -> ComplexArray | None:
    """A state that meets every exact meter, if one is found within `slack` of these voltages.

    `slack` has a row per node: the most that its magnitude and its angle may move. Where redundant
    meters disagree, that may be too little to better a state that already counts as meeting them.
    """
    start = problem.hold(voltage)
    if (distance(start, voltage) > slack).any():
        return None
    if not problem.has_constraints:
        return start
    states = _meet_exact_powers(problem, start, slack), start
    return next((v for v in states if v is not None and problem.feasible(problem.predict(v))), None)


def _meet_exact_powers(
    problem: WlsProblem, start: ComplexArray, slack: RealArray
) -> ComplexArray | None:
    """Newton's steps, counted in units of the slack, so that the box to stay in is a cube."""
    state, u = start, np.abs(start)
    unit = slack / np.column_stack([u, np.ones(len(u))]) * ~problem.held_steps
    longest, step = unit.max() or 1.0, np.zeros(unit.shape)
    for _ in range(6):
        miss = problem.residual(problem.predict(state)) / problem.size(state)
        miss = miss[problem.indexing.of_powers] * problem.constrained
        if np.abs(miss).max() <= 16 * EPS:
            break
        exact = _Linearized.of(problem, state, unit / longest)
        wanted = exact.change(step) - miss / longest
        for _ in range(200):  # alternate between the cube and the linearised constraints
            step = np.clip(step, -0.95, 0.95)
            step += exact.cancel(exact.change(step) - wanted)
            if np.abs(step).max() <= 1:
                break
        else:
            return None
        state = start * np.exp((unit * step).view(np.complex128)[:, 0])
    return state


@dataclass(frozen=True, eq=False)
class _Linearized:
    """The Jacobian J of the exact powers over their sizes, with zero rows for the other powers."""

    rows: Rows
    blocks: RealArray
    sites: IntArray  # those with an exact power
    factor: Factor  # of JJ' on them

    @classmethod
    def of(cls, problem: WlsProblem, voltage: ComplexArray, scale: RealArray) -> "_Linearized":
        """For steps in units of `scale`, which has a row per node."""
        powers, exact = problem.indexing.powers, problem.constrained
        rows = powers.rows
        sites, entries, transposed = problem.indexing.remember_for_pattern(
            ("exact rows", exact.tobytes()), lambda: _transpose(rows, exact)
        )
        blocks = powers.blocks(voltage, exact / (powers.size(voltage) + 1e-100))
        blocks *= np.tile(scale, 2).take(rows.column, axis=0)
        gram = np.zeros((transposed.analysis.size, 4))
        transposed.add_block_gram(blocks[entries].take([0, 2, 1, 3], axis=1), gram)
        # Each row is damped against the longest step that it could feel.
        reach = np.maximum.reduceat(np.maximum(*scale.T).take(rows.column), rows.start[:-1])[sites]
        damping = np.where(
            exact.reshape(-1, 2)[sites], _DAMPING * reach[:, None] ** 2 + 1e-200, np.inf
        )
        for boost in 16.0 ** np.arange(40):  # rounding may outweigh it among redundant rows
            if (factor := cholesky(transposed.analysis, gram, boost * damping)) is not None:
                return cls(rows, blocks, sites, factor)
        raise SolverError("the exact powers cannot be linearised at this state")

    def change(self, step: RealArray) -> RealArray:
        return self.rows.multiply_blocks(self.blocks, step, transposed=False).ravel()

    def force(self, multipliers: RealArray) -> RealArray:
        """J' times these multipliers."""
        return self.rows.multiply_blocks(self.blocks, multipliers.reshape(-1, 2), transposed=True)

    def solve(self, residual: RealArray) -> RealArray:
        """The multipliers whose force, taken as a step, changes the exact powers by this much."""
        multipliers = np.zeros((self.rows.count, 2))
        multipliers[self.sites] = self.factor.solve(residual.reshape(-1, 2)[self.sites])
        return multipliers.ravel()

    def cancel(self, residual: RealArray) -> RealArray:
        """The shortest step that cancels this residual."""
        return self.force(-self.solve(residual))


def _transpose(rows: Rows, exact: BoolArray) -> tuple[IntArray, IntArray, Rows]:
    """The sites with an exact power, their entries node by node, and those as rows."""
    chosen = exact[::2] | exact[1::2]
    sites, entries = np.flatnonzero(chosen), np.flatnonzero(chosen[rows.row])
    site = np.searchsorted(sites, rows.row[entries])
    _, first, node = np.unique(rows.column[entries], return_index=True, return_inverse=True)
    transposed, position = lay_out_terms(node, site, site[first], len(sites))
    return sites, entries[np.argsort(position)], transposed
