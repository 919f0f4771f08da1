"""Sparse factors that end in a dense tail, and the order for graphs that have one."""

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from certsync.linalg import cholesky as cholesky_module
from certsync.linalg.analysis import _by_qdldl, _fault
from certsync.linalg.cholesky import cholesky
from certsync.linalg.lapack import dense_cholesky
from certsync.linalg.ordering import likely_to_fill, minimum_degree
from certsync.linalg.rounding import EnclosedForm
from certsync.sync.problem import gram_form
from tests.support import random_vector
from tests.sync.phase_problems import grid_problem, side_by_side


def edges_of(problem):
    ones = abs(problem.matrix).astype(bool).astype(float)
    return sp.csc_array(sp.triu(ones.T @ ones, 1).astype(bool).astype(float))


@pytest.fixture(scope="module")
def problem():
    return cs.random_problem(600, 0.3, degree=12)[0]


@pytest.mark.parametrize("n, degree", [(5, 2), (64, 3), (65, 64), (300, 4), (300, 12)])
def test_the_order_has_exactly_its_fill_and_no_more_than_amd(n, degree):
    parts = [cs.random_problem(size, degree=min(degree, size - 1))[0] for size in (n, 4)]
    edges = edges_of(side_by_side(*parts, cs.PhaseProblem([[1.0]])))
    order, strict = minimum_degree(edges)
    assert _fault(edges, order, strict) is None
    assert strict.nnz <= 1.1 * _by_qdldl(edges)[1].nnz


def test_a_random_graph_has_a_tail_and_a_grid_has_none(problem):
    grid = grid_problem("case1354pegase")
    assert likely_to_fill(edges_of(problem)) and not likely_to_fill(edges_of(grid))
    assert gram_form(problem).analysis.head < 300
    assert gram_form(grid).analysis.head == grid.n


@pytest.mark.parametrize("kind", [float, complex])
def test_lapack_finishes_the_factor_that_the_kernel_would(problem, kind):
    form = gram_form(side_by_side(problem, cs.random_problem(30)[0]))
    values = form.values if kind is complex else form.values.real
    shift = np.where(np.arange(630) % 7 == 0, np.inf, 0.5)
    ours, theirs = (cholesky(form.analysis, values, shift, lapack=use) for use in (False, True))
    b = random_vector(np.random.default_rng(0), 630)
    assert form.analysis.head < 630 and not theirs.solve(b)[::7].any()
    np.testing.assert_allclose(theirs.solve(b), ours.solve(b), atol=1e-13)
    assert theirs.least_pivot == pytest.approx(ours.least_pivot)


def test_a_tail_factors_exactly_when_the_matrix_is_definite(problem):
    form = gram_form(problem)
    lowest = np.linalg.eigvalsh(form.to_sparse().toarray())[0]
    assert form.factor(-lowest - 1e-11) is None and form.factor(-lowest + 1e-11) is not None


def test_a_proof_rests_on_the_kernel_alone(problem, monkeypatch):
    monkeypatch.delattr(cholesky_module, "dense_cholesky")
    assert (EnclosedForm(gram_form(problem)).diagonal_below(np.full(600, -0.01)) > 0).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (99, 99), (1, 0), (99, 0), (99, 98)])
def test_a_dense_matrix_that_is_not_finite_never_factors(bad, place):
    matrix = np.eye(100, order="F")
    matrix[place] = bad
    assert dense_cholesky(matrix, np.ones(100)) is None
