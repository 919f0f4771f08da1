"""Problems that are held dense, against the same problems by their sparse rows."""

import copy
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import certsync as cs
from certsync.io.matrices import read_matrix
from certsync.linalg.dense import DenseForm
from certsync.linalg.dense_terms import DenseRows, Edges
from certsync.sync import problem as problem_module
from certsync.sync.newton import AngleModel
from certsync.sync.problem import gram_form
from certsync.sync.refine import METHODS
from tests.support import random_phasors, random_vector

N = 70


def spiked(noise, n=N, share=1.0, seed=0):
    rng = np.random.default_rng(seed)
    z = random_phasors(rng, n)
    h = np.outer(z, z.conj()) + noise * random_vector(rng, n, n)
    upper = np.triu(h * (rng.random((n, n)) < share), 1)
    return upper + upper.conj().T + np.diag(rng.normal(size=n))


def least_squares(noise, rows=150):
    rng = np.random.default_rng(0)
    z, c = random_phasors(rng, N), random_vector(rng, rows, N)
    return c - np.outer(c @ z, z.conj()) / N + noise * random_vector(rng, rows, N)


POSED = {
    "complete": lambda: cs.PhaseProblem.from_hermitian(spiked(1.0)),
    "a third of the edges": lambda: cs.PhaseProblem.from_hermitian(spiked(0.5, share=0.3)),
    "sparse type": lambda: cs.PhaseProblem.from_hermitian(sp.coo_matrix(spiked(1.0))),
    "real": lambda: cs.PhaseProblem.from_hermitian(1 + spiked(0.1).real),
    "C": lambda: cs.PhaseProblem(least_squares(0.05)),
    "C by columns": lambda: cs.PhaseProblem(np.asfortranarray(least_squares(1e-6))),
}


@pytest.fixture(params=POSED.values(), ids=POSED)
def twins(request, monkeypatch):
    """A dense problem, which fails the test if it forms C, and the same one held sparse."""
    dense = request.param()
    monkeypatch.setattr(problem_module, "_DENSE_FROM", np.inf)
    sparse = request.param()
    assert isinstance(gram_form(dense), DenseForm) and not isinstance(gram_form(sparse), DenseForm)
    for terms in Edges, DenseRows:
        monkeypatch.delattr(terms, "to_sparse")
    return dense, sparse


def solve(problem):
    return cs.refine(problem, cs.spectral_init(problem)).x


def test_verdicts_bounds_and_tolerances_agree(twins):
    dense, sparse = twins
    best = solve(dense)
    assert cs.phasor_distance(best, solve(sparse)) < 1e-6
    assert dense.offset == pytest.approx(sparse.offset) and repr(dense) == repr(sparse)
    for spread, status in (0, "certified"), (0.3, "not_certified"):
        x = best * np.exp(1j * spread * np.random.default_rng(0).normal(size=N))
        ours, theirs = cs.certify(dense, x), cs.certify(sparse, x)
        assert ours.status == theirs.status == status
        assert (ours.unique, ours.zero_gap) == (theirs.unique, theirs.zero_gap)
        for name in "objective", "lower_bound", "tolerance":
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5, abs=0)
        assert cs.delta(dense, x) == pytest.approx(cs.delta(sparse, x), rel=1e-5, abs=1e-7)
        assert abs(cs.slack_matrix(dense, x) - cs.slack_matrix(sparse, x)).max() < 1e-11


@pytest.mark.parametrize("start", ["spectral", "leading", "normalized"])
def test_the_starts_agree(twins, start):
    assert cs.phasor_distance(*(cs.spectral_init(problem, start) for problem in twins)) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_every_refiner_takes_the_same_steps(twins, method):
    x = solve(twins[1]) * np.exp(0.3j * np.random.default_rng(0).normal(size=N))
    ours, theirs = (cs.refine(problem, x, method, max_iterations=2).history for problem in twins)
    assert ours == pytest.approx(theirs, rel=1e-5) and ours[-1] < ours[0]


def test_newton_blends_the_same_matrices_far_from_a_minimum(twins):
    x = random_phasors(np.random.default_rng(1), N)
    models = [AngleModel(gram_form(problem)) for problem in twins]
    assert [model.factor(model.at(x), 1.0) for model in models] == [None, None]
    ours, theirs = (cs.refine(problem, x, max_iterations=3).history for problem in twins)
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_the_staircase_solves_a_loose_relaxation_without_forming_c():
    h = spiked(8.0)
    problem = cs.PhaseProblem.from_hermitian(h)
    found = cs.solve_staircase(problem)
    assert found.status == "loose" and "matrix" not in vars(problem)
    value = np.vdot(found.factor, h @ found.factor).real
    dual = problem.diagonal - found.multipliers
    dual += np.linalg.eigvalsh(h - np.diag(dual))[-1]
    assert value <= problem.offset - found.lower_bound == pytest.approx(dual.sum(), rel=1e-6)
    assert value == pytest.approx(dual.sum(), rel=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-6])
