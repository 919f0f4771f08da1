"""Step 1: no meter alone may cost more than the threshold, which narrows the sides that it reads.

Each function narrows the box in place. It returns False, or an empty interval, if no state is left.
"""

import math

import numpy as np

from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.box import ANGLE, MAGNITUDE, Box, restrict, side
from certsync.estimation.bounds.boxes.intervals import Interval
from certsync.estimation.bounds.boxes.meters import (
    ARGUMENT,
    MODULUS,
    POLAR_ERROR,
    Meters,
    arctan,
    facing,
    part_range,
    possible_readings,
    power_turn,
    term_cosine,
    term_range,
)
from certsync.linalg._jit import kernel


@kernel
def narrow(meters: Meters, box: Box, most: float) -> bool:
    """Keep the states at which every |r| is at most this."""
    ground = box.shape[1] - 1
    for k in range(len(meters.kind)):
        kind, b = meters.kind[k], meters.node[meters.own[k]]
        readings = possible_readings(meters, k, most)
        if kind == ARGUMENT:
            if not _narrow_argument(meters, box, k, readings):
                return False
            continue
        degree = 1.0 if kind == MODULUS else 2.0
        wanted = iv.divide(readings, iv.exp(iv.scale(side(box, MAGNITUDE, b, ground), degree)))
        if kind == MODULUS:
            factor = _narrow_modulus(meters, box, k, wanted)
        else:
            factor = _narrow_part(meters, box, k, power_turn(kind), wanted)
        if iv.is_empty(factor):
            return False
        own = iv.log(iv.divide(readings, factor))
        if iv.is_empty(own) or not restrict(box, MAGNITUDE, b, ground, iv.scale(own, 1 / degree)):
            return False
    return True


@kernel
def _narrow_modulus(meters: Meters, box: Box, k: int, wanted: Interval) -> Interval:
    """Keep |w| in `wanted`, and return its range. No part of w is larger than |w|."""
    if wanted[1] < 0:
        return iv.EMPTY
    turn, limits = -meters.phase[meters.own[k]], (-wanted[1], wanted[1])
    along = _narrow_part(meters, box, k, (turn, turn), limits)
    if iv.is_empty(along):
        return iv.EMPTY
    across = _narrow_part(meters, box, k, iv.shift(iv.QUARTER_TURN, turn), limits)
    return iv.EMPTY if iv.is_empty(across) else iv.meet(iv.hypot(along, across), wanted)


@kernel
def _narrow_argument(meters: Meters, box: Box, k: int, readings: Interval) -> bool:
    """The direction of w limits the node's angle, and that keeps w between two half-planes."""
    b, ground = meters.node[meters.own[k]], box.shape[1] - 1
    ahead, aside = facing(meters, box, k)
    along = part_range(meters, box, k, ahead)
    if along[0] > 0:
        direction = iv.subtract(arctan(iv.divide(part_range(meters, box, k, aside), along)), ahead)
        angle = iv.on_arc(side(box, ANGLE, b, ground), iv.subtract(readings, direction))
        if not restrict(box, ANGLE, b, ground, angle):
            return False
    first, last = iv.subtract(readings, side(box, ANGLE, b, ground))
    if not iv.up(last - first) < iv.PI[0]:
        return True
    for turn in iv.subtract((-first, -first), iv.QUARTER_TURN), iv.shift(iv.QUARTER_TURN, -last):
        if iv.is_empty(_narrow_part(meters, box, k, turn, (0.0, math.inf))):
            return False
    return True


@kernel
def _narrow_part(meters: Meters, box: Box, k: int, turn: Interval, wanted: Interval) -> Interval:
    """Keep Re(w exp(j turn)) in `wanted`, and return its range."""
    b, first, total = meters.node[meters.own[k]], meters.start[k], iv.ZERO
    terms = np.empty((meters.start[k + 1] - first, 2))
    for t in range(len(terms)):
        phase = iv.shift(turn, meters.phase[first + t])
        term = term_range(box, b, meters.node[first + t], meters.size[first + t], phase)
        terms[t, 0], terms[t, 1], total = term[0], term[1], iv.add(total, term)
    if iv.is_empty(iv.meet(total, wanted)):
        return iv.EMPTY
    for t in range(len(terms)):
        j, size = meters.node[first + t], meters.size[first + t]
        others = iv.down(total[0] - terms[t, 0]), iv.up(total[1] - terms[t, 1])
        left = iv.subtract(wanted, others)
        if j != b and (left[0] > terms[t, 0] or left[1] < terms[t, 1]):
            phase = iv.shift(turn, meters.phase[first + t])
            if not _narrow_term(box, b, j, phase, iv.divide(left, (size, size))):
                return iv.EMPTY
    return iv.meet(total, wanted)


@kernel
def _narrow_term(box: Box, b: int, j: int, phase: Interval, wanted: Interval) -> bool:
    """Keep |v_j / v_b| cos(phase + arg v_j - arg v_b) in `wanted`."""
    cosine = iv.divide(wanted, iv.exp(side(box, MAGNITUDE, j, b)))
    cosine = iv.add(cosine, (-POLAR_ERROR, POLAR_ERROR))
    angle = iv.with_cosine(iv.add(side(box, ANGLE, j, b), phase), cosine)
    if iv.is_empty(angle) or not restrict(box, ANGLE, j, b, iv.subtract(angle, phase)):
        return False
    return restrict(box, MAGNITUDE, j, b, iv.log(iv.divide(wanted, term_cosine(angle))))
