"""A safeguarded Newton iteration for least squares, shared by (P) and the full problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Protocol

import numpy as np

from certsync._arrays import Array, ComplexArray, RealArray, largest
from certsync.report.display import Summary
from certsync.report.phases import refinement_repr, refinement_summary

Solver = Callable[["Point"], RealArray]  # the step from a point, by a matrix factored earlier

# Shares of the residuals' curvature that are added to the Gauss-Newton matrix; 1 is Newton.
_CURVATURES = (1.0, 0.9, 0.5, 0.0)
# A factor is kept while each step cuts the predicted decrease by this much.
_REUSE = 1e-2
_CONVERGED = 1e-12


class Stop(StrEnum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"  # no step lowers the objective, or the matrix does not factor


@dataclass(frozen=True, eq=False)
class Refinement:
    """Where a local method ended. `history` holds the objective at the start and every step."""

    x: ComplexArray
    history: tuple[float, ...]
    stop: Stop

    def __repr__(self) -> str:
        return refinement_repr(self)

    def summary(self) -> Summary:
        """How far the objective fell, and why the method stopped."""
        return Summary.of(refinement_summary(self))

    @property
    def objective(self) -> float:
        return self.history[-1]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED


@dataclass(slots=True, eq=False)
class Point:
    x: ComplexArray
    objective: float
    gradient: RealArray  # of half the objective
    residual: Array


class Model(Protocol):
    @property
    def noise(self) -> float:
        """The sum of squares of the rounding errors in the residuals."""

    def at(self, x: ComplexArray) -> Point: ...

    def move(self, x: ComplexArray, step: RealArray) -> ComplexArray: ...

    def factor(self, point: Point, curvature: float) -> Solver | None:
        """Factor the Gauss-Newton matrix plus this share of the rest of the Hessian."""


def minimize(
    model: Model,
    x: ComplexArray,
    *,
    max_iterations: int,
    newton: bool = True,
    far: bool = False,
    reuse: bool = True,
    escapes: int = 1,
    clip: bool = False,
) -> Refinement:
    """Descend from x with a line search, by the exact Hessian wherever it is positive definite.

    Elsewhere the Hessian is blended with the Gauss-Newton matrix, which alone is used when not
    `newton`. From a start that may be `far`, it is also used while the objective falls quickly:
    large residuals that are about to vanish make the Hessian a poor model. With `clip`, a step that
    had to be shortened is also tried with only its long entries cut, lest a few weakly tied
    variables hold back the rest.
    """
    point = model.at(x)
    history, stop = [point.objective], Stop.ITERATION_LIMIT
    last = len(_CURVATURES) - 1
    solver, level, previous, indefinite = None, 0, np.inf, False
    while len(history) <= max_iterations:
        if solver is not None:
            step = solver(point)
            decrease = -float(np.vdot(point.gradient, step))
            if not (reuse and 0 <= decrease <= _REUSE * previous):
                solver = None
        fresh = solver is None
        if solver is None:
            first = last if far or not newton else max(level - 1, 0) if indefinite else 0
            for level in range(first, last + 1):
                if (solver := model.factor(point, _CURVATURES[level])) is not None:
                    break
            if solver is None:
                stop = Stop.STALLED
                break
            indefinite = level > 0 and first < last
            step = solver(point)
            decrease = -float(np.vdot(point.gradient, step))

        done = abs(decrease) <= _CONVERGED * point.objective + model.noise
        moved, length = _search(model, point, step, decrease, extend=indefinite and not done)
        if clip and moved is not None and length < 1 < largest(np.abs(step)):
            clipped = model.at(model.move(point.x, np.clip(step, -1, 1)))
            moved = clipped if clipped.objective < moved.objective else moved
        if moved is not None:
            far = far and moved.objective < 0.5 * point.objective
            point = moved
            history.append(point.objective)
        if done or (moved is None and fresh):
            stop = Stop.CONVERGED if done else Stop.STALLED
            break
        previous = decrease
        if length != 1:
            solver = None

    result = Refinement(point.x, tuple(history), stop)
    left = max_iterations - result.iterations
    doubtful = stop is Stop.CONVERGED and escapes and left > 1 and indefinite
    if doubtful and model.factor(point, _CURVATURES[0]) is None:
        # Perhaps a saddle. Almost any nudge leaves one, and a minimum draws it back.
        nudge = 1e-2 * np.random.default_rng(0).standard_normal(point.gradient.shape)
        start = model.move(point.x, nudge)
        other = minimize(model, start, max_iterations=left - 1, reuse=reuse, escapes=escapes - 1)
        if other.objective < (1 - 1e-9) * result.objective:
            lower = [value for value in other.history if value < result.objective]
            return replace(other, history=(*history, *lower))
    return result


def _search(
    model: Model, point: Point, step: RealArray, decrease: float, *, extend: bool
) -> tuple[Point | None, float]:
    """Armijo backtracking. If the model understates the step, `extend` doubles it while it pays."""
    error = 2 * math.sqrt(model.noise * point.objective) + model.noise + 1e-15 * point.objective
    longest = largest(np.abs(step))
    if not (math.isfinite(longest) and decrease > -error):
        return None, 0.0
    length = 1.0 if longest <= np.pi else np.pi / longest
    for _ in range(30):
        trial = model.at(model.move(point.x, step if length == 1 else length * step))
        if trial.objective <= point.objective - 2e-4 * length * decrease + error:
            break
        length /= 3
    else:
        return None, 0.0
    while extend and length >= 1 and length * longest < 1:
        further = model.at(model.move(point.x, 2 * length * step))
        if not further.objective < trial.objective:
            break
        trial, length = further, 2 * length
    return trial, length