@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_fit_far_below_the_rounding_of_the_quadratic_form_is_certified(noise, offset):
    problem = cs.PhaseProblem.from_hermitian(spiked(noise) + offset * np.eye(N))
    best = solve(problem)
    verdict = cs.certify(problem, best)
    assert verdict.certified and verdict.objective < (N * noise) ** 2 + 1e-20
    assert not cs.certify(problem, best * np.exp(1e-4j * np.eye(N)[3])).certified


def test_blocks_are_found_solved_and_not_unique():
    blocks = spiked(0.5, 40), spiked(0.5, 30, seed=1), [[2.0]]
    mixed = np.random.default_rng(0).permutation(71)
    problem = cs.PhaseProblem.from_hermitian(la.block_diag(*blocks)[np.ix_(mixed, mixed)])
    with pytest.warns(cs.CertsyncWarning, match="3 blocks"):
        verdict = cs.certify(problem, solve(problem))
    parts = [cs.PhaseProblem.from_hermitian(block) for block in blocks]
    assert isinstance(gram_form(problem), DenseForm) and verdict.certified and not verdict.unique
    assert verdict.lower_bound == pytest.approx(sum(part.objective(solve(part)) for part in parts))


@pytest.mark.parametrize("gap", [0, 1e-4, 1e-1])
def test_products_tell_a_repeated_eigenvalue_from_a_near_one(gap):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(random_vector(rng, 200, 200))[0]
    values = np.append([1, 1 + gap], rng.uniform(2, 3, 198))
    problem = cs.PhaseProblem(np.sqrt(values)[:, None] * axes.conj().T)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = cs.spectral_init(problem)
    assert len(caught) == (0 if gap else 1)
    assert not gap or cs.phasor_distance(x, axes[:, 0] / abs(axes[:, 0])) < 1e-3


def test_c_is_formed_on_request_exactly_as_for_a_sparse_problem(monkeypatch):
    h = spiked(1.0, share=0.5)
    h[3, 5] *= 1 + 1e-14
    dense = cs.PhaseProblem.from_hermitian(h)
    monkeypatch.setattr(problem_module, "_DENSE_FROM", np.inf)
    sparse = cs.PhaseProblem.from_hermitian(h)
    assert "matrix" not in vars(dense) and isinstance(dense.matrix, sp.csr_array)
    for part in "data", "indices", "indptr":  # a stored proof names these numbers
        assert np.array_equal(getattr(dense.matrix, part), getattr(sparse.matrix, part))
    with pytest.raises(ValueError, match="read-only"):
        dense.matrix.data[0] = 0


@pytest.mark.parametrize("pose", [POSED["complete"], POSED["C"]])
def test_a_dense_problem_is_proved_copied_and_replaced(pose):
    problem = pose()
    x = solve(problem)
    for twin in copy.copy(problem), pickle.loads(pickle.dumps(problem)):
        assert "matrix" not in vars(twin) and cs.certify(twin, x) == cs.certify(problem, x)
    assert cs.certify(problem, x, prove=True).proved
    assert isinstance(gram_form(copy.deepcopy(problem)), DenseForm)
    doubled = replace(problem, matrix=2 * problem.matrix)
    assert doubled.objective(x) == pytest.approx(4 * problem.objective(x))


@pytest.mark.parametrize("role", "CH")
def test_the_callers_array_is_neither_changed_nor_followed(role, tmp_path):
    given, x = spiked(1.0), np.ones(N)
    np.save(tmp_path / "m.npy", given)
    problem = cs.PhaseProblem(given) if role == "C" else cs.PhaseProblem.from_hermitian(given)
    assert np.array_equal(given, spiked(1.0))
    given[:] = 0
    read = read_matrix(tmp_path / "m.npy", role).problem
    assert isinstance(gram_form(read), DenseForm) and read.objective(x) == problem.objective(x) > 0


@pytest.mark.parametrize(
    "bad, cause", [(1e-6, "Hermitian"), (np.nan, "finite"), (np.inf, "finite")]
)
@pytest.mark.parametrize("place", [(0, 69), (69, 68), (33, 33)])
def test_one_wrong_entry_is_refused(bad, cause, place):
    h = spiked(1.0)
    h[place] += complex(0, bad)
    with pytest.raises(cs.InputError, match=cause):
        cs.PhaseProblem.from_hermitian(h)


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(ValueError, match="length 70"):
        POSED["complete"]().objective(np.ones(69))


def test_a_sparse_graph_in_a_dense_array_stays_sparse():
    ring = np.roll(np.eye(N), 1, axis=1)
    assert not isinstance(gram_form(cs.PhaseProblem.from_hermitian(ring + ring.T)), DenseForm)
