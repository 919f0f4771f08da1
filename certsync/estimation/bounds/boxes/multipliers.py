"""Step 3: any weighted sum of an enclosure's rows limits a side, or shows that the box is empty.

`implied_limit` is the one place that draws a conclusion. Weighted least squares only proposes the
multipliers, and nothing depends on how well it does.
"""

import math
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs

from certsync._arrays import RealArray
from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.box import Box, restrict
from certsync.estimation.bounds.boxes.enclosure import Enclosure, centre_of
from certsync.linalg._jit import kernel
from certsync.linalg.ball import UNIT

_ROUNDS = 12  # fewer save less time than the boxes that they add
_HELD = 1e-12  # an unknown that cannot move farther is left out of the fit
_LEAST_VARIANCE = 1e-60


class Fit(NamedTuple):
    """What step 3 learns of a box."""

    least: float  # a lower limit on the 2-norm of r. Above 1, the box is empty.
    point: RealArray  # the best state of the linear model, by column
    multipliers: RealArray


def tighten(rows: Enclosure, box: Box, deadline: float = math.inf) -> Fit:
    """Narrow the sides of the box, by fits whose weights take ever better account of the errors."""
    count, meters = len(rows.value), len(rows.value) - len(rows.sides)
    free = np.flatnonzero(rows.radius > _HELD)
    matrix = np.zeros((len(rows.radius), count))
    _scatter(rows, matrix)
    matrix = matrix[free]
    # Each error counts as noise of this variance. A row's aim is its value, but for a passed side.
    extra = meters * rows.error * (rows.error + rows.spread / math.sqrt(meters)) + _LEAST_VARIANCE
    extra[meters:] *= 4
    aim, point, least = rows.value.copy(), rows.centre.copy(), 0.0
    base, variance = np.zeros(count), rows.spread**2
    if not len(free):
        base = -rows.value / (variance + extra)
        return Fit(least_norm(rows, base), point, base)
    for done in range(_ROUNDS):
        weight = (variance + extra) ** -0.5
        factors, reflectors, *_ = dgeqrf((matrix * weight).T, overwrite_a=True)
        q, scaled = dorgqr(factors, reflectors)[0], aim * weight
        coordinates = scaled @ q
        residual = q @ coordinates - scaled
        residual -= q @ (residual @ q)  # stiff rows leave the first projection far from exact
        base = residual * weight
        least = max(least, least_norm(rows, base))
        if least > 1 or monotonic() > deadline:
            return Fit(least, point, base)
        room = max(1 + (rows.error**2 / extra) @ (aim == rows.value) - residual @ residual, 1e-3)
        if not _cut_sides(rows, box, base, q[meters:] @ q.T, weight, room):
            return Fit(math.inf, point, base)
        leverage = np.einsum("ij,ij->i", q, q) * (room / len(free))
        _reweigh(rows, residual, leverage, weight, done > 0, extra, aim)
    point[free] += dtrtrs(factors[: len(free)], coordinates)[0]
    return Fit(least, point, base)


@kernel
def implied_limit(
    rows: Enclosure, multipliers: RealArray, plus: int, minus: int, miss: RealArray
) -> tuple[float, float]:
    """Two numbers with d[plus] - d[minus] <= first + second |r|, for any multipliers: line (2).

    They should sum the rows to that difference. Whatever they miss it by is charged at the box's
    radius. `miss` is room for a number per column.
    """
    for column in range(len(miss)):
        miss[column] = 0.0
    miss[plus] -= 1.0
    miss[minus] += 1.0
    total, squares, size = 0.0, 0.0, rows.radius[plus] + rows.radius[minus]
    for k in range(len(multipliers)):
        factor, terms = multipliers[k], abs(rows.value[k]) + rows.error[k]
        for p in range(rows.start[k], rows.start[k + 1]):
            miss[rows.column[p]] += factor * rows.slope[p]
            terms += abs(rows.slope[p]) * rows.radius[rows.column[p]]
        total += factor * rows.value[k] + abs(factor) * rows.error[k]
        squares += (factor * rows.spread[k]) * (factor * rows.spread[k])
        size += abs(factor) * terms
    for column in range(len(miss)):
        total += abs(miss[column]) * rows.radius[column]
    # No product above passes through more sums than this, and `size` bounds the sum of them all.
    rounding = 2 * UNIT * (len(rows.slope) + len(miss) + 8)
    return iv.up(total + rounding * size), iv.up(math.sqrt(squares) * (1 + rounding))


