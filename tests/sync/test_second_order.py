import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from certsync.sync import conic, moments
from tests.support import random_phasors, random_vector
from tests.sync.phase_problems import grid_problem, loose_problem, ring, side_by_side, wound_ring


def best_known(problem):
    """By coordinate descent from many starts, which shares no code with our solvers."""
    c = problem.matrix.toarray()
    gram = c.conj().T @ c
    np.fill_diagonal(gram, 0)
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((problem.n, 100)))
    for _, i in itertools.product(range(200), range(problem.n)):
        x[i] = np.exp(1j * np.angle(-gram[i] @ x))
    return (abs(c @ x) ** 2).sum(axis=0).min()


def chain_of_loose_blocks(count):
    """Copies that share one phasor each. Each turns freely about it, so their optima add up."""
    c = loose_problem().matrix.toarray()
    rows = [np.pad(c, ((0, 0), (4 * k, 4 * (count - 1 - k)))) for k in range(count)]
    return cs.PhaseProblem(sp.csr_array(np.vstack(rows)))


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_it_closes_the_gap_that_the_sdp_leaves(solver):
    problem = loose_problem()
    found, optimum = cs.solve_sdp(problem, solver, order=2), best_known(problem)
    assert cs.solve_sdp(problem).relaxed_objective < 0.99 * optimum
    assert found.certificate.certified and found.solved and found.rank == 1
    assert found.lower_bound <= optimum == pytest.approx(problem.objective(found.x))


def test_a_sparse_problem_is_decided_on_its_cliques():
    found = cs.solve_sdp(chain_of_loose_blocks(6), order=2)
    assert len(found.products) == 6 * 15 - 5 and found.certificate.certified
    assert found.lower_bound == pytest.approx(6 * best_known(loose_problem()), rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        ring(9, 2.0, weight=1e-20),
        ring(9, 2.0, weight=1e20),
        ring(6, np.pi),
        (side_by_side(ring(3, 0.0)[0], ring(4, 1.0)[0], cs.PhaseProblem([[0]])), ring(4, 1.0)[1]),
        (cs.random_problem(4, 0.0)[0], 0.0),
        (cs.PhaseProblem([[3], [4j]]), 25.0),
        (cs.PhaseProblem(np.zeros((1, 3))), 0.0),
    ],
    ids=["light", "heavy", "two optima", "three blocks", "noiseless", "one phasor", "no data"],
)
def test_known_optima_are_certified(problem, optimum):
    found = cs.solve_sdp(problem, order=2)
    by_products = moments.certify_by_products(problem, found.x, found.products, found.gram)
    assert by_products.certified and by_products.lower_bound <= found.lower_bound <= optimum
    assert found.certificate.objective == pytest.approx(optimum, rel=1e-9, abs=1e-28)


def test_a_link_too_stiff_for_the_solver_does_not_cost_a_tight_problem_its_verdict():
    h = random_vector(np.random.default_rng(0), 3, 3)
    h[0, 1] = 1e9
    assert cs.solve_sdp(
        cs.PhaseProblem.from_hermitian(h + h.conj().T), order=2
    ).certificate.certified


def test_the_evidence_gives_the_bound_without_our_help():
    problem, rng = loose_problem(), np.random.default_rng(0)
    found = cs.solve_sdp(problem, "CLARABEL", order=2)
    gram, trace = found.gram.toarray(), np.linalg.norm(problem.matrix.data) ** 2
    for x in (random_phasors(rng, 5) for _ in range(5)):
        m = x[found.products].prod(axis=1)
        value = trace - gram.trace() + np.vdot(m, gram @ m)
        assert value == pytest.approx(problem.objective(x), rel=1e-6)
    dense = trace - gram.trace().real + len(gram) * np.linalg.eigvalsh(gram)[0]
    assert dense == pytest.approx(found.lower_bound, rel=1e-6)


def test_no_matrix_and_no_list_of_products_raises_the_bound_above_the_optimum():
    problem, optimum, wound = wound_ring(8)
    honest, rng = cs.solve_sdp(problem, order=2), np.random.default_rng(0)
    size, bounds = len(honest.products), []
    for noise, trial in itertools.product(np.geomspace(1e-8, 1e8, 9), range(6)):
        products, gram = honest.products.copy(), honest.gram.toarray()
        gram += noise * random_vector(rng, size, size) * (rng.random((size, size)) < 0.2)
        if trial == 1:
            gram[rng.random((size, size)) < 0.5] = 0
        elif trial == 2:
            products[rng.integers(size, size=3)] = rng.integers(8, size=(3, 2))
        elif trial == 3:
            gram = noise * np.eye(size)
        verdict = moments.certify_by_products(problem, wound, products, sp.csr_array(gram))
        assert not verdict.certified
        bounds.append(verdict.lower_bound)
    assert 0.999 * optimum < max(bounds) <= optimum


def test_the_charge_covers_the_mismatch_in_exact_arithmetic():
    """With real signs for x every monomial is +1 or -1, so fractions give both sides exactly."""
    rng, products = np.random.default_rng(0), np.transpose(np.triu_indices(4))
    c = rng.normal(size=(6, 4)) * np.geomspace(1, 1e6, 6)[:, None]
    gram = sp.csr_array(1e12 * rng.normal(size=(10, 10)), dtype=complex)
    form, trace, charge = moments._matched(cs.PhaseProblem(c), products, gram)
    exact = np.vectorize(Fraction, otypes=[object])
    matrix, misses = exact(form.to_sparse().toarray().real), []
    for signs in itertools.product([1, -1], repeat=4):
        x = np.array(signs, dtype=object)
        m = x[products].prod(axis=1)
        misses.append(abs(((exact(c) @ x) ** 2).sum() - Fraction(trace) - m @ matrix @ m))
    assert 0 < max(misses) <= charge < 1e-12 * trace


def test_compare_judges_the_evidence_and_not_the_claim():
    problem = loose_problem()
    honest = cs.solve_sdp(problem, order=2)
    methods = {
        "sdp2": "sdp2",
        "moved": lambda _: replace(honest, x=np.ones(5)),
        "nonsense": lambda _: replace(honest, products=honest.products + 1),
    }
    ours, moved, nonsense = cs.compare(problem, methods, repeats=1)
    assert (ours.status, moved.status, nonsense.status) == ("certified", "not_certified", "failed")
    assert moved.lower_bound == pytest.approx(ours.lower_bound, rel=1e-6)


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_a_solve_cut_short_keeps_a_safe_bound_and_says_so(solver):
    problem = loose_problem()
    found = cs.solve_sdp(problem, solver, order=2, time_limit=1e-9)
    assert not found.solved and found.lower_bound <= best_known(problem)


def test_one_too_large_is_refused_before_anything_is_posed(monkeypatch):
    monkeypatch.setattr(conic, "cp", None)
    for problem in cs.random_problem(30)[0], grid_problem("case1354pegase"):
        with pytest.raises(cs.SolverError, match="too large"):
            cs.solve_sdp(problem, order=2)
    with pytest.raises(cs.SolverError, match="too large for CLARABEL"):
        cs.solve_sdp(cs.random_problem(12)[0], "CLARABEL", order=2)
