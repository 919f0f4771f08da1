"""The numbered lines of the derivation, and the derivatives, on random grids.

The lines are those of docs/explanation/full-certificate.md.
"""

from collections import Counter

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.expansion import expand
from certsync.estimation.bounds.local import local_test
from certsync.estimation.bounds.quadratic import raise_floor
from certsync.estimation.bounds.region import Region, magnitude_box
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.model import full_model
from certsync.linalg.entries import symmetric_entries
from certsync.sync.descent import minimize
from experiments.soundness import examine, grids, verdicts
from experiments.soundness.model import objective as true_objective
from tests.support import random_phasors, simulated


def local_slack(expansion, low, high):
    return local_test(expansion, Region(None, np.inf, low, high)).slack(np.empty(0))


def instance(seed):
    """A random problem without exact powers, so that random states are feasible."""
    rng = np.random.default_rng(seed)
    network, m, truth = grids.random_problem(rng)
    sigma = np.where((m.kind > 0) & (m.sigma == 0), 0.01, m.sigma)
    meters = cs.Measurements(m.kind, m.site, m.value, sigma)
    problem, n = pose(network, meters), network.n_nodes

    def state(spread=1.0):
        step = spread * (rng.uniform(-0.5, 0.5, n) + 1j * rng.uniform(-3, 3, n))
        return problem.hold(truth * np.exp(step))

    return problem, state, lambda v: true_objective(network, meters, v)


@pytest.mark.parametrize("seed", range(15))
def test_1_the_expansion_is_exact_about_any_state(seed):
    problem, state, objective = instance(seed)
    v0, v, split = state(), state(), problem.indexing.of_powers.stop
    expansion = expand(problem, evaluate(problem, v0))
    # With a floor of 0, Q vanishes and the slack is S alone.
    slack = local_slack(expansion, np.zeros(len(v)), np.full(len(v), np.inf))
    weight = problem.weight * np.append(np.ones(split), problem.magnitude / np.abs(v0))
    squares = weight @ (problem.predict(v) - problem.predict(v0)) ** 2
    quadratic = np.vdot(v, slack.form.apply(v)).real
    assert slack.offset + quadratic + squares == pytest.approx(objective(v), rel=1e-9)


