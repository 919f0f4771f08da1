from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.minimum import find_minimum
from experiments.soundness.model import objective
from tests.estimation.metering import grid, place, with_meter
from tests.support import DATA, load, simulated


def rounded(voltage, digits):
    angle = np.angle(voltage, deg=True).round(digits)
    return np.abs(voltage).round(digits) * np.exp(1j * np.radians(angle))


@pytest.mark.parametrize("prove", [False, True])
@pytest.mark.parametrize("magnitudes", ["auto", "fixed"])
def test_the_rings_spurious_state_is_never_certified(magnitudes, prove):
    network, meters = load("ring.m", "ring.csv")
    state = cs.read_state(DATA / "ring_spurious_state.csv", network)
    verdict = cs.certify_state(network, meters, state, magnitudes=magnitudes, prove=prove)
    assert verdict.certificate.status == "not_certified" and not verdict.certificate.proved
    assert verdict.objective == pytest.approx(165216.8512)
    assert 3.65 < verdict.certificate.lower_bound <= 3.6514911 + 5e-8
    assert verdict.better_exists and verdict.va_distance_degree > 90


@pytest.mark.parametrize("digits", [2, 4, 8])
def test_the_gap_of_a_rounded_optimum_is_what_the_rounding_cost(digits):
    network, meters, _ = simulated("case118", sigma_vm=0.004)
    best = cs.estimate(network, meters)
    state = rounded(best.voltage, digits) * np.exp(0.3j)  # another tool's reference angle
    verdict = cs.certify_state(network, meters, state)
    excess = objective(network, meters, state) - best.objective
    assert verdict.certificate.gap == pytest.approx(excess, abs=1e-6)
    assert verdict.certificate.certified == (digits == 8) == (not verdict.better_exists)
    assert verdict.vm_distance <= 0.51 * 10.0**-digits


def test_exact_magnitudes_forgive_rounding_and_nothing_more():
    network, meters, _ = simulated("case14")
    best = cs.estimate(network, meters).voltage
    assert cs.certify_state(network, meters, rounded(best, 4)).certificate.certified
    wrong = cs.certify_state(network, meters, 1.01 * best)
    assert not wrong.certificate.certified and "exact meters" in wrong.warnings[0]


def test_a_state_that_ignores_an_exact_power_is_refused_though_it_fits_better():
    network, meters, _ = simulated("case14", sigma_vm=0.004)
    idle = (meters.kind > 0) & (meters.site == 6)
    value, sigma = np.where(idle, 0, meters.value), np.where(idle, 0, meters.sigma)
    exact = cs.Measurements(meters.kind, meters.site, value, sigma)
    loose, best = cs.estimate(network, meters.select(~idle)), cs.estimate(network, exact)
    assert loose.objective < best.objective
    assert not cs.certify_state(network, exact, loose.voltage).certificate.certified
    assert cs.certify_state(network, exact, rounded(best.voltage, 6)).certificate.certified


@pytest.mark.parametrize("state", [np.zeros(6), np.ones(5), np.full(6, np.nan)])
def test_what_is_no_state_is_refused(state):
    with pytest.raises(cs.InputError, match="voltage"):
        cs.certify_state(*load("ring.m", "ring.csv"), state)


