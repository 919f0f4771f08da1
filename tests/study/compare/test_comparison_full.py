from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import certsync as cs
from certsync.estimation.baselines import sdp
from certsync.estimation.baselines.lifting import lift
from certsync.estimation.baselines.problem import FullProblem
from certsync.estimation.baselines.trust_region import expand
from certsync.estimation.solve.model import full_model
from certsync.grid.kinds import NUMBERS, read
from certsync.study.compare.full import FULL
from tests.support import load, random_vector, simulated


def residuals(network, meters, voltage):
    """The noisy meters' weighted residuals, by none of the estimator's code."""
    error = read(network, meters.kind, meters.site, voltage) - meters.value
    return error[meters.sigma > 0] / meters.sigma[meters.sigma > 0]


def with_kind(network, meters, truth, name, sites):
    kind = np.full(len(sites), NUMBERS[name])
    added = kind, sites, read(network, kind, sites, truth) * 1.01, np.full(len(sites), 0.01)
    given = meters.kind, meters.site, meters.value, meters.sigma
    return cs.Measurements(*map(np.append, given, added))


def test_the_sdp_solves_case118_below_the_certified_optimum():
    network, meters, truth = simulated("case118", sigma_vm=0.004)
    records = cs.compare((network, meters), truth=truth, time_limit=600, repeats=1)
    defaults = FULL.defaults((network, meters))
    assert tuple(record.method for record in records) == defaults
    best, relaxed = records[0], records[defaults.index("sdp")]
    assert relaxed.result.solved and relaxed.relaxation_vm_range is None and relaxed.rank > 1
    assert 0.9 * best.objective < relaxed.relaxation_bound < best.lower_bound
    assert relaxed.status == "not_certified" and "better state" in relaxed.reason
    for record in records:
        assert record.objective == pytest.approx((residuals(network, meters, record.x) ** 2).sum())
        assert record is relaxed or record.status == "certified"
        assert record.vm_rmse_pu < 0.004 and record.angle_rmse_degree < 0.5


@pytest.mark.parametrize("case", ["case14", "case118"])
def test_without_noise_the_sdp_recovers_the_truth_at_rank_one(case):
    network, meters, truth = simulated(case, meters="all", sigma_vm=0.004)
    exact = replace(meters, value=read(network, meters.kind, meters.site, truth))
    (record,) = cs.compare((network, exact), "sdp", repeats=1)
    assert record.rank == 1 and np.abs(record.x - truth).max() < 1e-6


def test_the_blocks_have_the_optimum_of_the_dense_textbook_sdp():
    """The cost is convex in X, so with X = VV* and a square V every local minimum is global."""
    network, meters, truth = simulated("case5", sigma_power=0.3, sigma_vm=0.02)
    meters = with_kind(network, meters, truth, "i", np.array([1, 6, 12]))
    a, bus = network.site_admittance.toarray()[meters.site], network.site_node[meters.site]

    def residual(x):
        v = x.view(complex).reshape(5, 5)
        power = (v[bus] * (a @ v).conj()).sum(axis=1)
        voltage, current = np.linalg.norm([v[bus], a @ v], axis=2)
        read = np.choose(meters.kind, [voltage, power.real, power.imag, np.nan, current])
        return (read - meters.value) / meters.sigma

    start = np.outer(truth, np.eye(5)[0]) + 0.01 * np.eye(5)
    fit = minimize(lambda x: (residual(x) ** 2).sum(), start.view(float).ravel(), jac="3-point")
    dense = fit.fun
    found = sdp.solve_full_sdp(FullProblem(network, meters))
    assert found.lower_bound == pytest.approx(dense, rel=1e-4) and found.solved


@pytest.mark.parametrize("seed", range(5))
def test_any_multipliers_give_a_quadratic_below_the_objective(seed):
    rng, (network, meters, truth) = np.random.default_rng(seed), simulated("case9", sigma_vm=0.01)
    meters = with_kind(network, meters, truth, "i", np.array([3, 10, 20]))
    lifting = lift(network, meters)
    voltage = truth + 10.0**-seed * random_vector(rng, 9)
    error = residuals(network, meters, voltage)
    u = error * meters.sigma + meters.value
    touching = error / meters.sigma * np.where(lifting.modulus, 1 / u, 2)

    def quadratic(multipliers):
        slack = lifting.slack(multipliers)
        return slack.offset + (voltage.conj() @ slack.form.to_sparse() @ voltage).real

    assert quadratic(touching) == pytest.approx(error @ error)
    assert lifting.objective(voltage[:, None]) == pytest.approx(error @ error)
    for size in 10.0 ** np.arange(-2, 7):
        assert quadratic(touching + size * rng.normal(size=len(u))) < error @ error


