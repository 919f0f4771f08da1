"""A box limits every difference of two log-magnitudes, and every difference of two angles.

`box[plane, i, j]` is an upper limit on x_i - x_j, in the plane of magnitudes or in that of angles.
The last node is the *ground*, where both are 0. Angles are real numbers here, and do not wrap.
"""

from typing import TypeAlias

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.intervals import Interval
from certsync.linalg._jit import kernel

Box: TypeAlias = RealArray
MAGNITUDE, ANGLE = np.int64(0), np.int64(1)  # plain integers would compile each kernel once more


@kernel
def side(box: Box, plane: int, i: int, j: int) -> Interval:
    """The range of x_i - x_j."""
    return -box[plane, j, i], box[plane, i, j]


@kernel
def restrict(box: Box, plane: int, i: int, j: int, limits: Interval) -> bool:
    """Keep the states with x_i - x_j in these limits. False if there are none."""
    low, high = iv.meet(side(box, plane, i, j), limits)
    box[plane, j, i], box[plane, i, j] = -low, high
    return not low > high


@kernel
def close(box: Box) -> bool:
    """Make each limit as tight as the others allow, by shortest paths. False if they conflict."""
    count = box.shape[1]
    for plane in range(2):
        for k in range(count):
            for i in range(count):
                first = box[plane, i, k]
                for j in range(count):
                    path, known = iv.up(first + box[plane, k, j]), box[plane, i, j]
                    box[plane, i, j] = path if path < known else known
                if box[plane, i, i] < 0:
                    return False
    return True


@kernel
def limit_magnitudes(box: Box, low: RealArray, high: RealArray) -> None:
    """If that leaves no state, `close` says so."""
    for i in range(len(low)):
        restrict(box, MAGNITUDE, i, len(low), iv.log((low[i], high[i])))


def farthest(box: Box, voltage: ComplexArray, *, may_turn: bool) -> float:
    """An upper limit on the 2-norm distance from these voltages to any state of the box.

    If a state `may_turn`, it is first turned to agree with them at the node that does best.
    """
    u, angle = np.abs(voltage), np.append(np.angle(voltage), 0)
    high, low = np.exp(box[MAGNITUDE, :-1, -1]), np.exp(-box[MAGNITUDE, -1, :-1])
    pivots = slice(0, -1) if may_turn else slice(-1, None)
    upper, lower = box[ANGLE, :-1, pivots], -box[ANGLE, pivots, :-1].T
    off = (upper + lower) / 2 - (angle[:-1, None] - angle[pivots])
    apart = np.abs(off - 2 * np.pi * np.rint(off / (2 * np.pi))) + (upper - lower) / 2
    squares = (np.maximum(high - u, u - low) ** 2).sum() + ((u * high) @ apart**2).min()
    return float(np.sqrt(squares) + 1e-9 * high.sum())  # far more than all the rounding here
