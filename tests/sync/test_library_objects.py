import cvxpy as cp
import numpy as np
import pytest
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import certsync as cs
from tests.support import random_phasors, random_vector
from tests.sync.phase_problems import grid_problem, loose_problem, ring, side_by_side

both_forms = pytest.mark.parametrize("scaled", [True, False])


@both_forms
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_the_users_own_solve_gives_what_solve_sdp_does(solver, scaled):
    problem = loose_problem()
    posed, ours = cs.as_cvxpy(problem, scaled=scaled), cs.solve_sdp(problem)
    value = posed.problem.solve(solver)
    found = posed.result()
    assert value == pytest.approx(ours.relaxed_objective, rel=1e-4)
    assert found.lower_bound == pytest.approx(ours.lower_bound, rel=1e-4)
    assert found.rank == 2 and found.solved and found.iterations > 0
    x = found.factor @ found.factor.conj().T
    np.testing.assert_allclose(
        posed.entry([0, 3, 2], [1, 1, 2]).value, x[[0, 3, 2], [1, 1, 2]], atol=1e-4
    )


@pytest.mark.parametrize(
    "problem",
    [grid_problem("case14"), side_by_side(ring(5, 1.0)[0], ring(9, 2.0, weight=100.0)[0])],
    ids=["grid", "two blocks"],
)
def test_the_value_and_the_entries_are_those_of_the_optimum(problem):
    posed, x = cs.as_cvxpy(problem), cs.solve_staircase(problem).x
    assert posed.problem.solve("SCS", eps=1e-8) == pytest.approx(problem.objective(x), rel=1e-6)
    assert posed.entry(0, 1).value == pytest.approx(x[0] * x[1].conj(), abs=1e-5)
    assert posed.result().certificate.certified


CHANGES = {
    "a constraint": lambda p, x: cp.Problem(p.objective, [*p.constraints, cp.real(x) <= -0.9]),
    "an equality first": lambda p, x: cp.Problem(p.objective, [x == 0.5j, *p.constraints]),
    "a penalty": lambda p, x: cp.Problem(p.objective + cp.Minimize(9 * cp.abs(x)), p.constraints),
    "a multiple": lambda p, x: cp.Problem(100 * p.objective, p.constraints),
    "the opposite": lambda p, x: cp.Problem(cp.Maximize(p.objective.expr), p.constraints),
    "no unit diagonal": lambda p, x: cp.Problem(p.objective, [x == 2, *p.constraints[1:]]),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@both_forms
@pytest.mark.parametrize("change", CHANGES)
def test_whatever_is_changed_the_bound_is_true_of_the_problem_itself(change, scaled):
    problem, optimum = ring(9, 1.0)
    posed, best = cs.as_cvxpy(problem, scaled=scaled), cs.solve_staircase(problem).x
    posed.problem.solve("SCS")
    changed = CHANGES[change](posed.problem, posed.entry(0, 1) / (best[0] * best[1].conj()))
    assert changed.solve("SCS") > 1.5 * optimum or change == "no unit diagonal"
    found = posed.result()
    assert found.lower_bound <= optimum <= found.relaxed_objective * (1 + 1e-12)
    assert found.certificate.objective == pytest.approx(problem.objective(found.x))
    assert (
        found.certificate.objective - optimum <= 1e-4 * optimum or not found.certificate.certified
    )


def test_without_a_solution_there_is_no_result():
    posed = cs.as_cvxpy(ring(5, 1.0)[0])
    with pytest.raises(cs.SolverError, match="not solved"):
        posed.result()
    posed.problem.solve("SCS")
    impossible = [*posed.problem.constraints, cp.real(posed.entry(0, 1)) >= 2]
    cp.Problem(posed.problem.objective, impossible).solve("SCS")
    with pytest.raises(cs.SolverError, match="no solution"):
        posed.result()


def test_an_entry_that_is_not_there_is_refused():
    posed = cs.as_cvxpy(side_by_side(ring(4, 1.0)[0], ring(4, 1.0)[0]))
    with pytest.raises(cs.InputError, match=r"X\[1, 6\] is in none of the blocks"):
        posed.entry([0, 1], [1, 6])
    for i, j in (0, 8), (-1, 0), (0.5, 1), ([0, 1], [0, 1, 2]), ([], []):
        with pytest.raises(cs.InputError, match="i and j"):
            posed.entry(i, j)


@pytest.mark.parametrize("convert", [cs.as_cvxpy, cs.as_pymanopt])
def test_a_bare_matrix_is_refused(convert):
    with pytest.raises(cs.InputError, match="expected a PhaseProblem"):
        convert(np.eye(3))


@pytest.mark.parametrize("n", [6, 70])
def test_pymanopts_derivatives_are_those_of_the_objective(n):
    rng, h = np.random.default_rng(0), 1e-4
    c, x = random_vector(rng, 2 * n, n), random_phasors(rng, n)
    posed, turn = cs.as_pymanopt(cs.PhaseProblem(c)), rng.normal(size=n)
    back, here, ahead = (np.linalg.norm(c @ (x * np.exp(1j * t * turn))) ** 2 for t in (-h, 0, h))
    posed.riemannian_gradient(point := x.conj())
    point[:] = x  # an optimizer may reuse its array
    v = 1j * x * turn
    slope, curvature = posed.riemannian_gradient(point), posed.riemannian_hessian(point, v)
    assert posed.cost(x) == pytest.approx(here)
    assert np.vdot(slope, v).real == pytest.approx((ahead - back) / (2 * h), rel=1e-5)
    assert np.vdot(curvature, v).real == pytest.approx((ahead - 2 * here + back) / h**2, rel=1e-3)


@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
def test_pymanopts_optimizers_reach_a_certified_point(optimizer):
    problem = cs.random_problem(30, 0.5, degree=8)[0]
    start = cs.spectral_init(problem)
    run = optimizer(verbosity=0).run(cs.as_pymanopt(problem), initial_point=start)
    assert cs.certify(problem, run.point).certified and not cs.certify(problem, start).certified


def test_the_preconditioner_lets_conjugate_gradients_solve_a_grid():
    problem = grid_problem("case118")
    optimizer, start = ConjugateGradient(verbosity=0, max_iterations=30), cs.spectral_init(problem)
    for precondition in True, False:
        run = optimizer.run(cs.as_pymanopt(problem, precondition=precondition), initial_point=start)
        assert cs.certify(problem, run.point).certified == precondition
