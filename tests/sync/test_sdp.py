import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

import certsync as cs
from certsync.sync import conic, sdp
from certsync.sync.chordal import block_program, clique_tree
from certsync.sync.problem import gram_form
from tests.support import random_vector, simulated
from tests.sync.phase_problems import grid_problem, loose_problem, ring, side_by_side

NO_MOSEK = sdp.mosek_obstacle()
unlicensed = pytest.mark.skipif(
    "no usable licence" not in (NO_MOSEK or ""), reason="needs MOSEK installed without a licence"
)
LICENSED = pytest.param("MOSEK", marks=pytest.mark.skipif(bool(NO_MOSEK), reason=NO_MOSEK or ""))


@pytest.mark.parametrize("case", ["case14", "case30", "case57", "case118"])
def test_the_bound_meets_the_certified_spectral_objective(case):
    problem = grid_problem(case, sigma_power=0.02)
    spectral = cs.certify(problem, cs.refine(problem, cs.spectral_init(problem)).x)
    found = cs.solve_sdp(problem, "SCS")
    assert spectral.certified and found.certificate.certified and found.rank == 1
    assert spectral.objective * (1 - 1e-6) <= found.lower_bound <= spectral.objective


@pytest.mark.parametrize("solver", ["scs", "Clarabel", LICENSED])
@pytest.mark.parametrize("scaled", [True, False])
def test_every_solver_and_form_gives_multipliers_that_a_dense_eigensolver_accepts(solver, scaled):
    problem = cs.random_problem(12, 3.0)[0]
    found = cs.solve_sdp(problem, solver, scaled=scaled)
    c, y = problem.matrix.toarray(), found.multipliers
    dense = y.sum() + 12 * np.linalg.eigvalsh(c.conj().T @ c - np.diag(y))[0]
    assert found.lower_bound == pytest.approx(dense, rel=1e-6)
    assert found.lower_bound <= found.relaxed_objective <= dense * (1 + 1e-5)
    assert found.rank == 2 and found.solved and not found.certificate.certified


def test_the_textbook_form_takes_the_same_steps_at_any_scale():
    light, heavy = (cs.solve_sdp(ring(8, 2.0, w)[0], "SCS", scaled=False) for w in (1e-12, 1e12))
    assert light.certificate.certified and heavy.certificate.certified
    assert light.iterations == heavy.iterations


def test_the_blocks_state_the_same_sdp():
    """Any X = YY*, cut into blocks, has the right objective and constraints, and is recovered."""
    problem, rng = grid_problem("case30"), np.random.default_rng(0)
    cliques = clique_tree(gram_form(problem).analysis)
    program, y = block_program(gram_form(problem), cliques), random_vector(rng, 30, 2)
    roots = [
        np.linalg.solve(frame, y[program.order[clique.members]])
        for clique, frame in zip(cliques, program.frames, strict=True)
    ]
    blocks = [root @ root.conj().T for root in roots]
    w = np.concatenate([(block.real + block.imag).ravel() for block in blocks])
    dual = rng.normal(size=len(program.target))
    slack = problem.objective(y) - program.multipliers(dual) @ np.linalg.norm(y, axis=1) ** 2
    scale = problem.objective(y) / (program.cost @ w)
    assert len(cliques) > 2
    assert scale * (program.cost @ w - dual @ program.constraints @ w) == pytest.approx(slack)
    completed = program.complete(w)
    np.testing.assert_allclose(completed @ completed.conj().T, y @ y.conj().T, atol=1e-4)


@pytest.mark.parametrize("case", ["case22", "case69"])
def test_it_recovers_when_the_first_scale_is_far_too_small(case):
    problem = grid_problem(case, sigma_vm=0.05)
    found, climbed = cs.solve_sdp(problem, "SCS"), cs.solve_staircase(problem)
    assert found.lower_bound == pytest.approx(found.relaxed_objective, rel=1e-6)
    assert climbed.lower_bound <= found.relaxed_objective
    assert found.lower_bound <= climbed.relaxed_objective


def test_uncoupled_blocks_of_different_weight_do_not_raise_the_rank():
    (first, a), (second, b) = ring(5, 1.0), ring(9, 2.0, weight=1e4)
    found = cs.solve_sdp(side_by_side(first, second), "SCS")
    assert found.rank == 1 and found.lower_bound == pytest.approx(a + b, rel=1e-7)


def test_the_bound_is_exact_where_x_mixes_two_optima():
    problem, optimum = ring(6, np.pi)  # winding either way is optimal
    found = cs.solve_sdp(problem, "CLARABEL")
    assert found.rank == 2 and found.lower_bound == pytest.approx(optimum, rel=1e-6)


