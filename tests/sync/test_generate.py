import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import certsync as cs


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
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(cs.InputError):
        cs.random_problem(**{"n": 9} | options)
