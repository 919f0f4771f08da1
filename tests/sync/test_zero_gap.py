import numpy as np
import pytest

import certsync as cs
from tests.support import simulated
from tests.sync.phase_problems import grid_problem, ring, wound_ring


def minimum(problem, method="newton"):
    return cs.refine(problem, cs.spectral_init(problem, "leading"), method).x


@pytest.mark.parametrize("method", ["newton", "trust-region", "power"])
def test_it_is_the_sign_of_the_lowest_eigenvalue_across_the_transition(method):
    seen = set()
    for seed, noise in enumerate(np.linspace(0.2, 0.7, 24) * 40**0.5):
        problem = cs.random_problem(40, noise, seed=seed)[0]
        x, c = minimum(problem, method), problem.matrix.toarray()
        gram = c.conj().T @ c
        lowest = np.linalg.eigvalsh(gram - np.diag((x.conj() * (gram @ x)).real))[0]
        verdicts = [cs.certify(problem, x, tolerance=t) for t in (None, 0.0, 1e9)]
        assert {verdict.zero_gap for verdict in verdicts} == {lowest > -1e-8}
        seen.add(verdicts[0].zero_gap)
    assert seen == {True, False}


@pytest.mark.slow
def test_a_staircase_may_be_tight_within_the_tolerance_and_not_exact():
    problem = cs.random_problem(300, 0.42 * 300**0.5, seed=8)[0]
    found = cs.solve_staircase(problem, tolerance=50.0)  # 1e-4 of the objective
    assert found.status == "tight" and found.rank == 2 and not found.certificate.zero_gap
    assert cs.delta(problem, found.x) / 300 == pytest.approx(23.6, abs=0.05)


def test_a_certified_point_beside_the_optimum_has_a_gap():
    problem = ring(8, 2.0)[0]
    x = minimum(problem)
    near = cs.certify(problem, x * np.exp(1e-4j * (np.arange(8) == 3)))
    assert near.certified and not near.zero_gap
    assert cs.certify(problem, x).zero_gap and cs.certify(problem, x, prove=True).zero_gap


def test_noiseless_data_have_no_gap_at_the_spectral_start():
    for problem in grid_problem("case118", sigma_power=0.0), cs.random_problem(30, 0.0)[0]:
        assert cs.certify(problem, cs.spectral_init(problem)).zero_gap


def test_coarse_rounding_does_not_pass_for_a_zero_gap():
    problem, _, wound = wound_ring()
    c = problem.matrix.toarray()
    c[3] *= 1e9
    stiff = cs.PhaseProblem(c)
    verdict = cs.certify(stiff, cs.refine(stiff, wound).x, tolerance=1e9)
    assert verdict.certified and verdict.gap > 1 and not verdict.zero_gap


@pytest.mark.parametrize("sigma_power", [0.0, 0.02])
def test_on_a_grid_it_belongs_to_the_optimum_and_not_to_a_state_beside_it(sigma_power):
    network, meters, _ = simulated("case14", sigma_power=sigma_power)
    result = cs.estimate(network, meters)
    turned = result.voltage * np.exp(1e-5j * (np.arange(14) == 5))
    verdict = cs.certify_state(network, meters, turned, tolerance=1.0).certificate
    assert result.certificate.zero_gap and verdict.certified and not verdict.zero_gap