@pytest.mark.parametrize("layout", ["bus", "scada", "flows"])
def test_a_solver_that_lies_cannot_raise_the_bound(layout, monkeypatch):
    network, meters, _ = simulated("case14", meters=layout, sigma_vm=0.004)
    problem, rng = FullProblem(network, meters), np.random.default_rng(0)
    optimum, honest = cs.estimate(network, meters).objective, sdp.solve_full_sdp(problem)
    assert honest.solved and 0 < honest.lower_bound < optimum
    assert np.linalg.eigvalsh(honest.slack.toarray())[0] > -1e-4
    solve = sdp._solve
    for size in (1e-3, 1, 1e6):

        def lie(*given, size=size):
            stored, multipliers, iterations = solve(*given)
            return stored, 1.5 * multipliers - size * rng.random(len(multipliers)), iterations

        monkeypatch.setattr(sdp, "_solve", lie)
        found = sdp.solve_full_sdp(problem)
        assert found.lower_bound <= honest.relaxed_objective * (1 + 1e-6) and not found.solved


def test_exact_meters_are_constraints_for_every_method():
    network, meters, _ = simulated("case14", meters="scada")
    exact, methods = meters.sigma == 0, ["flat+gauss-newton", "flat+trust-region", "sdp+newton"]
    *local, relaxed = cs.compare((network, meters), [*methods, "sdp"], repeats=1)
    assert exact.any() and "not a candidate" in relaxed.reason
    for record in local:
        miss = (read(network, meters.kind, meters.site, record.x) - meters.value)[exact]
        assert record.status == "certified" and np.abs(miss).max() < 1e-11
    power = sum(network.site_power(column) for column in relaxed.result.factor.T)
    assert np.abs(power[meters.site[exact]]).max() < 1e-6


def test_islands_and_buses_out_of_service():
    problem = load("awkward.m", "awkward_mixed_meters.csv")
    best = cs.estimate(*problem)
    for record in cs.compare(problem, truth=best.voltage, repeats=1):
        assert record.method == "sdp" or record.angle_rmse_degree < 1e-4
        assert record.method != "sdp" or 0 < record.relaxation_bound < best.objective


def test_the_sdp_refuses_angle_meters_by_name():
    network, meters, truth = simulated("case9", sigma_vm=0.01)
    with pytest.raises(sdp.RefusedError, match=r"angle meters \(va\)"):
        sdp.solve_full_sdp(FullProblem(network, with_kind(network, meters, truth, "va", [0])))


def test_a_users_estimator_is_judged_beside_ours():
    def scipy_fit(problem):
        def misfit(parts):
            return residuals(problem.network, problem.measurements, parts.view(complex))

        x = least_squares(misfit, np.ones(problem.n, complex).view(float)).x.view(complex)
        return {"x": x, "history": [problem.objective(x)]}

    methods = {"fit": scipy_fit, "flat": lambda p: np.ones(p.n), "zero": lambda p: np.zeros(p.n)}
    fit, flat, zero = cs.compare(simulated("case9", sigma_vm=0.01)[:2], methods, repeats=1)
    assert (fit.status, flat.status, zero.status) == ("certified", "not_certified", "failed")
    assert fit.history == pytest.approx([fit.objective])


def test_the_trust_regions_derivatives_match_finite_differences():
    network, meters, truth = simulated("case9", sigma_power=0.5, sigma_vm=0.05)
    model, h = full_model(FullProblem(network, meters).posed), 1e-5
    step = np.random.default_rng(0).normal(size=(9, 2)) * (model.pins == 0)
    moved = (residuals(network, meters, model.move(truth, t * step)) for t in (-h, 0, h))
    back, here, ahead = (r @ r / 2 for r in moved)
    local = expand(model, truth)
    assert np.vdot(local.gradient, step) == pytest.approx((ahead - back) / (2 * h), rel=1e-5)
    curvature = (ahead - 2 * here + back) / h**2
    assert np.vdot(step, local.hessian(step)) == pytest.approx(curvature, rel=1e-5)


def test_a_twin_that_beats_the_certified_state_is_named_and_the_advice_works():
    network = cs.load_network("case300")
    truth = cs.power_flow(network)
    meters = cs.simulate(network, truth, "scada")
    low = np.where(network.bus_ids == 9042, 0.04 * truth, truth)
    ours, twin = cs.compare((network, meters), ["estimate", (lambda _: low, "newton")], repeats=1)
    assert ours.status == "certified" and twin.objective < ours.lower_bound
    assert abs(twin.x).min() < ours.vm_range[0]
    assert "bus 9042" in twin.reason and "--vm-range 0.8 1.2" in twin.reason
    assert cs.estimate(network, meters, start=twin.x, vm_range=(0.8, 1.2)).certificate.certified