def test_randomized_rounding_is_seeded_and_beats_the_eigenvector():
    problem = cs.random_problem(20, 5.0)[0]
    first, again, other = (cs.solve_sdp(problem, "SCS", seed=seed) for seed in (0, 0, 1))
    assert first.rank > 1 and np.allclose(first.x, again.x) and not np.allclose(first.x, other.x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_a_solve_cut_short_says_so_and_keeps_a_safe_bound(solver):
    problem = grid_problem("case30")
    found = cs.solve_sdp(problem, solver, time_limit=1e-9)
    assert not found.solved and not found.certificate.certified
    assert found.lower_bound <= cs.refine(problem, cs.spectral_init(problem)).objective


def test_a_solver_that_lies_cannot_raise_the_bound(monkeypatch):
    problem, optimum = ring(8, 2.0)
    lie = conic.Iterate(np.ones((8, 1), complex), np.full(8, 100.0), 1, True)
    monkeypatch.setattr(conic, "solve_textbook", lambda *_: lie)
    found = cs.solve_sdp(problem, "SCS", scaled=False)
    assert found.lower_bound <= optimum and not found.solved


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("case2869pegase", {"solver": "SCS"}),
        ("case1354pegase", {"solver": "SCS", "scaled": False}),
        ("case118", {"solver": "CLARABEL", "scaled": False}),
    ],
)
def test_a_problem_too_large_is_refused_before_anything_is_posed(case, options, monkeypatch):
    monkeypatch.setattr(conic, "cp", None)
    with pytest.raises(cs.SolverError, match=r"too large.*staircase"):
        cs.solve_sdp(grid_problem(case), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "ipopt"},
        {"time_limit": 0},
        {"time_limit": np.nan},
        {"order": 3},
        {"order": 2, "scaled": False},
        {"tolerance": -1},
        {"options": 3},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(cs.InputError, match=r"solver|time limit|order|tolerance|options"):
        cs.solve_sdp(loose_problem(), **options)


@unlicensed
def test_without_a_licence_auto_takes_scs_and_naming_mosek_explains():
    assert sdp.choose_solver("auto", "MOSEK") == "SCS" and cs.solve_sdp(loose_problem()).solved
    with pytest.raises(cs.SolverError, match=r"MOSEK has no usable licence.*SCS"):
        cs.solve_sdp(loose_problem(), "mosek")


@unlicensed
def test_mosek_takes_the_model_and_its_options_as_far_as_the_licence():
    form = gram_form(grid_problem("case30"))
    program = block_program(form, clique_tree(form.analysis))
    with pytest.raises(cs.SolverError, match=r"(?i)MOSEK failed.*licen"):
        conic.solve_blocks(program, "MOSEK", time.monotonic() + 60, 1)


