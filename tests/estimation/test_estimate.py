import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import certsync as cs
from certsync.estimation.problem import indexing
from experiments.soundness.model import objective, readings
from tests.support import DATA, PAPER_CASES, load, simulated

EXPECTED = json.loads((DATA / "expected.json").read_text())


def with_zero_injections(case, sigma, **noise):
    network, meters, truth = simulated(case, **noise)
    idle = (meters.kind > 0) & (np.abs(network.site_power(truth))[meters.site] < 1e-7)
    value, sigma = np.where(idle, 0, meters.value), np.where(idle, sigma, meters.sigma)
    return network, replace(meters, value=value, sigma=sigma), idle


@pytest.mark.parametrize("table", [name for name in EXPECTED if "vm_pu" in EXPECTED[name]])
def test_the_reference_states_are_matched(table):
    expected = EXPECTED[table]
    network, meters = load(expected["case"], table)
    result = cs.estimate(network, meters, prove=True)
    assert network.bus_ids.tolist() == expected["bus"]
    np.testing.assert_allclose(np.abs(result.voltage), expected["vm_pu"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.angle(result.voltage, True), expected["va_degree"], 0, 1e-4)
    assert result.objective == pytest.approx(expected["objective"], abs=1e-6)
    assert result.certificate.proved and result.certificate.unique
    assert result.chi_square.passed == ("bad_meter" not in table)


def test_twin_minima_are_optimal_but_not_unique():
    certificate = cs.estimate(*load("two_bus.m", "two_bus_twin_minima.csv")).certificate
    assert certificate.certified and not certificate.unique


@pytest.mark.parametrize("case", PAPER_CASES)
def test_the_papers_cases_are_certified(case):
    network, meters, truth = simulated(case, sigma_power=0.0)
    problem = cs.angle_problem(network, meters)
    x = cs.spectral_init(problem)
    ratio = x / network.to_nodes(truth)
    assert np.abs(np.angle(ratio / ratio[0], deg=True)).max() < 1e-4
    assert cs.certify(problem, x).certified
    for sigmas in ((0.02, 0.0), (0.01, 0.004), (0.02, 0.001)):
        meters = cs.simulate(network, truth, "bus", *sigmas)
        result = cs.estimate(network, meters)
        assert result.converged and result.certificate.certified
        assert result.certificate.vm_range is None
        assert result.certificate.tolerance <= 1e-3 * max(result.objective, len(meters))
        assert result.objective == pytest.approx(result.chi_square.degrees_of_freedom, rel=0.2)


@pytest.mark.parametrize("case", ["case16am", "case16ci", "case141", "case300"])
@pytest.mark.parametrize("sigma_vm", [0.0, 0.004])
def test_short_branches_and_islands(case, sigma_vm):
    network, meters, truth = simulated(case, sigma_power=0.01, sigma_vm=sigma_vm)
    result = cs.estimate(network, meters)
    assert result.converged and result.certificate.status != "not_certified"
    assert result.objective < objective(network, meters, truth)
    references = network.reference_nodes
    np.testing.assert_allclose(np.angle(result.voltage / truth)[references], 0, atol=1e-12)


def test_exact_powers_are_constraints_as_in_an_independent_solver():
    network, meters, idle = with_zero_injections("case9", 0.0, sigma_power=0.05, sigma_vm=0.01)

    def state(p):
        return p[:9] * np.exp(1j * np.append(0, p[9:]))

    other = minimize(
        lambda p: objective(network, meters, state(p)) / 1e3,
        np.append(np.ones(9), np.zeros(8)),
        method="SLSQP",
        jac="3-point",
        constraints={"type": "eq", "fun": lambda p: readings(network, meters, state(p))[idle]},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    result = cs.estimate(network, meters, prove=True)
    np.testing.assert_allclose(result.voltage, state(other.x), atol=1e-6)
    assert np.abs(readings(network, meters, result.voltage)[idle]).max() < 1e-12
    assert result.certificate.proved and result.certificate.lower_bound <= 1e3 * other.fun + 1e-7


@pytest.mark.parametrize("sigma", [1e-5, 1e-7, 1e-9])
def test_a_tiny_sigma_on_zero_injections_tends_to_the_constraint(sigma):
    noise = {"sigma_power": 0.01, "sigma_vm": 0.004}
    exact = cs.estimate(*with_zero_injections("case1354pegase", 0.0, **noise)[:2])
    result = cs.estimate(*with_zero_injections("case1354pegase", sigma, **noise)[:2])
    assert exact.certificate.certified and result.certificate.certified and result.converged
    assert result.certificate.lower_bound <= exact.objective
    np.testing.assert_allclose(result.voltage, exact.voltage, atol=1e-6)


@pytest.mark.parametrize("prove", [False, True])
def test_a_tiny_sigma_on_magnitudes_tends_to_the_constraint(prove):
    network, meters, truth = simulated("case300", sigma_vm=0.004)
    tight = (meters.kind == 0) & (meters.site % 2 == 0)
    meters = replace(meters, value=np.where(tight, np.abs(truth)[meters.site], meters.value))
    exact, result = (
        cs.estimate(network, replace(meters, sigma=np.where(tight, s, meters.sigma)), prove=prove)
        for s in (0.0, 1e-8)
    )
    assert exact.certificate.certified and result.certificate.certified
    assert result.certificate.lower_bound <= exact.objective
    np.testing.assert_allclose(result.voltage, exact.voltage, atol=1e-7)


def test_exact_powers_that_contradict_each_other_are_not_certified():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.01)
    sigma = np.where(meters.kind == 1, 0, meters.sigma)
    result = cs.estimate(network, replace(meters, sigma=sigma))
    assert not result.certificate.certified and "exact power" in result.warnings[0]


def test_duplicate_meters_combine_by_inverse_variance():
    network, a, truth = simulated("case14", sigma_power=0.01, sigma_vm=0.002)
    b = cs.simulate(network, truth, sigma_power=0.02, sigma_vm=0.004, seed=1)
    columns = ("kind", "site", "value", "sigma")
    both = cs.Measurements(*(np.append(getattr(a, c), getattr(b, c)) for c in columns))
    merged = replace(a, value=0.8 * a.value + 0.2 * b.value, sigma=a.sigma * 0.8**0.5)
    result = cs.estimate(network, both, prove=True)
    np.testing.assert_allclose(result.voltage, cs.estimate(network, merged).voltage, atol=1e-9)
    assert result.objective == pytest.approx(objective(network, both, result.voltage))
    assert result.certificate.proved


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_rescaled_weights_change_no_verdict(scale):
    network, meters, _ = simulated("case118", meters="all", sigma_vm=0.004)
    meters = meters.select((meters.kind > 0) | (meters.site < 5))
    plain = cs.estimate(network, meters).certificate
    scaled = cs.estimate(network, replace(meters, sigma=meters.sigma / scale**0.5)).certificate
    assert plain.certified and plain.vm_range is not None
    assert (scaled.status, scaled.vm_range) == (plain.status, plain.vm_range)
    assert scaled.lower_bound == pytest.approx(scale * plain.lower_bound, rel=1e-8)


def test_observable_angles_without_a_unique_eigenvector_get_another_start():
    network, meters, truth = simulated("case14", meters="flow", sigma_power=1e-4)
    result = cs.estimate(network, meters.select(meters.kind < 2))  # no pair, so C is 0
    assert result.start == "flat"
    np.testing.assert_allclose(result.voltage, truth, atol=1e-4)


def test_fixing_noisy_magnitudes_warns():
    network, meters, truth = simulated("case1354pegase", sigma_vm=0.001)
    fixed, free = cs.estimate(network, meters, magnitudes="fixed"), cs.estimate(network, meters)
    np.testing.assert_allclose(np.abs(fixed.voltage), meters.value[meters.kind == 0])
    assert "let the magnitudes be free" in fixed.warnings[0] and not free.warnings
    assert cs.angle_rmse(free.voltage, truth) < cs.angle_rmse(fixed.voltage, truth) / 5


def test_load_positive_injections_are_noticed():
    network, meters, _ = simulated("case14", meters="all", sigma_vm=0.004)
    injection = (meters.kind > 0) & (meters.site < 14)
    flipped = replace(meters, value=np.where(injection, -meters.value, meters.value))
    assert "look load-positive" in cs.estimate(network, flipped).warnings[-1]


def test_a_second_snapshot_reuses_the_analysis_and_not_the_result(monkeypatch):
    network, first, truth = simulated("case118", sigma_vm=0.004)
    second = cs.simulate(network, truth, sigma_power=0.03, sigma_vm=0.002, seed=1)
    fresh, before = cs.estimate(cs.load_network("case118"), second), cs.estimate(network, first)
    monkeypatch.setattr(indexing, "_analyse", None)
    np.testing.assert_array_equal(cs.estimate(network, second).voltage, fresh.voltage)
    warm = cs.estimate(network, second, start=before.voltage)
    assert warm.start == "given" and warm.objective == pytest.approx(fresh.objective)


def test_a_spurious_start_is_left_behind():
    network, meters = load("ring.m", "ring.csv")
    start = cs.read_state(DATA / "ring_spurious_state.csv", network)
    result = cs.estimate(network, meters, start=start)
    assert result.objective == pytest.approx(EXPECTED["ring.csv"]["objective"])


def test_arguments_of_the_wrong_sort_are_named():
    network, meters, truth = simulated("case9")
    with pytest.raises(cs.InputError, match="load_network"):
        cs.estimate("case9", meters, zero_injections=True)
    with pytest.raises(cs.InputError, match="load_network"):
        cs.certify_state("case9", meters, truth)
    with pytest.raises(cs.InputError, match="what estimate returns"):
        cs.meter_estimates(network, meters, truth)
