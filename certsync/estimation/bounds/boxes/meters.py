"""The meters of an island in the one form that the boxes use.

Each looks at a phasor v_b w at its node b, where w sums terms a_j v_j / v_b. For a voltage w is 1.
A power is |v_b|^2 times a part of w, a modulus is |v_b| |w|, and an argument is arg v_b + arg w.
"""

import math
from typing import NamedTuple

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.box import ANGLE, MAGNITUDE, Box, side
from certsync.estimation.bounds.boxes.intervals import Interval
from certsync.estimation.problem.exact_meters import MissPrices
from certsync.estimation.problem.indexing import Indexing
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg._jit import kernel
from certsync.linalg.ball import UNIT, Ball, above, below, enclose
from certsync.linalg.rows import Rows

ACTIVE, REACTIVE, MODULUS, ARGUMENT = range(4)
# A coefficient is its size times exp(j phase), to within this share of that size.
POLAR_ERROR = 64 * UNIT


class Meters(NamedTuple):
    """The objective is at least `constant` plus the sum of r^2.

    Row k predicts a number that is within sigma r of the interval from `low` to `high`.
    """

    constant: float
    # Per row
    kind: IntArray
    low: RealArray
    high: RealArray
    sigma: RealArray
    own: IntArray  # its term at its own node
    start: IntArray  # row k has terms start[k] to start[k + 1]
    # Per term
    node: IntArray
    size: RealArray
    phase: RealArray


def pose_rows(problem: WlsProblem, allowed_miss: RealArray) -> Meters | None:
    """A row for each metered quantity but the held magnitudes. None if a number is out of range."""
    indexing = problem.indexing
    constant, reading, sigma = _merged(problem, allowed_miss)
    kind = np.full(len(sigma), MODULUS)
    kind[indexing.of_powers] = np.tile([ACTIVE, REACTIVE], len(indexing.power_sites))
    kind[indexing.of_arguments] = ARGUMENT
    used = (problem.weight > 0) | problem.exact
    used[indexing.of_magnitudes] &= ~indexing.held

    places, columns, data = _terms(indexing)
    first, stop, own = places[:, used]
    start = np.append(0, np.cumsum(stop - first))
    terms = np.repeat(first - start[:-1], stop - first) + np.arange(start[-1])
    coefficient = data[terms]
    size, phase = np.abs(coefficient), np.angle(coefficient)

    per_row = below(reading)[used], above(reading)[used], sigma[used]
    finite = math.isfinite(constant) and np.isfinite(per_row).all()
    if not (finite and _is_polar_form(coefficient, size, phase)):
        return None
    node = columns[terms]
    return Meters(
        constant, kind[used], *per_row, own - first + start[:-1], start, node, size, phase
    )


def _terms(indexing: Indexing) -> tuple[IntArray, IntArray, ComplexArray]:
    """Where each quantity's terms start and stop, and its own; and their nodes and coefficients."""
    nodes, powers = np.arange(len(indexing.held)), indexing.powers

    def places_of(rows: Rows) -> IntArray:
        return np.array([rows.start[:-1], rows.start[1:], rows.own_entry], dtype=np.int64)

    places = [np.repeat(places_of(powers.rows), 2, axis=1), np.array([nodes, nodes + 1, nodes])]
    columns, data = [powers.rows.column, nodes], [powers.admittance, np.ones(len(nodes), complex)]
    for phasors in indexing.currents.phasors, indexing.arguments.phasors:
        places.append(places_of(phasors.rows))
        columns.append(phasors.rows.column)
        data.append(phasors.data)
    offsets = np.cumsum([0, *map(len, data[:-1])])
    moved = [place + offset for place, offset in zip(places, offsets, strict=True)]
    return np.hstack(moved), np.concatenate(columns, dtype=np.int64), np.concatenate(data)


