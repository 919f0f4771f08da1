"""The dense path's allowances for rounding, against 120-digit arithmetic."""

import numpy as np
import pytest

import certsync as cs
from certsync.linalg.dense import DenseForm
from certsync.sync import problem as problem_module
from certsync.sync.duality import slack_form
from certsync.sync.problem import checked_point, gram_form
from certsync.sync.tolerance import objective_error
from experiments.soundness.allowance import filled_star, share_used, two_hubs
from tests.support import mp, precise, random_phasors, random_vector


def posed(role, n, noise, decades, offset=0.0):
    """A dense problem near a planted point, its minimum, and its exact C*C."""
    rng = np.random.default_rng([n, decades])
    z, grades = random_phasors(rng, n), 10 ** rng.uniform(0, decades, (n, 1))
    if role == "H":
        h = grades * grades.T * (np.outer(z, z.conj()) + noise * random_vector(rng, n, n))
        h = np.triu(h, 1) + np.triu(h, 1).conj().T
        problem = cs.PhaseProblem.from_hermitian(h + offset * np.eye(n))
        exact = np.diag(abs(precise(h)).sum(axis=1)) - precise(h)
    else:
        c = grades * random_vector(rng, n, n)
        c += noise * random_vector(rng, n, n) - np.outer(c @ z, z.conj()) / n
        problem, exact = cs.PhaseProblem(c), precise(c.conj().T) @ precise(c)
    assert isinstance(gram_form(problem), DenseForm)
    return problem, cs.refine(problem, z).x, exact


def least_with_one_fixed(matrix, anchor=0):
    """The minimum of v*Mv over all v with v[anchor] = 1, or None if there is none."""
    m = np.roll(matrix, -1 - anchor, axis=(0, 1))
    while len(m) > 1:
        if not m[0, 0].real > 0:
            return None
        m = m[1:, 1:] - np.outer(m[1:, 0] / m[0, 0], m[0, 1:])
    return m[0, 0].real


def check_bounds(problem, x, exact):
    """The objective is within its allowance, and the bound is below what duality gives exactly."""
    verdict, x = cs.certify(problem, x), checked_point(problem, x)
    on_torus = precise(x) / abs(precise(x))
    value = mp.re(on_torus.conj() @ exact @ on_torus)
    assert abs(verdict.objective - value) <= objective_error(problem, x)
    y = problem.multipliers(x)
    anchor = slack_form(problem, y).rounding.argmax()
    least = least_with_one_fixed(exact - np.diag(precise(y)), anchor)
    assert verdict.certified and verdict.lower_bound <= max(precise(y).sum() + least, 0)


@pytest.fixture
def always_dense(monkeypatch):
    monkeypatch.setattr(problem_module, "_DENSE_FROM", 2)


@pytest.mark.parametrize("role, offset", [("H", 0), ("H", 1e18), ("C", 0)])
@pytest.mark.parametrize("noise", [0, 1e-7, 0.1])
@pytest.mark.parametrize("decades", [0, 4])
def test_the_pinned_bound_is_below_the_exact_one(always_dense, role, offset, noise, decades):
    check_bounds(*posed(role, 10, noise, decades, offset))


@pytest.mark.slow
def test_the_same_at_a_size_that_is_dense_by_itself():
    check_bounds(*posed("H", 66, 1e-5, 3))


@pytest.mark.parametrize("role", "HC")
@pytest.mark.parametrize("decades", [0, 2, 5])
def test_a_slack_that_factors_past_its_allowance_is_definite(always_dense, role, decades):
    problem, x, exact = posed(role, 10, 1e-3, decades)
    y = problem.multipliers(x)
    form = slack_form(problem, y)
    # The slack is singular, so rounding alone decides at which of these shifts it first factors.
    shifts = (k / 256 * form.rounding for k in range(-256, 1024))
    edge = next(shift for shift in shifts if form.factor(shift - form.rounding) is not None)
    shifted = exact - np.diag(precise(y) - precise(edge))
    assert least_with_one_fixed(shifted) > 0
    # The check can fail: it does so without the allowance, and a little more.
    assert not (least_with_one_fixed(shifted - np.diag(precise(2 * form.rounding))) or 0) > 0


@pytest.mark.parametrize("role", "HC")
def test_the_shifted_bound_is_dual_feasible(always_dense, role):
    problem, x, exact = posed(role, 10, 0.05, 0)
    # This makes the slack indefinite even with a variable pinned.
    raised = 2 * gram_form(problem).main_diagonal().max()
    y = problem.multipliers(x) + raised
    bound = cs.certify(problem, x, multipliers=y).lower_bound
    shift = (precise(y).sum() - bound) / 10
    assert bound > 0 and least_with_one_fixed(exact - np.diag(precise(y) - shift)) > 0


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="needs extended precision")
@pytest.mark.parametrize("n", [63, 150])
def test_the_allowance_covers_the_sums_at_a_hub(n):
    for weight in 0.1, 0.7, 0.9, 1.1:
        assert share_used(weight * two_hubs(n), "H") < 1
        assert share_used(weight * filled_star(n), "C") < 1


def test_no_bound_at_a_hub_is_above_an_exact_fit():
    """The point of ones costs nothing, and these multipliers overstate that by a trace at most."""
    for weight in 0.1, 0.7, 0.9, 1.1:
        problem = cs.PhaseProblem.from_hermitian(weight * two_hubs(1000))
        x = np.exp(1e-3j * np.arange(1000))
        for size in 0, 1e-12, 1e-11, 1e-10, 1e-9:
            y = size * np.isin(np.arange(1000), (1, 2))
            assert cs.certify(problem, x, multipliers=y).lower_bound == 0
