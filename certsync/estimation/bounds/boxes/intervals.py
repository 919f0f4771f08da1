"""Interval arithmetic for kernels. Each result holds the exact one for all members of its operands.

An interval is a pair (low, high), and is empty if low > high. Only `meet` and `hull` take an empty
one. A NaN becomes an infinite end, so it can only widen a result. The C library promises no bound
on its functions, so exp and cos come from their series, and its inverses are checked against those.
"""

import math

import numpy as np

from certsync.linalg._jit import kernel
from certsync.linalg.ball import UNIT

Interval = tuple[float, float]

ZERO, WHOLE, EMPTY = (0.0, 0.0), (-math.inf, math.inf), (math.inf, -math.inf)
PI = math.pi, math.nextafter(math.pi, 4)
QUARTER_TURN, TURN = (PI[0] / 2, PI[1] / 2), (2 * PI[0], 2 * PI[1])

_UNDERFLOW = 1e-100  # far above the subnormal numbers, on which arithmetic is slow
# Each constant as a head of 33 bits, whose small multiples are exact, and the rest.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_PI = 3.1415926534682512, 1.2154201013012384e-10
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(14, -1, -1)])
_COS_SERIES = np.array([(-1) ** k / math.factorial(2 * k) for k in range(11, -1, -1)])
# The reduction, the coefficients and Horner's rule err by under 14 units in all: of the result for
# exp, and of 1 for cos. The terms left out add less than 0.01 unit.
_SERIES_ERROR = 16 * UNIT
_INVERSE_MARGIN = 1e-14  # enough for a good inverse to pass its check


@kernel
def up(x: float) -> float:
    """No less than any number that rounds to x, even after two operations of one sign."""
    y = x + (4 * UNIT * abs(x) + _UNDERFLOW)
    return math.inf if np.isnan(y) else y


@kernel
def down(x: float) -> float:
    return -up(-x)


@kernel
def is_empty(a: Interval) -> bool:
    return a[0] > a[1]


@kernel
def meet(a: Interval, b: Interval) -> Interval:
    return b[0] if b[0] > a[0] else a[0], b[1] if b[1] < a[1] else a[1]


@kernel
def hull(a: Interval, b: Interval) -> Interval:
    if is_empty(a) or is_empty(b):
        return b if is_empty(a) else a
    return a[0] if a[0] < b[0] else b[0], a[1] if a[1] > b[1] else b[1]


@kernel
def middle(a: Interval) -> float:
    return (a[0] + a[1]) / 2


@kernel
def largest(a: Interval) -> float:
    """The greatest modulus."""
    return a[1] if a[1] > -a[0] else -a[0]


@kernel
def add(a: Interval, b: Interval) -> Interval:
    return down(a[0] + b[0]), up(a[1] + b[1])


@kernel
def subtract(a: Interval, b: Interval) -> Interval:
    return down(a[0] - b[1]), up(a[1] - b[0])


@kernel
def shift(a: Interval, x: float) -> Interval:
    return down(a[0] + x), up(a[1] + x)


@kernel
def scale(a: Interval, x: float) -> Interval:
    return (down(a[0] * x), up(a[1] * x)) if x >= 0 else (down(a[1] * x), up(a[0] * x))


@kernel
def multiply(a: Interval, b: Interval) -> Interval:
    return hull(scale(a, b[0]), scale(a, b[1]))


@kernel
def divide(a: Interval, b: Interval) -> Interval:
    if b[0] > 0 or b[1] < 0:
        return multiply(a, (down(1 / b[1]), up(1 / b[0])))
    return WHOLE


@kernel
def hypot(a: Interval, b: Interval) -> Interval:
    """The moduli of the points of a rectangle."""
    near_a = 0.0 if a[0] <= 0 <= a[1] else min(abs(a[0]), abs(a[1]))
    near_b = 0.0 if b[0] <= 0 <= b[1] else min(abs(b[0]), abs(b[1]))
    near = down(down(near_a * near_a) + down(near_b * near_b))
    far = up(up(largest(a) * largest(a)) + up(largest(b) * largest(b)))
    return down(math.sqrt(near)) if near > 0 else 0.0, up(math.sqrt(far))


@kernel
def exp_at(x: float) -> Interval:
    if not abs(x) < 200:
        return 0.0, math.inf
    doublings = np.rint(x / (_LOG_2[0] + _LOG_2[1]))
    rest, total = (x - doublings * _LOG_2[0]) - doublings * _LOG_2[1], 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    total = math.ldexp(total, int(doublings))
    return total * (1 - _SERIES_ERROR), total * (1 + _SERIES_ERROR)


