import numpy as np
import pytest

import certsync as cs
from tests.support import random_vector
from tests.sync.phase_problems import grid_problem, loose_problem, side_by_side, wound_ring


def brute_force(problem, steps=120):
    """Bounds on the optimum for five phasors: one is 1, three are on a grid, one is exact.

    The gradient vanishes at the optimum, so the nearest grid point is worse only to second order.
    """
    c = problem.matrix.toarray()
    gram, circle = c.conj().T @ c, np.exp(2j * np.pi * np.arange(steps) / steps)
    x = [1, *np.meshgrid(circle, circle, circle, sparse=True)]
    pairs = sum((np.conj(x[i]) * gram[i, j] * x[j]).real for j in range(4) for i in range(j))
    last = np.abs(sum(gram[4, j] * x[j] for j in range(4)))
    best = gram.trace().real + 2 * (pairs - last).min()
    return best - np.abs(np.triu(gram, 1)).sum() * (2 * np.pi / steps) ** 2, best


def test_a_loose_relaxation_is_confirmed_by_the_sdp_and_by_brute_force():
    problem = loose_problem()
    climbed, conic = cs.solve_staircase(problem), cs.solve_sdp(problem, "SCS")
    assert climbed.status == "loose" and climbed.rank == conic.rank == 2
    assert climbed.lower_bound == pytest.approx(conic.lower_bound, rel=1e-5)
    assert climbed.certificate.status == conic.certificate.status == "not_certified"
    low, high = brute_force(problem)
    assert 1.01 * climbed.relaxed_objective < low <= climbed.certificate.objective <= high


def test_it_settles_a_large_grid_with_noisy_magnitudes():
    problem = grid_problem("case1354pegase", sigma_power=0.02, sigma_vm=0.001)
    found = cs.solve_staircase(problem)
    assert found.status == "loose" and found.rank > 1
    assert 0 <= found.relaxed_objective - found.lower_bound <= 1e-4 * found.lower_bound
    assert found.lower_bound > cs.certify(problem, found.x).lower_bound


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_the_sdp_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        problem = cs.random_problem(24, 1.5, degree=4, seed=rng)[0]
    else:
        problem = cs.PhaseProblem(random_vector(rng, 14, 10) * 10 ** rng.uniform(0, 2, (14, 1)))
    climbed, conic = cs.solve_staircase(problem), cs.solve_sdp(problem, "SCS")
    assert climbed.status != "unsettled" and climbed.solved and conic.solved
    assert climbed.lower_bound <= conic.relaxed_objective
    assert conic.lower_bound <= climbed.relaxed_objective


def test_it_climbs_out_of_a_local_minimum():
    problem, optimum, wound = wound_ring()
    assert cs.refine(problem, wound).objective > 10 * optimum
    found = cs.solve_staircase(problem, wound)
    assert found.status == "improved" and found.rank == 1 and found.certificate.certified
    assert problem.objective(found.x) == pytest.approx(optimum)
    assert cs.solve_staircase(problem, found.x).status == "tight"


def test_it_leaves_a_maximum_where_the_gradient_is_exactly_zero():
    found = cs.solve_staircase(cs.PhaseProblem([[1, 1, 0], [0, 1, 1]]), np.ones(3))
    assert found.status == "improved" and found.certificate.objective < 1e-16


def test_uncoupled_blocks_share_their_columns():
    one = cs.solve_staircase(loose_problem())
    three = cs.solve_staircase(side_by_side(*[loose_problem()] * 3))
    assert three.status == "loose" and three.rank == 2
    assert three.lower_bound == pytest.approx(3 * one.lower_bound, rel=2e-5)


@pytest.mark.parametrize("factor", [1e-30, 1e-4, 1e4, 1e30])
def test_the_scale_of_the_weights_does_not_matter(factor):
    problem = loose_problem()
    scaled, bound = cs.PhaseProblem(problem.matrix * factor), cs.solve_sdp(problem).lower_bound
    for found in (cs.solve_staircase(scaled), cs.solve_sdp(scaled)):
        assert found.rank == 2 and found.lower_bound / factor**2 == pytest.approx(bound, rel=1e-5)


def test_out_of_time_it_claims_nothing():
    problem, optimum, wound = wound_ring()
    found = cs.solve_staircase(problem, wound, time_limit=1e-9)
    assert found.status == "unsettled" and not found.solved and found.lower_bound <= optimum


@pytest.mark.filterwarnings("error")
def test_the_solvers_are_silent_and_leave_the_global_random_state_alone(capfd):
    state = np.random.get_bit_generator().state["state"]
    first, again = (cs.solve_staircase(loose_problem()) for _ in range(2))
    cs.solve_sdp(loose_problem())
    np.testing.assert_equal(np.random.get_bit_generator().state["state"], state)
    assert (first.x == again.x).all() and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_it_climbs_from_a_factor_of_any_rank(rank):
    factor = np.random.default_rng(rank).normal(size=(12, 2 * rank)).view(complex)
    problem, optimum, _ = wound_ring()
    found = cs.solve_staircase(problem, factor)
    assert found.status == "improved" and found.certificate.objective == pytest.approx(optimum)
    loose, usual = (cs.solve_staircase(loose_problem(), x) for x in (factor[:5], None))
    assert loose.status == "loose" and "order=2" in loose.certificate.reason
    assert loose.relaxed_objective == pytest.approx(usual.relaxed_objective, rel=1e-5)


def test_from_its_own_solution_it_has_nothing_left_to_do():
    first = cs.solve_staircase(loose_problem())
    again = cs.solve_staircase(loose_problem(), first.factor)
    assert again.status == "loose" and again.iterations == 0 < first.iterations


@pytest.mark.parametrize(
    "factor", [np.ones((4, 2)), np.ones((5, 0)), np.eye(5, 2), np.full((5, 2), np.nan)]
)
def test_a_senseless_factor_is_refused(factor):
    with pytest.raises(cs.InputError, match="factor"):
        cs.solve_staircase(loose_problem(), factor)
