"""Every enclosure against 120-digit arithmetic."""

import operator
from dataclasses import replace

import numpy as np
import pytest

from certsync.linalg.ball import Ball, above, below, enclose, group_sum
from certsync.linalg.rounding import EnclosedForm, factorization_error
from tests.support import (
    dense_form,
    lowest_precise_eigenvalue,
    precise,
    random_form,
    random_phasors,
    random_vector,
)


def contains(ball, exact):
    return (abs(precise(ball.mid) - exact) <= precise(ball.radius)).all()


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@pytest.mark.parametrize("width", [0, 1e-15, 0.3])
def test_ball_arithmetic_encloses_the_exact_result(operation, width):
    rng = np.random.default_rng(0)
    a, b = random_vector(rng, 2, 300) * 10.0 ** rng.integers(-140, 140, (2, 300))
    b = b.real if operation is operator.truediv else b
    a_radius, b_radius = width * np.abs(a), width * np.abs(b)
    a_member = precise(a) + precise(a_radius) * precise(0.999 * random_phasors(rng, 300))
    b_member = precise(b) + precise(b_radius) * rng.choice([-1, 1], 300)
    result = operation(Ball(a, a_radius), Ball(b, b_radius))
    assert contains(result, operation(a_member, b_member))
    assert (
        result.radius <= 9 * (width + 2e-16) * (np.abs(result.mid) + np.abs(a) + np.abs(b))
    ).all()


def test_sums_that_cancel_and_products_that_underflow_stay_enclosed():
    x = np.array([1e16, 1.0, -1e16, 0.1, 0.2, -0.3])
    sums = group_sum(enclose(x), np.array([0, 0, 0, 1, 1, 1]), 2)
    assert contains(sums, precise(x).reshape(2, 3).sum(axis=1))
    tiny = enclose(np.array([1e-200])) * 1e-200
    assert below(tiny) < 0 < above(tiny)


def test_division_by_a_ball_that_holds_zero_bounds_nothing():
    assert not np.isfinite(below(1 / Ball(np.array([1.0, 0.0]), np.array([1.5, 0.0])))).any()


@pytest.mark.parametrize("seed", range(4))
def test_the_factor_is_exact_for_a_matrix_within_the_stated_row_sums(seed):
    form = random_form(np.random.default_rng(seed), n=9, decades=5)
    form = replace(form, weights=np.abs(form.weights), diagonal=np.full(9, 50.0))
    analysis, factor = form.analysis, form.factor(0.0)
    lower, factored = precise(np.zeros((2, 9, 9)))
    lower[analysis.row, analysis.column] = precise(factor.lower)
    lower[range(9), range(9)] **= -1
    factored[analysis.column, analysis.row] = precise(form.values.conj())
    factored[analysis.row, analysis.column] = precise(form.values)
    factored[range(9), range(9)] = precise(form.values[analysis.start[:-1]].real + 50)
    actual = abs(lower @ lower.conj().T - factored).sum(axis=1)[analysis.rank]
    bound = factorization_error(factor, np.ones(9, dtype=bool))
    assert (actual > 0).all() and (actual <= bound).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_verified_diagonal_lies_below_the_exact_matrix(seed):
    rng = np.random.default_rng(seed)
    form = random_form(rng, n=7, m=9, decades=5)
    nearby = replace(form, data=np.nextafter(form.data.view(float), np.inf).view(complex))
    enclosure = EnclosedForm(form, data_radius=1.01 * np.abs(nearby.data - form.data))
    exact = dense_form(nearby, precise)
    # Shift to the very edge of definiteness, where rounding alone decides whether Cholesky passes.
    edge, unit = -float(lowest_precise_eigenvalue(exact)), form.rounding.max() / 256
    shifts = (np.full(7, edge + k * unit) for k in range(-64, 4096))
    d = next(d for shift in shifts if (d := enclosure.diagonal_below(shift)) is not None)
    assert lowest_precise_eigenvalue(exact - np.diag(precise(d))) >= 0

    x = random_vector(rng, 7)
    image, quadratic = enclosure.products(x)
    assert contains(image, exact @ precise(x))
    assert contains(quadratic.sum()[None], precise(x.conj()) @ exact @ precise(x))
