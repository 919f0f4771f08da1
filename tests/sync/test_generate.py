import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.stats import kstest

import certsync as cs
from tests.support import random_phasors, random_vector


@pytest.mark.parametrize(
    ("n", "degree", "edges"), [(2, None, 1), (9, None, 36), (8, 7, 28), (9, 8, 36), (500, 3, 750)]
)
def test_the_graph_is_connected_and_has_the_edges_asked_for(n, degree, edges):
    problem, truth = cs.random_problem(n, 0.0, degree=degree)
    c = problem.matrix
    assert c.shape == (edges, n) and connected_components(abs(c).T @ abs(c))[0] == 1
    assert problem.objective(truth) < 1e-25 and problem.offset == pytest.approx(2 * edges)


def test_the_noise_has_the_stated_variance():
    problem, truth = cs.random_problem(150, 0.3)
    h = -(problem.matrix.conj().T @ problem.matrix).toarray()
    error = (h - np.outer(truth, truth.conj()))[np.triu_indices(150, 1)]
    assert np.mean(np.abs(error) ** 2) == pytest.approx(0.09, rel=0.04)
    assert abs(np.mean(error**2)) < 0.004


@pytest.mark.parametrize(
    ("n", "degree", "seed", "elsewhere", "at_truth", "next_draw"),
    [  # from release 0208ee2
        (2, None, 0, -1.7175324814987074, 1.6512281095778611, 0.8132702392002724),
        (7, None, 1, 1.3672830306655541, 44.484051325406355, 0.6832869060032571),
        (80, None, 5, -57.00867283727348, 6305.8933634730965, 0.677397857281615),
        (3, 2, 0, -2.416932264235344, 5.697003173287022, 0.9350724237877682),
        (8, 7, 2, -1.8545508051699642, 54.189472130927925, 0.012831093530388249),
        (41, 3.3, 3, -0.6248252333384983, 140.57543077468085, 0.39094878898301344),
        (300, 12, 4, 45.21414955998944, 3613.512263214041, 0.15455278752534996),
    ],
)
def test_released_seeds_keep_their_problems(n, degree, seed, elsewhere, at_truth, next_draw):
    rng = np.random.default_rng(seed)
    problem, truth = cs.random_problem(n, 0.7, degree=degree, seed=rng)
    values = [
        problem.offset - problem.objective(x) for x in (np.exp(1j * np.arange(n) ** 2), truth)
    ]
    assert values == pytest.approx([elsewhere, at_truth], rel=1e-10)
    assert rng.random() == next_draw


def upper_entries(n, *args, **options):
    """H_ij / (z_i conj(z_j)) for all i < j, which is 0 where there is no edge."""
    problem, truth = cs.random_problem(n, *args, **options)
    h = -(problem.matrix.conj().T @ problem.matrix).toarray()
    return (h / np.outer(truth, truth.conj()))[np.triu_indices(n, 1)]


def test_outliers_are_uniform_phasors_on_a_growing_set_of_edges():
    clean, few, many = (upper_entries(100, 0.1, outliers=share) for share in (0, 0.1, 0.6))
    in_few, in_many = np.abs(few - clean) > 1e-9, np.abs(many - clean) > 1e-9
    assert [in_few.mean(), in_many.mean()] == pytest.approx([0.1, 0.6], abs=0.02)
    assert in_many[in_few].all()
    np.testing.assert_allclose(np.abs(many[in_many]), 1)
    assert kstest(np.angle(many[in_many]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01


@pytest.mark.parametrize("n", [5, 6])
def test_an_erdos_renyi_graph_has_each_edge_independently(n):
    options = {"degree": 0.3 * (n - 1), "graph": "erdos-renyi"}
    edges = np.array([upper_entries(n, 0, seed=seed, **options) != 0 for seed in range(300)])
    assert edges.mean(axis=0) == pytest.approx(0.3, abs=0.09)
    assert edges.sum(axis=1).var() == pytest.approx(edges.shape[1] * 0.3 * 0.7, rel=0.25)


@pytest.mark.filterwarnings("ignore::certsync.errors.CertsyncWarning")
@pytest.mark.parametrize("degree", [0, 0.8])
def test_a_graph_in_pieces_is_solved_but_not_uniquely(degree):
    problem, _ = cs.random_problem(30, 0.01, degree=degree, graph="erdos-renyi")
    verdict = cs.certify(problem, cs.refine(problem, cs.spectral_init(problem)).x)
    assert verdict.certified and not verdict.unique


def test_the_seed_decides_the_instance():
    a, b, c = (cs.random_problem(30, degree=4, seed=seed)[0].matrix for seed in (1, 1, 2))
    assert (a != b).nnz == 0 < (a != c).nnz


@pytest.mark.parametrize(
    "options",
    [
        {"n": 1},
        {"n": 4.5},
        {"n": 10**6},
        {"noise": -1},
        {"noise": np.nan},
        {"degree": 1},
        {"degree": 9},
        {"degree": -1, "graph": "erdos-renyi"},
        {"graph": "star"},
        {"outliers": 1.5},
        {"outliers": np.nan},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(cs.InputError):
        cs.random_problem(**{"n": 9} | options)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_matrix_need_be_hermitian_only_to_its_own_precision(convert):
    rng = np.random.default_rng(0)
    basis = random_vector(rng, 40, 40).astype(np.complex64)
    h = basis * rng.normal(size=40).astype(np.float32) @ basis.conj().T
    assert h.dtype == np.complex64 and (h != h.conj().T).any()
    problem, x = cs.PhaseProblem.from_hermitian(convert(h)), random_phasors(rng, 40)
    assert problem.offset - problem.objective(x) == pytest.approx((x.conj() @ h @ x).real)
    for wrong in (h.astype(complex), h + np.triu(h) * np.float32(1e-3)):
        with pytest.raises(cs.InputError, match="Hermitian"):
            cs.PhaseProblem.from_hermitian(convert(wrong))
