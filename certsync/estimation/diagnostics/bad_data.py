"""The search for bad meters: select on the linearized fit, fit again, until nothing changes."""

from collections.abc import Callable

import numpy as np

from certsync._arrays import BoolArray
from certsync.estimation.diagnostics.causes import likely_cause
from certsync.estimation.diagnostics.fit import chi_square
from certsync.estimation.diagnostics.residuals import ROUGH, default_threshold, linearize
from certsync.estimation.diagnostics.selection import Selection
from certsync.estimation.diagnostics.trials import Cause, refit
from certsync.estimation.observability.determined import undetermined_nodes
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import sensitivity
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import Solution, evaluate
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid import kinds
from certsync.linalg.rank import completing_rows, eliminate

# Beside a far larger error first order says little, so a round leaves the meters whose normalized
# residuals are this many times smaller than the largest.
_RANGE = 30


class BadDataSearch:
    """Call `step` until it returns False. Masks are over the given meters that `start` fits."""

    # Once it has ended: the problem of all the meters, and the selection made on it
    whole: WlsProblem
    selection: Selection

    def __init__(
        self,
        start: Reduction,
        pose: Callable[[Reduction], WlsProblem],
        solution: Solution,
        threshold: float | None,
    ) -> None:
        self._pose, problem = pose, pose(start)
        self._start, self._threshold, self._count = start, threshold, len(start.kept)
        self._posed = np.flatnonzero(problem.active)[: self._count]
        # Without the meters that are `out`
        self._problem, self.solution = problem, _with_currents_flowing(problem, solution)
        self.bad = np.zeros(self._count, dtype=bool)
        self.needed = self.bad.copy()  # bad, but the grid is unobservable without them
        self._taken: list[int] = []  # the bad ones, in order
        self._weighed = self.bad.copy()  # against the other meters near them
        self._costs: dict[bytes, float] = {}  # the truncated objective of each choice so far

    @property
    def out(self) -> BoolArray:
        return self.bad & ~self.needed

    @property
    def fails(self) -> bool:
        """Whether the meters that are left fail the chi-square test."""
        return not chi_square(self.solution.objective, self._problem.degrees_of_freedom).passed

    def reduction(self, out: BoolArray) -> Reduction:
        """Without these, which must be among the bad meters."""
        return self._start.without([k for k in self._taken if out[k]])

    def cause_without(self, out: BoolArray) -> Cause | None:
        """What would explain the misfit of the other meters. A meter is left to this search."""
        cause = likely_cause(self._problem.network, self.reduction(out).meters, self.solution)
        return cause if cause and cause.meter is None else None

    def step(self) -> bool:
        """One linearization, and a new fit if it leads to a better choice of meters.

        Raises SolverError if a Jacobian is singular.
        """
        active = self._problem.active.copy()
        active[self._posed] = True
        self.whole = self._problem.with_active(active)
        before = self._linearized()
        selection = self._improved(before)
        bad = selection.out[: self._count]
        cost = self.solution.objective + before.price * np.count_nonzero(self.out)
        self._costs[self.bad.tobytes()] = cost
        # First order can favour each of two choices at the other's state. The real fits decide.
        if self._costs.get(bad.tobytes(), -np.inf) >= cost:
            self.selection = before
            return False
        new = np.flatnonzero(bad & ~self.bad)
        new = new[np.argsort(-selection.gain[new])]
        self._taken = [k for k in self._taken if bad[k]] + new.tolist()
        if len(new) or self.needed.any():
            self.needed = _needed(self.whole, selection)[: self._count]
        self.bad = bad
        self._problem = self._pose(self.reduction(self.out))
        self.solution = refit(self._problem, self.solution.voltage)
        return True

    def _linearized(self) -> Selection:
        fit = linearize(self.whole, self.solution.voltage, ROUGH)
        if self._threshold is None:
            tested = np.isfinite(fit.normalize(fit.residual, fit.covariance.redundancy))
            self._threshold = default_threshold(int(tested.sum()))
        removable = fit.noisy & self._on_rows(np.ones(self._count, dtype=bool))
        return Selection(fit, self._on_rows(self.bad), removable, self._threshold**2)

    def _improved(self, before: Selection) -> Selection:
        least_gain = before.gain[~before.out].max(initial=0) / _RANGE**2
        selection = before.settled(least_gain)
        if not self._taken:  # close calls wait for a state that gross errors do not distort
            return selection
        fresh, self._weighed = self._on_rows(~self._weighed), selection.out[: self._count]
        return selection.swapped(fresh).settled(least_gain)

    def _on_rows(self, mask: BoolArray) -> BoolArray:
        return np.pad(mask, (0, len(self.whole.meter_weight) - self._count))


def _with_currents_flowing(problem: WlsProblem, solution: Solution) -> Solution:
    """A state at which to look for the bad meters, in place of one that has not converged.

    A current's angle that is far off drives that current to zero, where every angle fits.
    """
    angles = kinds.each(problem.indexing.kind, lambda k: k.wraps and k.on_branches)
    if solution.converged or not angles.any():
        return solution
    if undetermined_nodes(Places.of(problem).select(~angles)).any():
        return solution
    others = problem.without(np.flatnonzero(angles))
    return evaluate(problem, refit(others, solution.voltage).voltage)


def _needed(whole: WlsProblem, selection: Selection) -> BoolArray:
    """The fewest and least bad of the meters that are out, with which the grid is observable.

    A linearized fit can lean on losses and charging, which observability does not count.
    """
    places, out = Places.of(whole), selection.out
    needed = np.zeros(len(out), dtype=bool)
    if not undetermined_nodes(places.select(~out)).any():
        return needed
    candidates = np.flatnonzero(out)[np.argsort(selection.gain[out])]
    rows = sensitivity(places)
    kept = rows[~out[places.meter_of_row]]
    needed[candidates] = completing_rows(eliminate(kept, rows[candidates]), rows[candidates])
    # The rows of currents depend on the other meters, so the count can be wrong.
    if places.reads_current.any() or places.every_magnitude_is_read:
        for k in candidates[~needed[candidates]]:
            if not (dark := undetermined_nodes(places.select(~out | needed)).sum()):
                break
            needed[k] = True
            needed[k] = undetermined_nodes(places.select(~out | needed)).sum() < dark
    return needed


def removable(problem: WlsProblem, meter: int) -> bool:
    """Whether a meter is not exact, and the others determine the state without it."""
    others = Places.of(problem).select(np.arange(len(problem.meter_weight)) != meter)
    return bool(problem.meter_weight[meter] > 0 and not undetermined_nodes(others).any())
