import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from certsync.grid.measurements import VM
from tests.support import random_vector, simulated
from tests.sync.phase_problems import grid_problem, ring, side_by_side

pytestmark = pytest.mark.filterwarnings("error")


def hermitian(n, density, seed=0):
    """Uneven weights, and a diagonal that matters to the leading eigenvector."""
    rng = np.random.default_rng(seed)
    edges = (rng.random((n, n)) < density) | np.eye(n, k=1, dtype=bool)
    half = np.triu(random_vector(rng, n, n) * edges, 1)
    return half + half.conj().T + np.diag(rng.normal(size=n))


def assert_phases_of(vector, x):
    assert cs.phasor_distance(x, vector / abs(vector)) < 1e-6


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("n", "density"), [(2, 1.0), (40, 0.2), (150, 1.0)])
def test_the_starts_are_the_eigenvectors_that_lapack_finds(n, density, kind):
    h = hermitian(n, density)
    problem = cs.PhaseProblem.from_hermitian(kind(h))
    assert_phases_of(np.linalg.eigh(h)[1][:, -1], cs.spectral_init(problem, "leading"))
    edges = h - np.diag(h.diagonal())
    root = np.sqrt(abs(edges).sum(axis=1))
    normalized = np.linalg.eigh(edges / np.outer(root, root))[1][:, -1]
    assert_phases_of(normalized, cs.spectral_init(problem, method="normalized"))


def test_without_an_h_they_are_those_of_the_gram_matrix():
    c = random_vector(np.random.default_rng(0), 30, 12) * np.geomspace(1, 30, 12)
    problem, unit = cs.PhaseProblem(c), c / np.linalg.norm(c, axis=0)
    assert_phases_of(np.linalg.svd(c)[2][-1].conj(), cs.spectral_init(problem, "leading"))
    assert_phases_of(np.linalg.svd(unit)[2][-1].conj(), cs.spectral_init(problem, "normalized"))


def test_on_a_noisy_sparse_graph_the_new_starts_are_much_nearer_the_truth():
    draws = [cs.random_problem(500, 1.7, degree=8, seed=seed) for seed in range(4)]
    spectral, leading, normalized = (
        np.mean([abs(np.vdot(cs.spectral_init(p, method), z)) / 500 for p, z in draws])
        for method in ("spectral", "leading", "normalized")
    )
    assert spectral < 0.45 and 0.6 < leading < normalized


def test_an_unknown_start_is_refused():
    with pytest.raises(cs.InputError, match="choose from spectral, leading, normalized"):
        cs.spectral_init(ring(4, 1.0)[0], "lowest")


@pytest.mark.parametrize("method", ["spectral", "leading", "normalized"])
@pytest.mark.parametrize(
    "problem",
    [
        ring(9, np.pi)[0],
        side_by_side(ring(4, 1.0)[0], ring(30, np.pi)[0]),
        cs.PhaseProblem(random_vector(np.random.default_rng(0), 4, 6)),
        cs.PhaseProblem.from_hermitian(-np.ones((5, 5))),
        cs.PhaseProblem([[1, -1, 0]]),
    ],
    ids=["two windings", "in one block", "too few rows", "all repel", "a loose phasor"],
)
def test_an_eigenvector_that_is_not_unique_is_warned_of(problem, method):
    with pytest.warns(cs.CertsyncWarning, match="not unique"):
        cs.spectral_init(problem, method)


def test_on_a_thinly_metered_grid_the_warning_comes_exactly_when_the_null_space_is_a_plane(recwarn):
    network, meters, _ = simulated("case30", meters="all", sigma_power=0.0)
    seen = set()
    warnings.simplefilter("always")
    for seed, share in enumerate([0.35, 0.5] * 6):
        kept = np.random.default_rng(seed).random(network.n_sites) < share
        problem = cs.angle_problem(network, meters.select((meters.kind == VM) | kept[meters.site]))
        planar = np.linalg.matrix_rank(problem.matrix.toarray()) < 29
        recwarn.clear()
        cs.spectral_init(problem)
        assert bool(recwarn) == planar
        seen.add(planar)
    assert seen == {True, False}


@pytest.mark.parametrize("method", ["spectral", "normalized"])
def test_a_near_tie_or_a_stiff_grid_is_not_warned_of(method):
    for problem in ring(9, np.pi - 1e-6)[0], grid_problem("case16am"):
        assert np.allclose(abs(cs.spectral_init(problem, method)), 1)
