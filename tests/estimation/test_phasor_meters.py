"""Estimates from angle and current meters."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from experiments.soundness.model import objective
from tests.estimation.metering import grid, with_meter
from tests.support import DATA, load, simulated

EXPECTED = json.loads((DATA / "field/expected.json").read_text())
VM, P, Q, VA, IM, IA = range(6)


def assert_expected(result, table):
    np.testing.assert_allclose(np.abs(result.voltage), EXPECTED[table]["vm_pu"], atol=1e-6)
    np.testing.assert_allclose(
        np.angle(result.voltage, True), EXPECTED[table]["va_degree"], 0, 1e-4
    )


def read(network, truth, kind, site, sigma, seed=0):
    places = cs.Measurements(kind, site, np.ones(len(kind)), np.broadcast_to(sigma, len(kind)))
    return cs.simulate(network, truth, places, seed=seed)


def test_phasors_alone_give_the_state_in_their_own_frame():
    result = cs.estimate(*load("field/square.m", "field/square_phasors.csv"))
    assert_expected(result, "square_phasors.csv")
    assert result.objective == pytest.approx(3.000337, abs=1e-6)
    assert result.chi_square.degrees_of_freedom == 4


def test_zero_injections_make_an_unmetered_junction_observable():
    inputs = load("field/feeder.m", "field/feeder_junction_unmetered.csv")
    result = cs.estimate(*inputs, zero_injections=True)
    assert_expected(result, "feeder_junction_unmetered.csv")
    assert cs.certify_state(*inputs, result.voltage, zero_injections=True).certificate.certified


@pytest.mark.parametrize("turn", [0, np.pi - 0.1, -2])
@pytest.mark.parametrize("without", [None, VA, IM, IA])
def test_any_frame_is_found_from_any_of_the_kinds(turn, without):
    network = cs.load_network("case57")
    truth = cs.power_flow(network) * np.exp(1j * turn)
    meters = cs.simulate(network, truth, "pmu")
    meters = meters.select(meters.kind != without)
    result = cs.estimate(network, meters)
    assert result.converged and result.objective < objective(network, meters, truth)
    assert result.objective == pytest.approx(objective(network, meters, result.voltage))
    np.testing.assert_allclose(result.voltage, truth, atol=0.01)


def test_duplicate_angles_on_either_side_of_half_a_turn_agree():
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    both = with_meter(meters, [VA] * 2, [3, 3], [np.pi - 0.001, 0.003 - np.pi], [0.002] * 2)
    result, plain = cs.estimate(network, both), cs.estimate(network, meters)
    assert np.angle(-result.voltage[3]) == pytest.approx(0.001)
    assert result.objective == pytest.approx(plain.objective + 2)


def test_only_an_island_with_an_angle_meter_keeps_the_meters_frame():
    network, meters, truth = simulated("case16ci", sigma_power=1e-4, sigma_vm=0.004)
    turned = network.islands == network.islands[5]
    result = cs.estimate(network, with_meter(meters, VA, 5, np.angle(truth[5]) + 1, 0.001))
    np.testing.assert_allclose(np.angle(result.voltage / truth), turned, atol=1e-3)


@pytest.mark.parametrize("sigma", [0, 1e-9])
def test_exact_angles_are_held(sigma):
    network, meters, truth = simulated("case14", sigma_vm=0.004)
    angles = np.angle(truth[[2, 9]]) + 0.5
    meters = with_meter(meters, [VA] * 2, [2, 9], angles, [sigma] * 2)
    result = cs.estimate(network, meters)
    np.testing.assert_allclose(np.angle(result.voltage[[2, 9]]), angles, atol=1e-13)
    verdict = cs.certify_state(network, meters, result.voltage * np.exp(1e-4j))
    assert not verdict.certificate.certified
    assert sigma or "voltage angle at bus" in verdict.warnings[0]


@pytest.mark.parametrize("reading", [0.0, 0.003, -0.003])
@pytest.mark.parametrize("seed", range(3))
def test_a_current_near_zero_does_not_derail_the_estimate(reading, seed):
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1)])
    truth = np.array([1, 0.98 - 0.05j, 0.98 - 0.05j])
    meters = read(network, truth, [VM, P, Q, P, Q, VM], [0, 3, 3, 4, 4, 2], 0.004, seed)
    meters = with_meter(meters, IM, 4, reading, 0.002)
    result = cs.estimate(network, meters)
    rng = np.random.default_rng(0)
    near = result.voltage + 1e-5 * (rng.normal(size=(200, 3)) + 1j * rng.normal(size=(200, 3)))
    assert result.objective <= min(objective(network, meters, v) for v in [truth, *near]) + 1e-4


def test_a_current_that_an_exact_zero_stops_reads_a_constant():
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1)])
    truth = np.array([1, 0.98 - 0.05j, 0.98 - 0.05j])
    meters = read(network, truth, [VM, P, Q, VM], [0, 3, 3, 2], 0.004)
    meters = with_meter(meters, [P, Q], [2, 2], [0, 0], [0, 0])
    result = cs.estimate(network, with_meter(meters, [IM] * 2, [4, 6], [0.002, 0.004], [0.002] * 2))
    assert result.converged
    assert result.objective == pytest.approx(cs.estimate(network, meters).objective + 5)
    with pytest.raises(cs.InputError, match="no current can flow"):
        cs.estimate(network, with_meter(meters, IA, 4, 0.3, 0.01))


def test_currents_stand_in_for_missing_reactive_powers():
    network, meters, truth = simulated("case30", meters="flow", sigma_power=1e-4, sigma_vm=0.001)
    reactive = meters.kind == Q
    places = replace(meters, kind=np.where(reactive, IM, meters.kind), value=abs(meters.value))
    meters = cs.simulate(network, truth, places)
    result = cs.estimate(network, meters)
    assert result.objective < objective(network, meters, truth)