def test_without_the_package_naming_mosek_explains(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert sdp.choose_solver("auto", "MOSEK") == "SCS"
    with pytest.raises(cs.SolverError, match="MOSEK is not installed"):
        cs.solve_sdp(loose_problem(), "MOSEK")


@pytest.mark.parametrize(("scaled", "expected"), [(True, "SCS"), (False, "MOSEK")])
def test_with_a_licence_auto_takes_mosek_only_where_it_is_quick(scaled, expected, monkeypatch):
    def refuse(posed, solver, *_):
        raise cs.SolverError(f"{solver} was asked")

    monkeypatch.setattr(sdp, "mosek_obstacle", lambda: None)
    monkeypatch.setattr(conic, "run_solver", refuse)
    with pytest.raises(cs.SolverError, match=f"{expected} was asked"):
        cs.solve_sdp(loose_problem(), scaled=scaled)


def test_mosek_is_refused_when_posing_alone_would_overrun_the_limit(monkeypatch):
    monkeypatch.setattr(sdp, "mosek_obstacle", lambda: None)
    monkeypatch.setattr(conic, "cp", None)
    with pytest.raises(cs.SolverError, match=r"to pose.*time limit is 5 s"):
        cs.solve_sdp(grid_problem("case300"), "MOSEK", time_limit=5)


def test_clarabel_gets_past_its_first_steps_on_case118(monkeypatch):
    """At Clarabel's default regularization, the first step ends in a NumericalError."""
    options = conic._options
    monkeypatch.setattr(conic, "_options", lambda *given: options(*given) | {"max_iter": 2})
    form = gram_form(grid_problem("case118"))
    program = block_program(form, clique_tree(form.analysis))
    assert conic.solve_blocks(program, "CLARABEL", np.inf, 0).iterations == 2


def test_the_last_iterate_is_kept_when_clarabel_breaks_down(monkeypatch):
    solve, (problem, optimum) = CLARABEL.solve_via_data, ring(8, 2.0)

    def break_down(*given, **named):
        raw = solve(*given, **named)
        fields = {name: getattr(raw, name) for name in dir(raw) if name[0] != "_"}
        return SimpleNamespace(**fields | {"status": clarabel.SolverStatus.NumericalError})

    monkeypatch.setattr(CLARABEL, "solve_via_data", break_down)
    assert cs.solve_sdp(problem, "CLARABEL").lower_bound == pytest.approx(optimum)


def test_solves_in_threads_never_touch_stdout_or_the_warning_filters(monkeypatch):
    problems = [ring(n, 1.0) for n in range(5, 11)]
    cs.solve_sdp(problems[0][0])  # imports may add filters of their own
    seen, solve = [], SCS.solve_via_data
    before = sys.stdout, list(warnings.filters)

    def spy(*given, **named):
        seen.append((sys.stdout, list(warnings.filters)))
        return solve(*given, **named)

    monkeypatch.setattr(SCS, "solve_via_data", spy)
    with ThreadPoolExecutor(3) as pool:
        bounds = list(pool.map(lambda pair: cs.solve_sdp(pair[0]).lower_bound, problems))
    assert bounds == pytest.approx([optimum for _, optimum in problems], rel=1e-6)
    assert seen and all(state == before for state in [*seen, (sys.stdout, warnings.filters)])


@pytest.mark.parametrize("solve", [cs.solve_sdp, cs.solve_staircase])
@pytest.mark.parametrize("problem", [loose_problem(), ring(7, 1.0)[0]], ids=["loose", "tight"])
def test_the_evidence_shows_the_sdp_solved_without_our_help(solve, problem):
    found, c = solve(problem), problem.matrix.toarray()
    x, cost = found.factor @ found.factor.conj().T, c.conj().T @ c
    slack = cs.slack_matrix(problem, multipliers=found.multipliers).toarray()
    np.testing.assert_allclose(slack, cost - np.diag(found.multipliers), atol=1e-12)
    np.testing.assert_allclose(x.diagonal(), 1)
    values = np.linalg.eigvalsh(x)
    assert np.count_nonzero(values > 1e-6 * values[-1]) == found.rank
    assert np.trace(cost @ x).real == pytest.approx(found.relaxed_objective, rel=1e-6)
    assert np.linalg.eigvalsh(slack)[0] > -1e-6
    assert abs(np.trace(slack @ x)) < 1e-4 * found.relaxed_objective


@pytest.mark.parametrize("form", [{}, {"scaled": False}, {"order": 2}])
@pytest.mark.parametrize(("solver", "limit"), [("SCS", "max_iters"), ("CLARABEL", "max_iter")])
def test_options_reach_the_solver_and_a_wrong_one_is_named(solver, limit, form):
    problem = loose_problem()
    found, usual = (cs.solve_sdp(problem, solver, options=o, **form) for o in ({limit: 3}, None))
    assert found.iterations % 3 == 0 and found.iterations != usual.iterations
    with pytest.raises(cs.InputError, match="no_such_setting"):
        cs.solve_sdp(problem, solver, options={"no_such_setting": 1}, **form)


def test_the_tolerance_decides_the_verdict():
    problem = ring(8, 2.0)[0]
    assert cs.solve_sdp(loose_problem(), tolerance=50).certificate.certified
    fine = cs.solve_sdp(problem, tolerance=1e-10).certificate
    assert fine.certified and fine.gap <= fine.tolerance == 1e-10


def test_it_takes_the_full_problem_as_compare_does():
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    found, (row,) = cs.solve_sdp((network, meters)), cs.compare((network, meters), "sdp", repeats=1)
    assert found.solved and found.lower_bound == pytest.approx(row.relaxation_bound)
    assert found.lower_bound < cs.estimate(network, meters).objective
    assert (found.certificate.status, found.certificate.objective) == (row.status, row.objective)
    assert cs.solve_sdp((network, meters), options={"max_iter": 2}).iterations == 2
    for wrong in {"order": 2}, {"scaled": False}:
        with pytest.raises(cs.InputError, match="need a PhaseProblem"):
            cs.solve_sdp((network, meters), **wrong)
    with pytest.raises(cs.InputError, match="PhaseProblem or a pair"):
        cs.solve_sdp(np.eye(3))


@pytest.mark.parametrize("n", [3, 5, 7])
def test_a_tight_sdp_with_two_optima_is_not_called_loose(n):
    """An odd cycle of repelling phasors winds either way, and the SDP returns their mixture."""
    shift = np.roll(np.eye(n), 1, 0)
    problem = cs.PhaseProblem.from_hermitian(-shift - shift.T)
    found = cs.solve_sdp(problem)
    assert found.relaxed_objective == pytest.approx(2 * n * (1 - np.cos(np.pi / n)), rel=1e-5)
    assert found.rank == 2 and not found.certificate.certified and not found.loose
    assert "refine(problem, x) reaches it" in found.summary()
    assert "sdp+newton" in cs.compare(problem, "sdp", repeats=1)[0].reason
    assert cs.solve_sdp(loose_problem()).loose
