"""Each family's derivatives against finite differences, and its enclosures against 120 digits."""

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.model import full_model
from certsync.grid.kinds import KINDS
from certsync.linalg.ball import exp_j
from certsync.linalg.entries import symmetric_entries
from experiments.soundness.grids import random_case
from experiments.soundness.model import objective, readings
from tests.support import mp, precise_objective


def instance(seed, kind):
    """Twelve meters of one kind, some at one site, and a state well away from their readings."""
    rng = np.random.default_rng(seed)
    network = cs.load_network(random_case(rng))
    n = network.n_nodes
    truth, v = np.exp(rng.normal(0, 0.1, (2, n)) + 1j * rng.uniform(-3, 3, (2, n)))
    site = rng.integers(network.n_sites if KINDS[kind].on_branches else n, size=12)
    blank = cs.Measurements([kind] * 12, site, np.ones(12), rng.uniform(0.01, 0.1, 12))
    value = readings(network, blank, truth) * rng.uniform(0.9, 1, 12)
    return network, cs.Measurements(blank.kind, site, value, blank.sigma), v, rng


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_derivatives_match_finite_differences(kind, seed):
    network, meters, v, rng = instance(seed, kind)
    problem, h = pose(network, meters), 1e-5
    model, d = full_model(problem), rng.normal(size=(len(v), 2))
    moved = [model.move(v, t * h * d) for t in (-2, -1, 0, 1, 2)]
    f = np.array([objective(network, meters, state) for state in moved])
    point, analysis = model.at(v), problem.indexing.analysis
    assert point.objective + problem.objective_offset == pytest.approx(f[2], rel=1e-12)
    assert 2 * np.vdot(point.gradient, d) == pytest.approx(f @ [1, -8, 0, 8, -1] / (12 * h), 1e-7)
    slope = (model.at(moved[3]).residual - model.at(moved[1]).residual) / (2 * h)
    np.testing.assert_allclose(model.jacobian(v) @ d.ravel(), slope, atol=1e-5 * abs(slope).max())

    def form(values):
        return d.ravel() @ symmetric_entries(analysis, values).to_rows((d.size,) * 2) @ d.ravel()

    assert form(model.gain(v)) == pytest.approx(slope @ slope, rel=1e-5)
    wide = [objective(network, meters, model.move(v, t * h * d)) for t in (-20, -10, 0, 10, 20)]
    second = np.dot(wide, [-1, 16, -30, 16, -1]) / (1200 * h * h)
    assert 2 * form(model.add_curvature(point, 1.0, model.gain(v))) == pytest.approx(second, 1e-5)


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_the_rigorous_objective_lies_just_above_the_true_one(kind):
    network, meters, v, _ = instance(7, kind)
    true = precise_objective(network, meters, v)
    assert true <= pose(network, meters).objective_above(v) <= true * (1 + 1e-10)


def test_the_exponential_is_enclosed():
    angles = np.random.default_rng(0).uniform(-8, 8, 200)
    ball = exp_j(angles)
    assert ball.radius.max() < 1e-13
    for angle, mid, radius in zip(angles, ball.mid, ball.radius, strict=True):
        assert abs(mp.expj(angle) - complex(mid)) <= radius
