"""No constant swells the tolerance of a problem (P), and no negligible row makes it unreachable."""

import numpy as np
import pytest

import certsync as cs
from tests.support import DATA, random_phasors, random_vector

PHASE_LINK = np.load(DATA / "verdicts/phase_link.npy")


def solve(problem):
    return cs.refine(problem, cs.spectral_init(problem)).x


def value(h, x):
    return np.vdot(x, h @ x).real


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_only_the_optimum_of_a_matrix_that_is_nearly_all_offset_is_certified(unit):
    methods = ["spectral", "spectral+newton", "spectral+trust-region", "staircase"]
    problem = cs.PhaseProblem.from_hermitian(unit * PHASE_LINK)
    start, *solved = cs.compare(problem, methods, repeats=1)
    assert start.status == "not_certified" and value(PHASE_LINK, start.x) < -15.1
    for record in solved:
        assert record.status == "certified"
        assert value(PHASE_LINK, record.x) == pytest.approx(-14.994805, abs=1e-6)
        assert record.tolerance == pytest.approx(unit * 14.994805e-4, rel=1e-6, abs=0)


def test_the_sdp_is_solved_to_the_scale_of_the_optimum_and_not_of_the_offset():
    problem = cs.PhaseProblem.from_hermitian(PHASE_LINK)
    relaxation = cs.solve_sdp(problem)
    assert relaxation.solved and relaxation.certificate.certified
    assert problem.offset - relaxation.lower_bound == pytest.approx(-14.994805, rel=1e-4)


@pytest.mark.parametrize("n", [3, 12, 80])
@pytest.mark.parametrize("prove", [False, True])
def test_an_optimum_of_zero_is_certified_and_a_point_beside_it_is_not(n, prove):
    rng = np.random.default_rng(n)
    truth, c = random_phasors(rng, n), random_vector(rng, 2 * n, n)
    c -= np.outer(c @ truth, truth.conj()) / n
    problem = cs.PhaseProblem.from_hermitian(-c.conj().T @ c)
    assert cs.certify(problem, truth, prove=prove).certified
    assert cs.solve_staircase(problem).certificate.certified
    assert not cs.certify(problem, truth * np.exp(1e-4j * rng.normal(size=n))).certified


@pytest.mark.parametrize("rows", [[[1e4, 0]], [[1e4, -1e4], [1e4, 1e4]]], ids=["lone", "opposed"])
def test_rows_that_sum_to_a_constant_do_not_swell_the_tolerance(rows):
    problem = cs.PhaseProblem([*np.hstack([rows, np.zeros((len(rows), 1))]).tolist(), [0, 1, -1]])
    assert cs.certify(problem, np.ones(3)).certified
    assert not cs.certify(problem, np.exp([0, 0, 0.1j])).certified


@pytest.mark.parametrize("weight", [1e-12, 1e-30, 1e-60])
def test_a_negligible_edge_leaves_noiseless_data_certifiable(weight):
    truth = random_phasors(np.random.default_rng(0), 30)
    edges = np.eye(30, k=1) + np.eye(30, k=2) + weight * np.eye(30, k=29)
    problem = cs.PhaseProblem.from_hermitian((edges + edges.T) * np.outer(truth, truth.conj()))
    assert cs.certify(problem, solve(problem)).certified


@pytest.mark.parametrize("shift", [1e2, 1e6, 1e9, 1e10])
def test_the_shift_in_a_factor_of_a_hermitian_matrix_does_not_swell_the_tolerance(shift):
    rng = np.random.default_rng(0)
    truth, noise = random_phasors(rng, 8), 0.2 * random_vector(rng, 8, 8)
    h = np.outer(truth, truth.conj()) + noise + noise.conj().T
    problem = cs.PhaseProblem(np.linalg.cholesky(shift * np.eye(8) - h).conj().T)
    best = solve(cs.PhaseProblem.from_hermitian(h))
    turned = best * np.exp(0.3j * (np.arange(8) == 3))
    assert value(h, turned) < 0.995 * value(h, best)
    assert cs.certify(problem, best).certified and not cs.certify(problem, turned).certified


@pytest.mark.parametrize("name", ["exact_fit", "offset", "constant"])
@pytest.mark.parametrize("number", [np.nan, np.inf])
def test_the_numbers_that_set_the_tolerance_must_be_finite(name, number):
    with pytest.raises(cs.InputError, match=name):
        cs.PhaseProblem([[1, -1]], **{name: number})
