import numpy as np
import pytest
import scipy.sparse as sp

from certsync.linalg.analysis import analyse
from certsync.linalg.augmented import augmented_solver
from certsync.linalg.cholesky import cholesky
from certsync.linalg.eigen import definite_factor, generic_vector, lowest_eigenpair
from certsync.linalg.entries import Entries, block_entries
from tests.support import dense_form, random_form, random_vector


@pytest.mark.parametrize("width", [3, 36])  # long rows are assembled without a table
@pytest.mark.parametrize("seed", range(8))
def test_assembly_and_products_match_dense_algebra(seed, width):
    rng = np.random.default_rng(seed)
    form = random_form(rng, n=width + 9, width=width)
    dense, x = dense_form(form), random_vector(rng, form.analysis.n)
    np.testing.assert_allclose(form.to_sparse().toarray(), dense, atol=1e-12)
    np.testing.assert_allclose(form.apply(x), dense @ x, atol=1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_factorization_succeeds_exactly_when_definite(seed):
    rng = np.random.default_rng(seed)
    form = random_form(rng)
    dense, n = dense_form(form), form.analysis.n
    lowest = np.linalg.eigvalsh(dense)[0]
    assert form.factor(-lowest - 1e-9) is None
    assert form.factor(-lowest + 1e-9) is not None
    b = random_vector(rng, n)
    expected = np.linalg.solve(dense + (1 - lowest) * np.eye(n), b)
    np.testing.assert_allclose(form.factor(1 - lowest).solve(b), expected, atol=1e-10)


def test_an_infinite_shift_removes_its_variable():
    rng = np.random.default_rng(0)
    form = random_form(rng)
    n = form.analysis.n
    shift, b, keep = np.full(n, 200.0), random_vector(rng, n), np.arange(n) % 3 > 0
    shift[~keep] = np.inf
    x = form.factor(shift).solve(b)
    reduced = (dense_form(form) + 200 * np.eye(n))[np.ix_(keep, keep)]
    np.testing.assert_allclose(x[keep], np.linalg.solve(reduced, b[keep]), atol=1e-13)
    assert not x[~keep].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_matrix_that_is_not_finite_never_factors(bad):
    analysis = analyse(sp.csr_array(np.ones((4, 4))))
    for entry in range(analysis.size):
        values = np.zeros(analysis.size)
        values[entry] = bad
        assert cholesky(analysis, values, 1.0) is None


@pytest.mark.parametrize("width", [5, 36])
@pytest.mark.parametrize("seed", range(6))
def test_blocks_and_the_augmented_system_solve_least_squares(seed, width):
    rng = np.random.default_rng(seed)
    rows = random_form(rng, n=40, m=90, width=width).rows
    n = rows.analysis.n
    data = rng.normal(size=(len(rows.row), 4))
    entries = block_entries(data, rows.row, rows.column)
    jacobian = entries.to_rows((2 * rows.count, 2 * n))
    shift = np.where(rng.random((n, 2)) < 0.2, np.inf, 0.1)
    free, r = np.isfinite(shift).ravel(), rng.normal(size=2 * rows.count)
    j, damping = jacobian.toarray()[:, free], 0.1 * sp.eye_array(free.sum())
    expected = np.linalg.solve(j.T @ j + damping, j.T @ r)
    values = np.zeros((rows.analysis.size, 4))
    rows.add_block_gram(data, values)
    factor = cholesky(rows.analysis, values, shift)
    step = factor.solve((jacobian.T @ r).reshape(n, 2)).ravel()
    np.testing.assert_allclose(step[free], expected, atol=1e-11)
    assert not step[~free].any()
    damping = Entries(np.full(2 * n, 0.1), np.arange(2 * n), np.arange(2 * n))
    step = augmented_solver(entries, damping, len(r), free)(r)
    np.testing.assert_allclose(step[free], -expected, atol=1e-11)
    assert not step[~free].any()


def test_the_pattern_holds_all_fill_even_where_it_would_underflow():
    n = 30000
    ring = sp.eye_array(n, k=1) + sp.eye_array(n, k=n - 1)
    assert analyse(ring + ring.T).size == 3 * n - 3  # eliminating a ring adds n - 3 chords


def test_components_match_a_graph_search():
    graph = sp.random_array((60, 60), density=0.01, rng=np.random.default_rng(1))
    count, labels = sp.csgraph.connected_components(graph, directed=False)
    analysis = analyse(graph + graph.T)
    assert analysis.n_components == count == len(set(zip(labels, analysis.components, strict=True)))


@pytest.mark.parametrize("seed", range(6))
def test_the_two_lowest_eigenvalues_match_a_dense_solver(seed):
    form = random_form(np.random.default_rng(seed), n=30, m=80)
    solve, start = definite_factor(form)[1].solve, generic_vector(30)
    first, vector = lowest_eigenpair(form.apply, solve, start)
    second, _ = lowest_eigenpair(form.apply, solve, start, orthogonal_to=vector[None])
    np.testing.assert_allclose([first, second], np.linalg.eigvalsh(dense_form(form))[:2], rtol=1e-8)
