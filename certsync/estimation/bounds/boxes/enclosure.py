"""Step 2: on a box, each meter is linear but for an error of second order in the box's widths."""

import math
from typing import NamedTuple

import numpy as np

from certsync._arrays import IntArray, RealArray
from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.box import ANGLE, MAGNITUDE, Box, side
from certsync.estimation.bounds.boxes.intervals import Interval
from certsync.estimation.bounds.boxes.meters import (
    ARGUMENT,
    MODULUS,
    POLAR_ERROR,
    Meters,
    arctan,
    arctan_excess,
    facing,
    part_range,
    possible_readings,
    power_turn,
    term_cosine,
    term_range,
)
from certsync.linalg._jit import kernel


class Enclosure(NamedTuple):
    """|A d - value| <= error + spread |r| row by row, with |r| <= 1 in 2-norm: line (1).

    That holds at each state of the box which costs no more than the threshold, for its deviation d
    from `centre`. Column 2 i + plane belongs to node i. The meters' rows come first, with two
    entries for each term, and then a row of two entries for each side.
    """

    sides: IntArray  # each is a plane and two nodes
    start: IntArray  # row k has entries start[k] to start[k + 1]
    column: IntArray
    slope: RealArray
    # Per row
    value: RealArray
    error: RealArray
    spread: RealArray
    own_share: RealArray  # of the error, that which is due to the side of its own node
    # Per column
    centre: RealArray
    radius: RealArray  # the largest |d|


def blank_enclosure(meters: Meters, sides: IntArray, n: int) -> Enclosure:
    """The pattern, with room for the numbers that `enclose` fills in."""
    of_meters = (2 * meters.node[:, None] + [MAGNITUDE, ANGLE]).ravel()
    column = np.append(of_meters, 2 * sides[:, 1:] + sides[:, :1])
    start = np.append(2 * meters.start[:-1], len(of_meters) + 2 * np.arange(len(sides) + 1))
    slope = np.append(np.zeros(len(of_meters)), np.tile([1.0, -1.0], len(sides)))
    per_row, per_column = np.zeros((4, len(start) - 1)), np.zeros((2, 2 * n + 2))
    return Enclosure(sides, start, column, slope, *per_row, *per_column)


