import numpy as np
import pytest

import certsync as cs
from tests.support import random_phasors, random_vector
from tests.sync.phase_problems import ring


def test_a_step_is_the_published_one():
    rng = np.random.default_rng(0)
    half, x = random_vector(rng, 20, 20), random_phasors(rng, 20)
    h = half + half.conj().T
    step = cs.refine(cs.PhaseProblem.from_hermitian(h), x, "power", max_iterations=1).x
    # The inertia a that makes (H + aI) x point along the step
    inertia = -(step.conj() * (h @ x)).imag / (step.conj() * x).imag
    least = -np.linalg.eigvalsh(h)[0]
    assert np.ptp(inertia) < 1e-8 and least <= inertia[0] < 1.1 * least


@pytest.mark.parametrize(("n", "weight"), [(2, 1.0), (3, 1e-40), (9, 1e40)])
def test_it_descends_to_the_optimum_at_any_scale(n, weight):
    problem, optimum = ring(n, 1.0, weight)
    run = cs.refine(problem, random_phasors(np.random.default_rng(1), n), "power")
    assert (np.diff(run.history) <= 1e-12 * run.objective).all()
    assert run.converged and run.objective == pytest.approx(optimum, rel=1e-10, abs=0)


@pytest.mark.filterwarnings("error")
def test_it_stops_on_noiseless_data_and_on_no_data():
    for problem in cs.random_problem(30, 0.0, degree=5)[0], cs.PhaseProblem(np.zeros((1, 30))):
        run = cs.refine(problem, np.ones(30), "power")
        assert run.converged and cs.certify(problem, run.x).certified
