"""Each interval holds the exact result, by 120-digit arithmetic, and is not needlessly wide."""

import math

import numpy as np
import pytest

from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.meters import arctan
from tests.support import mp


def intervals(count, reach):
    """Of any width, and often with an end at a multiple of a quarter turn; with members."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        low = rng.choice([rng.uniform(-reach, reach), rng.integers(-4, 5) * math.pi / 2])
        high = low + rng.choice(
            [0, 10 ** rng.uniform(-15, 0), rng.uniform(0, 7)], p=[0.2, 0.5, 0.3]
        )
        inside = [mp.mpf(low) + t * (mp.mpf(high) - low) for t in (0, 1, 0.5, *rng.random(3))]
        peaks = [k * mp.pi for k in range(math.floor(low / 3.2) - 9, math.ceil(high / 3) + 9)]
        yield (float(low), float(high)), inside + [t for t in peaks if low <= t <= high]


def holds(interval, exact):
    return interval[0] <= exact <= interval[1]


@pytest.mark.parametrize(("ours", "exact"), [(iv.exp, mp.exp), (iv.cos, mp.cos), (arctan, mp.atan)])
def test_a_function_holds_every_value(ours, exact):
    for a, members in intervals(300, 40):
        assert all(holds(ours(a), exact(t)) for t in members), a


def test_the_series_err_by_half_of_their_allowance_at_most():
    for x in np.random.default_rng(1).uniform(-30, 30, 1500):
        for (low, high), exact in (iv.exp_at(x), mp.exp(x)), (iv.cos_at(x), mp.cos(x)):
            assert abs((mp.mpf(low) + high) / 2 - exact) < (high - low) / 4 < 2e-15 * max(1, exact)


@pytest.mark.parametrize(("line", "exact"), [(iv.exp_line, mp.exp), (iv.cos_line, mp.cos)])
def test_a_line_holds_every_value_with_an_error_of_second_order(line, exact):
    for a, members in intervals(400, 4):
        origin, width = a[0] + 0.3, a[1] - a[0]
        slope, rest = line(a, (origin, origin))
        assert all(holds(rest, exact(t) - slope * (t - origin)) for t in members), a
        if width < 0.5:
            assert rest[1] - rest[0] < (width**2 / 7 + 1e-13) * max(1, abs(exact(a[1])))


def test_the_inverses_keep_every_solution():
    narrowed = 0
    for a, members in intervals(300, 9):
        for t in members:
            kept = iv.with_cosine(a, around(mp.cos(t)))
            assert holds(kept, t) and holds(iv.log(around(mp.exp(t))), t), (a, t)
            narrowed += kept[1] - kept[0] < 1e-6 < a[1] - a[0]
    assert narrowed > 300


def around(exact):
    return math.nextafter(float(exact), -math.inf), math.nextafter(float(exact), math.inf)


def test_arithmetic_rounds_outward():
    pairs = list(intervals(200, 3))
    for (a, xs), (b, ys) in zip(pairs, pairs[::-1], strict=True):
        for x, y in ((x, y) for x in xs[:2] for y in ys[:2]):
            assert holds(iv.add(a, b), x + y) and holds(iv.subtract(a, b), x - y)
            assert holds(iv.multiply(a, b), x * y) and holds(iv.hypot(a, b), mp.hypot(x, y))
            assert y == 0 or holds(iv.divide(a, b), x / y)


def test_nan_and_infinity_never_make_an_interval_empty():
    odd = [(math.nan, math.nan), iv.WHOLE, (0.0, math.inf), (1e308, 1.7e308), iv.ZERO]
    for a in odd:
        results = [iv.exp(a), iv.cos(a), iv.exp_line(a, iv.ZERO)[1], iv.cos_line(a, iv.ZERO)[1]]
        for b in odd:
            results += [each(a, b) for each in (iv.add, iv.subtract, iv.multiply, iv.divide)]
        assert all(low <= high for low, high in results), a
    for limits in odd[:2]:
        assert iv.meet((1.0, 2.0), limits) == iv.on_arc((1.0, 2.0), limits) == (1.0, 2.0)
        assert iv.with_cosine((1.0, 2.0), limits) == (1.0, 2.0) and iv.log(limits) == iv.WHOLE