@kernel
def exp(a: Interval) -> Interval:
    return exp_at(a[0])[0], exp_at(a[1])[1]


@kernel
def log(a: Interval) -> Interval:
    """Of the positive members."""
    if a[1] <= 0:
        return EMPTY
    low, high = np.log(a[0]), np.log(a[1])
    low, high = low - _INVERSE_MARGIN * (1 + abs(low)), high + _INVERSE_MARGIN * (1 + abs(high))
    return (
        low if exp_at(low)[1] <= a[0] < math.inf else -math.inf,
        high if exp_at(high)[0] >= a[1] else math.inf,
    )


@kernel
def cos_at(x: float) -> Interval:
    if not abs(x) < 1e5:
        return -1.0, 1.0
    halves = np.rint(x / PI[0])
    rest, total = (x - halves * _PI[0]) - halves * _PI[1], 0.0
    for coefficient in _COS_SERIES:
        total = total * (rest * rest) + coefficient
    if int(halves) & 1:
        total = -total
    return total - _SERIES_ERROR, total + _SERIES_ERROR


@kernel
def turns(a: Interval, arc: Interval) -> Interval:
    """The least and the greatest whole number of turns that may move the arc onto a."""
    count = divide(subtract(a, arc), TURN)
    return np.ceil(count[0]), np.floor(count[1])


@kernel
def on_arc(a: Interval, arc: Interval) -> Interval:
    """The members that lie on the arc, up to whole turns."""
    count = turns(a, arc)
    return EMPTY if is_empty(count) else meet(a, add(arc, multiply(count, TURN)))


@kernel
def cos(a: Interval) -> Interval:
    low, high = hull(cos_at(a[0]), cos_at(a[1]))
    return low if is_empty(turns(a, PI)) else -1.0, high if is_empty(turns(a, ZERO)) else 1.0


@kernel
def with_cosine(a: Interval, cosine: Interval) -> Interval:
    """The members whose cosine lies in this interval."""
    if cosine[0] > 1 or cosine[1] < -1:
        return EMPTY
    near, far = np.arccos(cosine[1] + _INVERSE_MARGIN), np.arccos(cosine[0] - _INVERSE_MARGIN)
    if not (0 <= near <= PI[0] and cos_at(near)[0] >= cosine[1]):
        near = 0.0
    if not (0 <= far <= PI[0] and cos_at(far)[1] <= cosine[0]):
        far = PI[1]
    return hull(on_arc(a, (near, far)), on_arc(a, (-far, -near)))


@kernel
def exp_line(a: Interval, origin: Interval) -> tuple[float, Interval]:
    """A slope and a rest: exp(t) lies in slope (t - t0) + rest, for t in a and t0 in `origin`.

    For any k > 0, exp(d) - k d is convex, and at least k (1 - log k) >= k (2 - k).
    """
    mid = middle(a)
    half = largest(shift(a, -mid))
    k = 1 + half * half / 6
    ends = hull(
        subtract(exp_at(half), scale((k, k), half)), add(exp_at(-half), scale((k, k), half))
    )
    height = exp_at(mid)
    rest = multiply((down(k * down(2 - k)), ends[1]), height)
    return _moved_line(scale(height, k), rest, mid, half, origin)


@kernel
def cos_line(a: Interval, origin: Interval) -> tuple[float, Interval]:
    """The same for cos(t) = cos(m) cos(d) - sin(m) sin(d), about the middle m.

    For |d| <= h, d - d^3 / 6 is within h^3 / 24 of (1 - h^2 / 8) d, and within h^5 / 120 of sin d.
    """
    mid = middle(a)
    half = largest(shift(a, -mid))
    square = scale((half, half), half)
    bend = up(up(square[1] * half) * up(1 / 24 + up(square[1] / 120)))
    sine = cos(subtract((mid, mid), QUARTER_TURN))
    slope = multiply(sine, shift(scale(square, 0.125), -1.0))
    rest = add(multiply(cos_at(mid), cos((-half, half))), multiply(sine, (-bend, bend)))
    whole = cos(a)
    if rest[1] - rest[0] < whole[1] - whole[0]:
        return _moved_line(slope, rest, mid, half, origin)
    return 0.0, whole


@kernel
def _moved_line(
    slopes: Interval, rest: Interval, mid: float, half: float, origin: Interval
) -> tuple[float, Interval]:
    """From slopes (t - mid) + rest, for |t - mid| <= half, to one slope about the origin."""
    slope = middle(slopes)
    rest = add(rest, multiply(shift(slopes, -slope), (-half, half)))
    return slope, add(rest, scale(shift(origin, -mid), slope))
