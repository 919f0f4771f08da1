"""Keep a minimum within a range of magnitudes, by the method of multipliers.

A magnitude beyond a limit meets a stiff meter there. Holding it outright would often contradict
the exact powers while the set of such nodes is still being found. As that set changes, the
multipliers move under a growing penalty, and not by Newton's step as those of the exact powers do.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.errors import Notice
from certsync.estimation.bounds.region import Range, outside, within
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.model import FullModel, full_model
from certsync.grid.places import name_nodes
from certsync.sync.descent import Point, Solver

_MARGIN = 1e-11  # the aim is this far inside a limit, and is met to half of that
_ROUNDS = 30
_STIFFEST = 1e3  # a penalty, against the curvature along its own magnitude


def confine(problem: WlsProblem, solution: Solution, span: Range) -> Solution:
    """A nearby minimum within `span`, or else the given one, marked as lying outside."""
    if span is None or within(span, solution.voltage):
        return solution
    indexing, failure = problem.indexing, replace(solution, outside=True)
    if not solution.feasible or (outside(span, solution.voltage) & indexing.held).any():
        return failure
    low, high = span[0] * (1 + _MARGIN), span[1] * (1 - _MARGIN)
    v, y, history = solution.voltage, np.zeros(len(solution.voltage)), solution.history
    gain = full_model(problem.with_capped_weights).gain(v / np.abs(v))
    curvature = gain[indexing.analysis.diagonal, 0] + 1.0
    worst = np.inf
    for power in range(_ROUNDS):
        penalty = np.minimum(0.1 * curvature.min() * 10.0**power, _STIFFEST * curvature)
        walls = _Walls(low - y / penalty, high - y / penalty, np.where(indexing.held, 0, penalty))
        step = find_minimum(problem, v, adapt=walls.around)
        if not (step.feasible and step.converged):
            return failure
        v, history, u = step.voltage, (*history, step.objective), np.abs(step.voltage)
        y = walls.weight * (u - np.clip(u, walls.low, walls.high))
        miss = np.abs(u / np.where(y > 0, high, low) - 1)[y != 0]
        if within(span, v) and (miss < _MARGIN / 2).all():
            return replace(step, history=history, at_limit=y != 0)
        before, worst = worst, miss.max(initial=0.0)
        if (penalty >= curvature)[y != 0].all() and worst > max(0.99 * before, 1e-6):
            break  # something stiffer than any meter is in the way
    return failure


def doubts_about_range(problem: WlsProblem, solution: Solution, span: Range) -> tuple[Notice, ...]:
    """A warning if the range shaped the estimate, or could not."""
    if span is None or not (solution.outside or solution.limited.any()):
        return ()
    nodes = outside(span, solution.voltage) if solution.outside else solution.limited
    where = f"{span[0]:g} to {span[1]:g} per unit at {name_nodes(problem.network, nodes)}"
    if solution.outside:
        return (Notice("outside range", f"The estimate cannot be kept within {where}."),)
    text = f"The estimate is at a limit of the range {where}: the meters would put it outside."
    return (Notice("at limit", text),)


@dataclass(frozen=True, eq=False)
class _Walls:
    low: RealArray
    high: RealArray
    weight: RealArray

    def around(self, model: FullModel) -> FullModel:
        return _WalledModel(model.problem, model.sqrt_weight, model.target, walls=self)


@dataclass(frozen=True, eq=False)
class _WalledModel(FullModel):
    walls: _Walls = field(kw_only=True)

    def at(self, x: ComplexArray) -> Point:
        plain, constant = self._near(x)
        point = plain.at(x)
        return replace(point, objective=point.objective + constant)

    def factor(self, point: Point, curvature: float) -> Solver | None:
        return self._near(point.x)[0].factor(point, curvature)

    def _near(self, x: ComplexArray) -> tuple[FullModel, float]:
        """The plain model with each wall that x is beyond merged into its voltage meter."""
        at, u, walls = self.problem.indexing.of_magnitudes, np.abs(x), self.walls
        limit, weight = np.clip(u, walls.low, walls.high), self.sqrt_weight[at] ** 2
        added = np.where(limit != u, walls.weight, 0)
        share = np.divide(added, weight + added, out=np.zeros(len(u)), where=added > 0)
        sqrt_weight, target = self.sqrt_weight.copy(), self.target.copy()
        constant = float((weight * share) @ (limit - target[at]) ** 2)
        sqrt_weight[at] = np.sqrt(weight + added)
        target[at] += share * (limit - target[at])
        return FullModel(self.problem, sqrt_weight, target, self.use_augmented), constant
