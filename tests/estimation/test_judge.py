import numpy as np
import pytest

import certsync as cs
from experiments.soundness import objective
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