def _merged(problem: WlsProblem, allowed_miss: RealArray) -> tuple[float, Ball, RealArray]:
    """The constant, and each quantity's reading and sigma, in spite of the rounding in merging.

    About the target, the meters of a quantity cost W D^2 + 2 g D = W (D + g / W)^2 - g^2 / W more.
    """
    target, angles = problem.target, problem.indexing.of_arguments
    weight, slope, cost = problem.moments(target, rigorous=True)
    noisy = problem.weight > 0
    merged = noisy.copy()
    merged[angles] = False
    offset = slope[merged] / weight[merged]
    mid, radius = target.copy(), allowed_miss.copy()
    moved = enclose(target[merged]) - offset
    mid[merged], radius[merged] = moved.mid, moved.radius
    least = np.where(merged, below(weight), problem.weight * (1 - 8 * UNIT))
    sigma = np.zeros(len(target))
    sigma[noisy] = (1 + 8 * UNIT) / np.sqrt(least[noisy])
    none = np.zeros(len(target))
    twins = MissPrices.of(problem, none, none).charge(allowed_miss)  # noisy ones of exact meters
    constant = below(cost - (slope[merged] * offset).sum() - twins)
    return max(float(constant), 0.0), Ball(mid, radius), sigma


@kernel
def _is_polar_form(coefficient: ComplexArray, size: RealArray, phase: RealArray) -> bool:
    for p in range(len(size)):
        angle = phase[p], phase[p]
        real = iv.shift(iv.scale(iv.cos(angle), size[p]), -coefficient[p].real)
        sine = iv.cos(iv.subtract(angle, iv.QUARTER_TURN))
        imag = iv.shift(iv.scale(sine, size[p]), -coefficient[p].imag)
        if not (size[p] == 0 or iv.hypot(real, imag)[1] <= POLAR_ERROR * size[p]):
            return False
    return True


@kernel
def possible_readings(meters: Meters, k: int, most: float) -> Interval:
    """What row k may predict if |r| is at most this. An argument is right up to whole turns."""
    reach = iv.up(meters.sigma[k] * most)
    if meters.kind[k] == ARGUMENT and reach > iv.PI[1]:
        reach = iv.PI[1]
    return iv.add((meters.low[k], meters.high[k]), (-reach, reach))


@kernel
def power_turn(kind: int) -> Interval:
    """A power is |v_b|^2 Re(w exp(j turn))."""
    return iv.QUARTER_TURN if kind == REACTIVE else iv.ZERO


@kernel
def term_cosine(angle: Interval) -> Interval:
    return iv.add(iv.cos(angle), (-POLAR_ERROR, POLAR_ERROR))


@kernel
def term_range(box: Box, b: int, j: int, size: float, phase: Interval) -> Interval:
    """Of size |v_j / v_b| cos(phase + arg v_j - arg v_b)."""
    cosine = term_cosine(iv.add(side(box, ANGLE, j, b), phase))
    return iv.scale(iv.multiply(iv.exp(side(box, MAGNITUDE, j, b)), cosine), size)


@kernel
def part_range(meters: Meters, box: Box, k: int, turn: Interval) -> Interval:
    """Of the part Re(w exp(j turn))."""
    b, total = meters.node[meters.own[k]], iv.ZERO
    for p in range(meters.start[k], meters.start[k + 1]):
        phase = iv.shift(turn, meters.phase[p])
        total = iv.add(total, term_range(box, b, meters.node[p], meters.size[p], phase))
    return total


@kernel
def facing(meters: Meters, box: Box, k: int) -> tuple[Interval, Interval]:
    """The turns whose parts are Re and Im of w exp(-j a), for an a near arg w in mid-box."""
    b, real, imag = meters.node[meters.own[k]], 0.0, 0.0
    for p in range(meters.start[k], meters.start[k + 1]):
        size = meters.size[p] * math.exp(iv.middle(side(box, MAGNITUDE, meters.node[p], b)))
        angle = meters.phase[p] + iv.middle(side(box, ANGLE, meters.node[p], b))
        real, imag = real + size * math.cos(angle), imag + size * math.sin(angle)
    turn = -math.atan2(imag, real)
    if np.isnan(turn):
        turn = 0.0
    return (turn, turn), iv.subtract((turn, turn), iv.QUARTER_TURN)


@kernel
def arctan_excess(tangent: Interval) -> Interval:
    """Of arctan(t) - t, which lies between 0 and -t^3 / 3."""
    below_zero, above_zero = max(-tangent[0], 0.0), max(tangent[1], 0.0)
    return (
        -iv.up(iv.up(above_zero * above_zero) * above_zero / 3),
        iv.up(iv.up(below_zero * below_zero) * below_zero / 3),
    )


@kernel
def arctan(tangent: Interval) -> Interval:
    right_angle = iv.QUARTER_TURN[1]
    return iv.meet(iv.add(tangent, arctan_excess(tangent)), (-right_angle, right_angle))