@kernel
def enclose(meters: Meters, box: Box, most: float, rows: Enclosure) -> None:
    """Fill in the rows, for the states at which the 2-norm of r is at most this."""
    ground, count = box.shape[1] - 1, len(meters.kind)
    for column in range(len(rows.centre)):
        limits = side(box, column % 2, column // 2, ground)
        rows.centre[column] = iv.middle(limits)
        rows.radius[column] = iv.largest(iv.shift(limits, -rows.centre[column]))
    for k in range(count):
        readings = possible_readings(meters, k, most)
        if meters.kind[k] == ARGUMENT:
            rest, gain, own = _argument(meters, box, k, readings, rows.centre, rows.slope)
        else:
            rest, gain, own = _product(meters, box, k, readings, rows.centre, rows.slope)
        _set_row(rows, k, rest, iv.up(iv.up(meters.sigma[k] * most) * gain))
        rows.own_share[k] = own
    for f in range(len(rows.sides)):
        plane, i, j = rows.sides[f, 0], rows.sides[f, 1], rows.sides[f, 2]
        rest = iv.subtract(centre_of(rows.centre, plane, i, j), side(box, plane, i, j))
        _set_row(rows, count + f, rest, 0.0)


@kernel
def centre_of(centre: RealArray, plane: int, i: int, j: int) -> Interval:
    """x_i - x_j at the centre."""
    return iv.shift((centre[2 * i + plane], centre[2 * i + plane]), -centre[2 * j + plane])


@kernel
def _set_row(rows: Enclosure, k: int, rest: Interval, spread: float) -> None:
    """State that A d + rest holds spread r. A meter's row with anything infinite states nothing."""
    value = -iv.middle(rest)
    error = iv.largest(iv.shift(rest, value))
    size = error + spread
    for p in range(rows.start[k], rows.start[k + 1]):
        size += abs(rows.slope[p])
    if not size < math.inf:
        for p in range(rows.start[k], rows.start[k + 1]):
            rows.slope[p] = 0.0
        value, error, spread = 0.0, 1.0, 0.0
    rows.value[k], rows.error[k], rows.spread[k] = value, error, spread


@kernel
def _product(
    meters: Meters, box: Box, k: int, readings: Interval, centre: RealArray, slope: RealArray
) -> tuple[Interval, float, float]:
    """The row of a power or a modulus U g, where U is a power of the node's own magnitude.

    U g = U0 g + g0 U - U0 g0 + (U - U0) (g - g0), and the row is that over U0. So the large terms
    of a short branch cancel in g before any error multiplies them.

    Returns the rest, the factor on sigma, and the own side's share of the error.
    """
    own, ground = meters.own[k], box.shape[1] - 1
    b, degree = meters.node[own], 1.0 if meters.kind[k] == MODULUS else 2.0
    exponent = iv.scale(side(box, MAGNITUDE, b, ground), degree)
    factor = iv.exp(exponent)
    wanted = iv.divide(readings, factor)
    if meters.kind[k] == MODULUS:
        ahead, aside = facing(meters, box, k)
        rest, along = _part(meters, box, k, ahead, centre, slope)
        across = part_range(meters, box, k, aside)
        g = iv.hypot(along, across)
        rest = iv.add(rest, (0.0, _modulus_excess(along, across, wanted)))
    else:
        rest, g = _part(meters, box, k, power_turn(meters.kind[k]), centre, slope)
    if not iv.is_empty(iv.meet(g, wanted)):
        g = iv.meet(g, wanted)
    g0, u0 = iv.middle(g), iv.middle(factor)
    gain = iv.divide((1.0, 1.0), (u0, u0))
    rate, height = iv.exp_line(exponent, iv.scale(centre_of(centre, MAGNITUDE, b, ground), degree))
    cross = iv.multiply(iv.shift(factor, -u0), iv.shift(g, -g0))
    near = iv.add(iv.scale(iv.shift(height, -u0), g0), cross)
    near = iv.multiply(iv.subtract(near, (meters.low[k], meters.high[k])), gain)
    own_slope = iv.scale(iv.scale(gain, g0), degree * rate)
    near = iv.add(near, _add_slope(box, centre, slope, own, MAGNITUDE, b, ground, own_slope))
    rest = iv.add(rest, near)
    return rest, gain[1], (near[1] - near[0]) / (rest[1] - rest[0])


@kernel
def _modulus_excess(along: Interval, across: Interval, modulus: Interval) -> float:
    """The most by which |w| exceeds Re w. That falls with Re w, and grows with |Im w|."""
    least, aside = along[0], iv.largest(across)
    if modulus[0] > aside:  # then Re w keeps away from 0
        clear = iv.down(math.sqrt(iv.down(iv.down(modulus[0] - aside) * (modulus[0] + aside))))
        if -clear < least < clear:
            least = clear
    length = iv.hypot((least, least), (aside, aside))[1]
    return iv.up(min(length, modulus[1]) - least)


@kernel
def _argument(
    meters: Meters, box: Box, k: int, readings: Interval, centre: RealArray, slope: RealArray
) -> tuple[Interval, float, float]:
    """The same for an angle, in which arg w is nearly Im w / R, for R the middle of Re w.

    The row is R times that. There is none while w may be 0, or the turns are in doubt.
    """
    own, ground = meters.own[k], box.shape[1] - 1
    b = meters.node[own]
    angle = side(box, ANGLE, b, ground)
    ahead, aside = facing(meters, box, k)
    along, width = part_range(meters, box, k, ahead), angle[1] - angle[0]
    if not along[0] > 0:
        return iv.WHOLE, 1.0, width / (width + iv.TURN[0])
    rest, across = _part(meters, box, k, aside, centre, slope)
    tangent = iv.divide(across, along)
    direction = arctan(tangent)
    turns = iv.turns(iv.add(angle, iv.subtract(direction, ahead)), readings)
    if turns[0] != turns[1]:
        return iv.WHOLE, 1.0, width / (width + direction[1] - direction[0])
    length = iv.middle(along)
    rest = iv.subtract(rest, iv.multiply(tangent, iv.shift(along, -length)))
    reading = iv.add((meters.low[k], meters.high[k]), iv.scale(iv.TURN, turns[0]))
    miss = iv.subtract(iv.subtract(centre_of(centre, ANGLE, b, ground), ahead), reading)
    rest = iv.add(rest, iv.scale(iv.add(miss, arctan_excess(tangent)), length))
    rounding = _add_slope(box, centre, slope, own, ANGLE, b, ground, (length, length))
    return iv.add(rest, rounding), length, 0.0


@kernel
def _part(
    meters: Meters, box: Box, k: int, turn: Interval, centre: RealArray, slope: RealArray
) -> tuple[Interval, Interval]:
    """Set row k's slopes to those of Re(w exp(j turn)), and return its rest and its range.

    Each term is a product E C, and is split as U g is.
    """
    own, rest, total = meters.own[k], iv.ZERO, iv.ZERO
    b, ground = meters.node[own], box.shape[1] - 1
    for entry in range(2 * meters.start[k], 2 * meters.start[k + 1]):
        slope[entry] = 0.0
    for p in range(meters.start[k], meters.start[k + 1]):
        j, size, phase = meters.node[p], meters.size[p], iv.shift(turn, meters.phase[p])
        if j == b:
            term = term_range(box, b, j, size, phase)
            rest, total = iv.add(rest, term), iv.add(total, term)
            continue
        exponent, angle = side(box, MAGNITUDE, j, b), iv.add(side(box, ANGLE, j, b), phase)
        ratio, cosine = iv.exp(exponent), term_cosine(angle)
        e0, c0 = iv.middle(ratio), iv.middle(cosine)
        e_rate, e_rest = iv.exp_line(exponent, centre_of(centre, MAGNITUDE, j, b))
        c_rate, c_rest = iv.cos_line(angle, iv.add(centre_of(centre, ANGLE, j, b), phase))
        c_rest = iv.add(c_rest, (-POLAR_ERROR, POLAR_ERROR))
        term = iv.add(iv.scale(c_rest, e0), iv.scale(iv.shift(e_rest, -e0), c0))
        term = iv.add(term, iv.multiply(iv.shift(ratio, -e0), iv.shift(cosine, -c0)))
        rest = iv.add(rest, iv.scale(term, size))
        total = iv.add(total, iv.scale(iv.multiply(ratio, cosine), size))
        for plane, rate, height in (MAGNITUDE, e_rate, c0), (ANGLE, c_rate, e0):
            far = iv.scale(iv.scale((rate, rate), height), size)
            rest = iv.add(rest, _add_slope(box, centre, slope, p, plane, j, b, far))
            back = -slope[2 * p + plane]
            rounding = _add_slope(box, centre, slope, own, plane, b, ground, (back, back))
            rest = iv.add(rest, rounding)
    return rest, total


@kernel
def _add_slope(
    box: Box,
    centre: RealArray,
    slope: RealArray,
    term: int,
    plane: int,
    i: int,
    j: int,
    more: Interval,
) -> Interval:
    """Add to a term's slope on d_i - d_j, and return what the row loses by rounding the sum."""
    exact = iv.shift(more, slope[2 * term + plane])
    slope[2 * term + plane] = iv.middle(exact)
    deviation = iv.subtract(side(box, plane, i, j), centre_of(centre, plane, i, j))
    return iv.multiply(iv.shift(exact, -slope[2 * term + plane]), deviation)