@pytest.mark.parametrize("seed", range(15))
def test_2_a_change_of_power_is_linear_in_v_and_xi(seed):
    problem, state, _ = instance(seed)
    v0, v, rows = state(), state(), problem.indexing.powers.rows
    expansion, u, u0 = expand(problem, evaluate(problem, v0)), np.abs(v), np.abs(v0)
    xi = v / u * (u - u0) * (1 + u0 / u)
    change = (problem.network.site_power(v) - problem.network.site_power(v0))[
        problem.indexing.power_sites
    ]
    linear = rows.to_sparse(expansion.powers.data) @ v + expansion.powers.g * xi[rows.own_column]
    np.testing.assert_allclose(np.abs(change), u[rows.own_column] * np.abs(linear), rtol=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_3_the_quadratic_lies_below_the_objective_and_touches_it(seed):
    problem, state, objective = instance(seed)
    v0 = state(0.02)
    expansion = expand(problem, evaluate(problem, v0))
    for v in [v0] + [state(spread) for spread in np.geomspace(1e-3, 1, 20)]:
        slack = local_slack(expansion, np.abs(v), np.abs(v))  # the tightest floor that holds v
        model = slack.offset + np.vdot(v, slack.form.apply(v)).real
        assert model <= objective(v) * (1 + 1e-9)
        assert v is not v0 or model == pytest.approx(objective(v0), rel=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_3_holds_with_the_floor_raised_at_weak_buses(seed):
    rng = np.random.default_rng(seed)
    case = grids.random_case(rng)
    case["branch"][:, 2:4] *= 1 / case["branch"][:, 3:4]
    network = cs.load_network(case)
    n = network.n_nodes
    v0 = random_phasors(rng, n)
    meters = cs.simulate(network, v0, "all", sigma_power=0.5, sigma_vm=0.01, seed=rng)
    problem = pose(network, meters)
    expansion = expand(problem, evaluate(problem, v0))
    low, high = np.full(n, 0.5), np.full(n, 1.1)
    floor, stiffness = raise_floor(expansion, low, high)
    assert (floor > 0.8).any()
    slack, sites = local_slack(expansion, low, high), problem.indexing.power_sites
    node, weight = network.site_node[sites], expansion.powers.pair_weight
    for spread in np.geomspace(1e-3, 0.5, 200):
        u = np.minimum(1 + rng.uniform(-spread, spread, n), 1.1)
        v = u * random_phasors(rng, n)
        change = np.abs(network.site_power(v) - network.site_power(v0))[sites] ** 2
        lent = np.bincount(node, weight * change * ((floor / u)[node] ** 2 - 1))
        assert (lent <= (expansion.vm_curvature - stiffness) * (u - 1) ** 2).all()
        model = slack.offset + np.vdot(v, slack.form.apply(v)).real
        assert model <= true_objective(network, meters, v)


@pytest.mark.parametrize("seed", range(15))
def test_4_no_state_as_good_lies_outside_the_box(seed):
    problem, state, objective = instance(seed)
    for v in (state(spread) for spread in np.geomspace(1e-3, 1, 10)):
        low, high = magnitude_box(problem, objective(v), None)
        assert (low <= np.abs(v) + 1e-15).all() and (np.abs(v) - 1e-15 <= high).all()


def test_with_exact_magnitudes_the_slack_is_the_papers():
    network, meters, _ = simulated("case14", meters="all")
    problem, x = pose(network, meters), random_phasors(np.random.default_rng(0), 14)
    u = problem.magnitude
    ours = local_slack(expand(problem, evaluate(problem, u * x)), u, u).form.to_sparse().toarray()
    papers = cs.slack_matrix(cs.angle_problem(network, meters), x).toarray()
    np.testing.assert_allclose(u[:, None] * ours * u, papers, atol=1e-12 * np.abs(papers).max())


@pytest.mark.parametrize("seed", range(10))
def test_the_matrix_c_reproduces_the_weighted_objective(seed):
    rng = np.random.default_rng(seed)
    network = cs.load_network(grids.random_case(rng))
    n, sites = network.n_nodes, rng.integers(network.n_sites, size=15)  # some come twice
    u, sigma = rng.uniform(0.8, 1.2, n), rng.uniform(0.01, 1, 15)
    meters = cs.Measurements(
        np.repeat([0, 1, 2], [n, 15, 15]),
        np.concatenate([np.arange(n), sites, sites]),
        np.append(u, rng.normal(size=30)),
        np.concatenate([np.zeros(n), sigma, sigma]),
    )
    x = random_phasors(rng, n)
    expected = true_objective(network, meters, u * x)
    assert cs.angle_problem(network, meters).objective(x) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_derivatives_match_finite_differences(seed):
    problem, state, objective = instance(seed)
    model, v, h = full_model(problem), state(0.3), 1e-4
    d = np.random.default_rng(seed).normal(size=(len(v), 2)) * (model.pins == 0)
    moved = [model.move(v, t * d) for t in (-h, 0, h)]
    back, here, ahead = map(objective, moved)
    point, analysis = model.at(v), problem.indexing.analysis
    wide = objective(model.move(v, 2 * h * d)) - objective(model.move(v, -2 * h * d))
    fourth_order = (8 * (ahead - back) - wide) / (12 * h)
    assert 2 * np.vdot(point.gradient, d) == pytest.approx(fourth_order, rel=1e-7)
    slope = (model.at(moved[2]).residual - model.at(moved[0]).residual) / (2 * h)
    np.testing.assert_allclose(model.jacobian(v) @ d.ravel(), slope, atol=1e-6 * abs(slope).max())
    values = model.add_curvature(point, 1.0, model.gain(v))
    form = d.ravel() @ symmetric_entries(analysis, values).to_rows((d.size,) * 2) @ d.ravel()
    assert 2 * form == pytest.approx((ahead - 2 * here + back) / h**2, rel=1e-4)


def test_newton_converges_quadratically():
    network, meters, truth = simulated("case118", sigma_power=0.5, sigma_vm=0.02)
    problem = pose(network, meters)
    run = minimize(full_model(problem), truth, max_iterations=50, reuse=False)
    excess = np.array(run.history) / run.objective - 1
    last = np.flatnonzero(excess > 1e-13)[-2:]
    assert run.converged and excess[last[1]] < 100 * excess[last[0]] ** 2
    assert find_minimum(problem, truth).objective == pytest.approx(run.objective, rel=1e-11)


@pytest.mark.slow
def test_a_slice_of_the_soundness_study_finds_no_fault():
    total = sum((examine.trial(seed, starts=8) for seed in range(40)), Counter())
    assert not any(total[fault] for fault in verdicts.FAULTS)
    assert total["spurious minima"] >= 10 and total["best minimum certified"] >= 20