def feeder(reactances):
    n = len(reactances) + 1
    bus, branch = np.zeros((n, 13)), np.zeros((n - 1, 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[0, 1] = np.arange(n), 1, 1, 3
    branch[:, 0], branch[:, 1] = np.arange(n - 1), np.arange(1, n)
    branch[:, 3], branch[:, 10] = reactances, 1
    gen = [[0, 0, 0, 99, -99, 1, 100, 1, 99, 0]]
    return cs.load_network({"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch})


def feeder_meters(n, inner_sigma):
    """80 MW from end to end, with magnitudes read at the ends and zero injections between."""
    rows = [(0, 0, 1.0, 0.004), (0, n - 1, 1.0, 0.004), (1, 0, 0.81, 0.01), (2, 0, 0.0, 0.01)]
    rows += [(1, n - 1, -0.79, 0.01), (2, n - 1, 0.0, 0.01)]
    rows += [(kind, bus, 0.0, inner_sigma) for bus in range(1, n - 1) for kind in (1, 2)]
    return cs.Measurements(*np.transpose(rows))


@pytest.mark.parametrize("sigma", [1e-5, 1e-7, 1e-9])
def test_a_majority_of_tiny_sigmas_does_not_widen_the_tolerance(sigma):
    network, meters = feeder([1e-3] * 11), feeder_meters(12, sigma)
    assert not cs.certify_state(network, meters, np.ones(12)).certificate.certified
    result, exact = cs.estimate(network, meters), cs.estimate(network, feeder_meters(12, 0.0))
    assert result.certificate.certified
    assert result.objective == pytest.approx(exact.objective, rel=1e-4)


def test_a_tiny_move_that_carries_a_large_power_is_not_forgiven():
    network, meters = feeder([1e-2, 1e-5]), feeder_meters(3, 0.0)
    state = cs.estimate(network, meters).voltage * np.exp([0, 0, 3e-6j])
    assert not cs.certify_state(network, meters, state).certificate.certified


def test_an_objective_lost_in_rounding_is_not_certified():
    network, meters = feeder([1e-3] * 11), feeder_meters(12, 1e-10)
    assert cs.estimate(network, meters).certificate.status == "inconclusive"


def test_buses_behind_a_closed_switch_must_agree():
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    fused = replace(
        network,
        bus_ids=[99, *network.bus_ids],
        bus_node=[4, *network.bus_node],
        base_kv=np.zeros(10),
    )
    state = cs.estimate(fused, meters).voltage
    assert cs.certify_state(fused, meters, state).certificate.certified
    state[0] *= 0.9
    assert not cs.certify_state(fused, meters, state).certificate.certified


def test_a_minimum_that_is_best_only_within_a_range_does_not_end_the_search():
    n = 31  # too large for the search to go on by default
    network = grid(n, [(1, 2, 0, 0.5)] + [(1, bus, 0.01, 0.1) for bus in range(3, n + 1)])
    truth = np.ones(n, dtype=complex)
    truth[1] = 0.1 * np.exp(-0.6j)
    kind = [0] * n + [1, 2] * (n - 1)
    site = [*range(n), *np.repeat(n + np.arange(1, n - 1), 2), 1, 1]
    meters = place(
        network, kind, site, truth, [0.002, 0.1] + [0.002] * (n - 2) + [0.01] * (2 * n - 2)
    )
    problem, start = pose(network, meters), truth.copy()
    start[1] = 1 - truth[1].conj()  # the other voltage at which bus 2 draws the same power
    spurious = find_minimum(problem, start)
    own = certify_solution(problem, spurious).certificate
    assert own.certified and own.vm_range[0] > 0.1
    verdict = cs.certify_state(network, meters, spurious.voltage)
    assert verdict.better_exists and not verdict.certificate.certified


def test_the_digits_of_a_state_also_cost_at_a_noisy_twin_of_an_exact_meter():
    network, truth = grid(2, [(1, 2, 0.1, 0.5)]), np.array([1.0004, 0.99])
    meters = place(network, [0, 0, 1, 2], [0, 1, 1, 1], truth, [0, 0.01, 0.1, 0.1])
    state = truth.round(3)
    assert cs.certify_state(network, meters, state).certificate.certified
    meters = with_meter(meters, 0, 0, 110, 0.01)  # in kV, by mistake
    verdict = cs.certify_state(network, meters, state)
    assert verdict.objective == pytest.approx(((110 - 1) / 0.01) ** 2, abs=0.01)
    assert not verdict.certificate.certified
    assert cs.certify_state(network, meters, truth).certificate.certified
