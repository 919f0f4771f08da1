import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions

import certsync as cs
from certsync.linalg.form import HermitianForm
from certsync.sync.newton import AngleModel
from certsync.sync.problem import gram_form
from certsync.sync.relaxation import unit_rows
from certsync.sync.spheres import LiftedModel, Spheres
from certsync.sync.trust_region import expand_on_torus
from tests.support import PAPER_CASES, random_phasors, random_vector
from tests.sync.phase_problems import grid_problem


def descend(problem, x=None, **options):
    start = cs.spectral_init(problem) if x is None else x
    return cs.refine(problem, start, "trust-region", **options)


@pytest.mark.parametrize("case", PAPER_CASES)
def test_every_case_of_the_paper_is_certified(case):
    problem = grid_problem(case, sigma_power=0.02)
    run = descend(problem)
    assert run.converged and cs.certify(problem, run.x).certified


@pytest.mark.parametrize(
    ("sigma", "seed", "reading", "papers_too"),
    [
        (1.0, 0, "undamped-phasor-gauss-newton", False),
        (1.0, 0, "undamped-gauss-newton", True),
        (2.0, 2, "undamped-gauss-newton", False),
    ],
)
def test_it_is_certified_at_a_high_noise(sigma, seed, reading, papers_too):
    problem = grid_problem("case1354pegase", sigma_power=sigma, seed=seed)
    papers = cs.refine(problem, cs.spectral_init(problem), reading)
    assert cs.certify(problem, descend(problem).x).certified
    assert cs.certify(problem, papers.x).certified == papers_too


@pytest.mark.parametrize("rank", [1, 3])
def test_derivatives_match_finite_differences(rank):
    rng, h = np.random.default_rng(rank), 1e-4
    problem = cs.PhaseProblem(random_vector(rng, 12, 6))
    y = unit_rows(random_vector(rng, 6, rank))
    u, v = (Spheres(6, rank).projection(y, random_vector(rng, 6, rank)) for _ in range(2))
    back, here, ahead = (problem.objective(unit_rows(y + t * v)) for t in (-h, 0, h))
    if rank == 1:
        local, u, v = expand_on_torus(AngleModel(gram_form(problem)), y[:, 0]), u[:, 0], v[:, 0]
    else:
        local = LiftedModel(problem).expand(y)
    assert 2 * np.vdot(local.gradient, v).real == pytest.approx((ahead - back) / (2 * h), rel=1e-5)
    curvature = (ahead - 2 * here + back) / h**2
    assert 2 * np.vdot(v, local.hessian(v)).real == pytest.approx(curvature, rel=1e-4)
    for operator in (local.hessian, local.inverse):
        assert np.vdot(u, operator(v)).real == pytest.approx(np.vdot(v, operator(u)).real)
    assert np.vdot(v, local.inverse(v)).real > 0


def test_the_history_has_every_iteration_and_never_rises():
    problem = grid_problem("case57", sigma_power=0.5)
    x = random_phasors(np.random.default_rng(0), 57)
    run = descend(problem, x)
    assert run.converged and (np.diff(run.history) <= 1e-12 * run.objective).all()
    assert run.history[0] == pytest.approx(problem.objective(x))
    assert run.objective == problem.objective(run.x)
    for limit in (0, 1, 4):
        short = descend(problem, x, max_iterations=limit)
        assert short.stop == "iteration_limit" and short.history == run.history[: limit + 1]


def test_the_preconditioner_changes_the_work_and_not_the_answer(monkeypatch):
    problem, form, products = grid_problem("case118"), HermitianForm, []
    start, apply = cs.spectral_init(problem), form.apply
    monkeypatch.setattr(form, "apply", lambda *pair: products.append(1) or apply(*pair))
    quick, few = descend(problem, start), len(products)
    plain = descend(problem, start, precondition=False)
    assert plain.converged and plain.objective == pytest.approx(quick.objective, rel=1e-9)
    assert len(products) - few > 10 * few


@pytest.mark.parametrize("factor", [1e-30, 1e-4, 1e4, 1e30])
def test_the_scale_of_the_weights_does_not_matter(factor):
    problem = grid_problem("case30", sigma_power=0.3)
    run = descend(problem)
    scaled = descend(cs.PhaseProblem(problem.matrix * factor, hubs=problem.hubs))
    assert np.array(scaled.history) / factor**2 == pytest.approx(run.history, rel=1e-8)


@pytest.mark.filterwarnings("error")
def test_a_start_at_an_exact_optimum_stays_there():
    run = descend(cs.PhaseProblem([[1, -1, 0], [0, 1, -1]]), np.ones(3))
    assert run.converged and run.history == (0.0,)


def test_it_leaves_the_saddle_that_a_real_start_is_on_a_real_matrix():
    problem = cs.PhaseProblem.from_hermitian([[0, -1, -1.2], [-1, 0, -0.9], [-1.2, -0.9, 0]])
    run = descend(problem)
    assert run.converged and run.history[0] == pytest.approx(3.6)
    assert run.objective == pytest.approx(3.0366667) and (np.diff(run.history) <= 0).all()
    assert all(descend(problem, max_iterations=k).iterations <= k for k in range(4))


def test_options_reach_pymanopt_in_the_units_of_the_objective():
    problem = grid_problem("case30", sigma_power=0.3)
    x = random_phasors(np.random.default_rng(0), 30)
    usual, posed = descend(problem, x), cs.as_pymanopt(problem)
    assert descend(problem, x, options={"max_iterations": 3}).history == usual.history[:4]
    assert descend(problem, x, options={"kappa": 0.9}).iterations > usual.iterations

    steepness = np.linalg.norm(posed.riemannian_gradient(x))
    early = descend(problem, x, options={"min_gradient_norm": 1e-2 * steepness})
    assert early.converged and early.iterations < usual.iterations
    assert 1e-5 < np.linalg.norm(posed.riemannian_gradient(early.x)) / steepness < 1e-2

    short = {"Delta_bar": 1.0, "Delta0": 0.5}
    theirs = TrustRegions(max_iterations=1, verbosity=0).run(posed, initial_point=x, **short)
    ours = descend(problem, x, max_iterations=1, options=short)
    assert cs.phasor_distance(ours.x, theirs.point) < 1e-6 * cs.phasor_distance(ours.x, x)


@pytest.mark.parametrize(
    ("method", "options"),
    [("trust-region", {"radius": 1}), ("trust-region", {"kappa": "a"}), ("newton", {"kappa": 0.1})],
)
def test_options_that_would_do_nothing_are_refused(method, options):
    with pytest.raises(cs.InputError, match="option"):
        cs.refine(grid_problem("case14"), np.ones(14), method, options=options)