@kernel
def least_norm(rows: Enclosure, multipliers: RealArray) -> float:
    """The lower limit on |r| that follows from line (2) for a difference that is always 0."""
    ground = len(rows.radius) - 1
    first, second = implied_limit(rows, multipliers, ground, ground, np.empty(len(rows.radius)))
    return iv.down(-first / second) if first < 0 else 0.0


@kernel
def _cut_sides(
    rows: Enclosure, box: Box, base: RealArray, hat: RealArray, weight: RealArray, room: float
) -> bool:
    """Limit each side both ways. False if one is left empty.

    Its row of the hat matrix gives multipliers that sum the rows to that side. Those of the fit,
    `base`, sum them to 0, so any amount of them may be added.
    """
    count, meters = len(base), len(base) - len(rows.sides)
    push, multipliers, miss = np.empty(count), np.empty(count), np.empty(len(rows.radius))
    for f in range(len(rows.sides)):
        plane, own = rows.sides[f, 0], meters + f
        for way in range(2):
            i, j = rows.sides[f, 1 + way], rows.sides[f, 2 - way]
            factor = (-1.0 if way else 1.0) / weight[own]
            for k in range(count):
                push[k] = factor * hat[f, k] * weight[k]
            guess = math.sqrt(hat[f, own] / room) / (2 * weight[own])
            amount, hoped = _best_amount(rows, base, push, guess)
            centre = centre_of(rows.centre, plane, i, j)[1]
            if not hoped + centre < box[plane, i, j]:
                continue
            for k in range(count):
                multipliers[k] = push[k] + amount * base[k]
            first, second = implied_limit(rows, multipliers, 2 * i + plane, 2 * j + plane, miss)
            limit = iv.up(iv.up(first + second) + centre)
            if not restrict(box, plane, i, j, (-math.inf, limit)):
                return False
    return True


@kernel
def _best_amount(
    rows: Enclosure, base: RealArray, push: RealArray, amount: float
) -> tuple[float, float]:
    """The amount of `base`, from this one up, that promises the lowest limit, and that."""
    best, lowest = amount, math.inf
    for _ in range(8):
        total, squares = 0.0, 0.0
        for k in range(len(base)):
            factor = push[k] + amount * base[k]
            total += factor * rows.value[k] + abs(factor) * rows.error[k]
            squares += (factor * rows.spread[k]) * (factor * rows.spread[k])
        total += math.sqrt(squares)
        if not total < lowest:
            break
        best, lowest, amount = amount, total, 3 * amount
    return best, lowest


@kernel
def _reweigh(
    rows: Enclosure,
    residual: RealArray,
    leverage: RealArray,
    weight: RealArray,
    release_sides: bool,
    extra: RealArray,
    aim: RealArray,
) -> None:
    """Let each error cost in the next fit what it would in line (2), at a typical multiplier.

    Sides that keep their weight would pull every fit to the middle of the box, and no search would
    end near an optimum. Once released, a side counts only where the fit has passed it.
    """
    meters = len(aim) - len(rows.sides)
    for k in range(len(aim)):
        error, misfit = rows.error[k], residual[k] / weight[k] + aim[k] - rows.value[k]
        if k < meters or not release_sides:
            typical = math.sqrt(misfit * misfit + leverage[k] / (weight[k] * weight[k]))
            wanted = error / (weight[k] * weight[k] * typical)
            extra[k] = wanted if wanted < 1e3 * extra[k] else 1e3 * extra[k]
        elif abs(misfit) > error:
            aim[k], extra[k] = rows.value[k] + math.copysign(error, misfit), 1e-4 * error * error
        else:
            aim[k], extra[k] = rows.value[k], 4e6 * meters * error * error
        extra[k] += _LEAST_VARIANCE


@kernel
def _scatter(rows: Enclosure, transposed: RealArray) -> None:
    for k in range(len(rows.value)):
        for p in range(rows.start[k], rows.start[k + 1]):
            transposed[rows.column[p], k] += rows.slope[p]
