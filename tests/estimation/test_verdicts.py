"""Inputs that tempt the certificate into a wrong verdict, and their kin on other grids."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from experiments.soundness.grids import draw
from tests.estimation.metering import grid, place, with_meter
from tests.support import DATA, load, simulated

VERDICTS = DATA / "verdicts"
pytestmark = pytest.mark.filterwarnings("ignore:.*implausible")


def sample(name):
    return load(f"verdicts/{name}.m", f"verdicts/{name}.csv")


@pytest.mark.parametrize("prove", [False, True])
def test_a_typing_error_in_one_island_does_not_excuse_the_other(prove):
    network, meters = sample("two_islands")
    best = cs.read_state(VERDICTS / "two_islands_best_state.csv", network)
    result = cs.estimate(network, meters, prove=prove)
    assert cs.angle_rmse(result.voltage[:6], best[:6]) < 1e-4
    assert result.certificate.tolerance <= 1

    wrong = result.voltage * np.exp(2e-4j * (np.arange(8) == 2))
    verdict = cs.certify_state(network, meters, wrong, prove=prove)
    assert 1e-3 < verdict.objective - result.objective < 1  # within the other island's tolerance
    assert verdict.better_exists and not verdict.certificate.certified
    assert verdict.certificate.gap > verdict.certificate.tolerance


def test_a_reading_that_adds_a_constant_does_not_lift_the_tolerance():
    network, meters = load("ring.m", "verdicts/ring_with_a_kv_reading.csv")
    state = cs.read_state(DATA / "ring_spurious_state.csv", network)
    verdict = cs.certify_state(network, meters, state)
    assert verdict.better_exists and not verdict.certificate.certified
    best = cs.estimate(network, meters).certificate
    assert best.certified and best.tolerance == pytest.approx(3.65e-4, rel=1e-2)


def test_a_poor_fit_does_not_excuse_a_turned_bus():
    network, meters, _ = simulated("case300", sigma_vm=0.004)
    best = cs.estimate(network, meters, magnitudes="fixed")
    assert best.objective > 1e6 and best.certificate.certified and best.certificate.tolerance == 1
    state = best.voltage.copy()
    state[np.argmin(np.abs(network.ybus.diagonal()))] *= np.exp(1j * np.pi / 3)
    assert not cs.certify_state(network, meters, state, magnitudes="fixed").certificate.certified


def test_round_magnitudes_are_no_leave_to_move_the_angles(run):
    files = "short_link.m", "short_link.csv", "short_link_infeasible_state.csv"
    status, out, err = run("certify", *(VERDICTS / name for name in files))
    assert status == 1 and "Not certified" in out and "P at bus 3 by 13.96 MW" in err


def test_rounded_magnitudes_are_charged_for_what_they_cost():
    network = grid(2, [(1, 2, 0, 1e-4)])
    meters = place(network, [0, 0, 1, 2], [0, 1, 1, 1], np.array([1, 1.0003]), [0, 0, 0.01, 0.01])
    verdict = cs.certify_state(network, meters, np.ones(2))
    assert verdict.objective == pytest.approx(300**2, rel=1e-3)
    assert not verdict.certificate.certified


@pytest.mark.parametrize("digits", ["%.8f", "%.9g"])
def test_a_state_is_feasible_within_the_digits_of_each_column(digits):
    network, meters, _ = simulated("case118", meters="scada")
    best = cs.estimate(network, meters).voltage
    vm, va = (np.char.mod(digits, c).astype(float) for c in (abs(best), np.angle(best, True)))
    verdict = cs.certify_state(network, meters, vm * np.exp(1j * np.radians(va)))
    assert not verdict.warnings and not verdict.better_exists
    va[np.flatnonzero(network.zero_injection)[0]] += 1e-6
    assert (
        "exact" in cs.certify_state(network, meters, vm * np.exp(1j * np.radians(va))).warnings[0]
    )


@pytest.mark.parametrize("reactance", [None, 1e-2, 1e-7])
def test_a_constraint_met_only_at_a_tangency_is_not_taken_as_met(reactance):
    network, meters = sample("tangent")
    if reactance:
        network = grid(2, [(1, 2, 0, reactance)])
    result = cs.estimate(network, meters)
    if result.objective != pytest.approx(900, abs=1):
        assert not result.certificate.certified and "unsettled" in result.warnings[0]
    fitted = np.exp([0, -0.003j * (reactance or 1e-4)])
    assert not cs.certify_state(network, meters, fitted).certificate.certified


@pytest.mark.parametrize("idle", [0, 2100])
def test_a_poor_fit_under_a_range_keeps_the_search_going_at_any_size(idle):
    network, meters = sample("low_twin")
    best = cs.read_state(VERDICTS / "low_twin_best_state.csv", network)
    if idle:
        core = [(1, 2, 0.0308, 0.308, 0.05), (2, 3, 0.492, 1.64, 0.05), (3, 1, 0.0306, 0.306)]
        network = grid(
            3 + idle, core + [(bus // 4 * 4 - 4 or 1, bus, 0.01, 0.1) for bus in range(4, 4 + idle)]
        )
        extra, n = np.arange(3, 3 + idle), network.n_nodes
        site = np.where(meters.site[:10] < 3, meters.site[:10], meters.site[:10] - len(best) + n)
        meters = cs.Measurements(meters.kind[:10], site, meters.value[:10], meters.sigma[:10])
        noise = np.random.default_rng(0).normal(size=(3, idle))
        for kind, site, mean in ((0, extra, 0.994), (1, n + extra, 0), (2, n + extra, 0)):
            sigma = np.full(idle, 0.01)
            meters = with_meter(meters, [kind] * idle, site, mean + sigma * noise[kind], sigma)
    result = cs.estimate(network, meters)
    np.testing.assert_allclose(np.abs(result.voltage[:3]), np.abs(best[:3]), atol=2e-3)
    assert idle or result.objective == pytest.approx(2.31, abs=0.01)
    assert "implausible at buses 2, 3" in result.warnings[0]


@pytest.mark.parametrize("start", [None, [1, 0.0107, 0.0107]])
def test_of_two_exact_fits_the_one_nearest_nominal_is_returned(start):
    result = cs.estimate(*sample("coupler"), start=start and np.array(start))
    np.testing.assert_allclose(np.abs(result.voltage), [1, 0.9949, 0.9949], atol=1e-4)
    assert result.certificate.certified and not result.certificate.unique and not result.warnings


@pytest.mark.parametrize("sigma", [1e-5, 1e-8, 1e-10])
def test_inconclusive_comes_with_a_gap_over_the_tolerance(sigma):
    network, meters, _ = simulated("case141", meters="feeder")
    keep = (meters.site < network.n_nodes) & ((meters.kind == 0) == (meters.site == 0))
    meters = meters.select(keep)  # no meter is redundant, so the fit is exact
    meters = replace(meters, sigma=np.where(meters.sigma == 0, sigma, meters.sigma))
    certificate = cs.estimate(network, meters).certificate
    assert certificate.certified == (certificate.gap <= certificate.tolerance)
    assert certificate.certified or sigma < 1e-5


def test_a_range_is_not_called_global_and_a_proof_says_what_it_covers(run, tmp_path):
    network, meters, _ = simulated("case57", meters="all", sigma_power=0.01, sigma_vm=0.004)
    table = tmp_path / "meters.csv"
    cs.write_measurements(table, meters.select((meters.kind > 0) | (meters.site == 0)), network)
    low, high = json.loads(run("estimate", "case57", table, "--json")[1])["vm_range"]
    out = run("estimate", "case57", table, "--prove")[1]
    assert f"from {low:g} to {high:g}" in out.splitlines()[1] and "global" not in out.lower()
    assert "for the states covered" in out and "not part of the proof" in out


def test_a_near_tie_that_borrows_its_bound_is_not_unique():
    case = draw(3443, "hard")  # two minima 0.0004 apart, at 0.57 and 0.60 per unit
    result = cs.estimate(case.network, case.measurements)
    assert np.abs(result.voltage).min() > 0.59
    assert result.certificate.certified and not result.certificate.unique
