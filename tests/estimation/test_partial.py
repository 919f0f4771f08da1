"""Estimates of what the meters determine, and of currents that read zero."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.optimize import least_squares

import certsync as cs
from certsync.errors import has_code
from certsync.grid.measurements import VM, P, Q
from experiments.benchmarks.partial import (
    dark_layouts,
    determined_by_rank,
    error_ratios,
    idle_layout,
)
from tests.estimation.metering import IA, IM, VA, grid, place, read, spoil
from tests.support import DATA, simulated

FIELD = DATA / "field"
# Sites 0 to 4 are the buses, 5 to 8 the from ends and 9 to 12 the to ends.
TREE = grid(5, [(1, 2, 0.01, 0.1), (2, 3, 0.02, 0.1), (2, 4, 0.01, 0.08), (3, 5, 0.02, 0.07)])
TRUTH = np.array([1.02, 1.0, 0.99, 0.98, 0.97]) * np.exp(-1j * np.array([0, 3, 5, 4, 6]) / 100)


def tree_meters(*meters):
    return place(TREE, *zip(*meters, strict=True), TRUTH, 0.003, np.random.default_rng(1))


def pair(*sites):
    return [(kind, site) for site in sites for kind in (P, Q)]


def least_objective(network, meters, start):
    """Of all the meters, by a dense solver. An exact one has a small sigma."""

    def residuals(x):
        error = read(network, meters.kind, meters.site, x.view(complex)) - meters.value
        return error / np.maximum(meters.sigma, 1e-4)

    return 2 * least_squares(residuals, start.view(float), ftol=1e-12, max_nfev=40).cost


def without_bus(network, meters, node):
    sees = abs(network.site_admittance)[:, [node]].toarray().ravel() > 0
    return meters.select(~np.where(meters.kind == VM, meters.site == node, sees[meters.site]))


def test_the_other_eight_buses_of_a_feeder(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.from_json(FIELD / "feeder.json")
    network = cs.load_network(net)
    meters = cs.read_measurements(FIELD / "partial.csv", network)
    with pytest.raises(cs.UnobservableError, match=r"bus 8.*--partial"):
        cs.estimate(network, meters)
    result = cs.estimate(network, meters, partial=True)
    assert result.unobservable_buses == (8,) and has_code(result.warnings, "partial")
    assert result.certificate.certified and result.chi_square.passed

    cs.write_state(net, result.voltage, network)
    assert np.allclose(net.res_bus_est.vm_pu[:8], net.res_bus.vm_pu[:8], atol=0.005)
    assert net.res_bus_est.p_mw.isna().tolist() == [False] * 7 + [True] * 2
    assert net.res_line_est.p_from_mw.isna().tolist() == [False] * 6 + [True]
    cs.write_state(tmp_path / "state.csv", result.voltage, network)
    state = cs.read_state(tmp_path / "state.csv", network, partial=True)
    assert cs.certify_state(network, meters, state, partial=True).certificate.certified
    state[3] = np.nan
    with pytest.raises(cs.InputError, match="no voltage for bus 3"):
        cs.certify_state(network, meters, state, partial=True)


def test_the_buses_are_those_of_a_dense_rank_test_and_the_errors_are_as_stated():
    network, _, truth = simulated("case14")
    ratios = []
    for _, meters in islice(dark_layouts(network, truth), 9):
        result = cs.estimate(network, meters, partial=True, tests=("local", "floor"))
        assert np.array_equal(np.isfinite(result.voltage), determined_by_rank(network, meters))
        least = least_objective(network, meters, truth)
        assert result.certificate.lower_bound <= 1.001 * least + 1e-6
        ratios.append(error_ratios(network, result, truth))
    assert 0.6 < np.std(np.concatenate(ratios)) < 1.4


def test_an_observable_grid_is_estimated_as_ever():
    network, meters, _ = simulated("case14", meters="scada")
    ours, plain = (cs.estimate(network, meters, partial=flag) for flag in (True, False))
    assert np.array_equal(ours.voltage, plain.voltage) and not ours.warnings


def test_meters_of_a_dark_bus_that_determine_another(tmp_path):
    """Bus 2's P, less that sent to the dark bus 4, is the P sent to bus 3."""
    meters = tree_meters((VM, 0), (VM, 1), *pair(5, 9), (P, 1), (P, 7), (VM, 2), *pair(8))
    result = cs.estimate(TREE, meters, partial=True)
    assert result.unobservable_buses == (4,)
    assert np.abs(result.voltage - TRUTH)[[0, 1, 2, 4]].max() < 0.01
    assert result.certificate.certified and not result.certificate.unique
    assert result.objective == pytest.approx(least_objective(TREE, meters, TRUTH), rel=1e-6)
    errors = cs.standard_errors(TREE, meters, result.voltage)[1]
    assert np.isnan(errors[3]) and errors[1] < errors[2] < 0.01

    cs.write_proof(tmp_path / "proof.json", (TREE, meters), result)
    check = cs.check_proof(tmp_path / "proof.json", (TREE, meters))
    assert check.accepted and "nothing is claimed of buses 3, 4, 5" in check.changes[0]
    judged = cs.certify_state(TREE, meters, result.voltage, partial=True)
    assert judged.certificate.certified and "omits buses 3, 5" in judged.warnings[-1]


def test_a_verdict_names_every_bus_and_counts_every_meter_that_it_does_not_judge():
    meters = tree_meters((VM, 0), (VM, 1), *pair(5, 9), (P, 1), (P, 7), (VM, 2), *pair(8))
    state = cs.estimate(TREE, meters, partial=True).voltage * [1, 1, 0.5, 1, -1]
    judged = cs.certify_state(TREE, meters, state, partial=True)
    assert judged.unobservable_buses == (3, 4, 5) and np.isnan(judged.voltage[2:]).all()
    assert "only 6 of the 11 meters" in judged.warnings[-1]


def test_no_bound_covers_the_meters_that_need_a_placeholder():
    """Buses 3 and 5 have redundant meters, but only those of the dark bus 4 give their angles."""
    meters = tree_meters((VM, 0), *pair(5), (P, 1), (P, 7), (VM, 2), *pair(8, 12))
    certificate = cs.estimate(TREE, meters, partial=True).certificate
    assert not certificate.certified and "no bound covers" in certificate.reason
    assert certificate.lower_bound < 1e-6 < certificate.objective


def test_parts_without_a_common_angle():
    apart = [(VM, 0), *pair(5), (VM, 2), *pair(8)]
    assert cs.estimate(TREE, tree_meters(*apart), partial=True).unobservable_buses == (3, 4, 5)
    result = cs.estimate(TREE, tree_meters(*apart, (VA, 1), (VA, 4)), partial=True)
    assert result.unobservable_buses == (4,) and result.certificate.certified
    assert np.abs(result.voltage - TRUTH)[[0, 1, 2, 4]].max() < 0.01


def test_a_dark_reference_has_a_stand_in():
    result = cs.estimate(TREE, tree_meters((VM, 1), *pair(6, 7, 8)), partial=True)
    assert result.unobservable_buses == (1,) and "relative to bus 2" in result.warnings[0]
    assert np.angle(result.voltage[4]) == pytest.approx(-0.03, abs=0.002)
    with pytest.raises(cs.UnobservableError) as refusal:
        cs.estimate(TREE, tree_meters(*pair(5)), partial=True)
    assert "--partial" not in str(refusal.value)


def test_a_star_point_with_dark_windings_is_no_zero_injection(tmp_path):
    network = replace(TREE, bus_ids=[1, 3, 4, 5], bus_node=[0, 2, 3, 4], base_kv=[110] * 4)
    truth = network.to_nodes(TRUTH[[0, 2, 3, 4]])
    meters = place(network, [VM, VM, P, Q, P, Q], [0, 0, 5, 5, 0, 0], truth, 0.003)
    meters = spoil(meters, [1, 2], 1)
    result = cs.estimate(network, meters, partial=True)
    assert result.unobservable_buses == (3, 4, 5) and result.objective == pytest.approx(1)
    residuals = cs.normalized_residuals(network, meters, result.voltage)
    assert residuals[2] == pytest.approx(0.5**0.5)
    for outcome in result, cs.certify_state(network, meters, result.voltage, partial=True):
        cs.write_proof(tmp_path / "proof.json", (network, meters), outcome)
        assert cs.check_proof(tmp_path / "proof.json", (network, meters)).accepted


def test_a_proof_cannot_choose_its_dark_buses(tmp_path):
    network, meters, _ = simulated("case14", meters="all", sigma_vm=0.004)
    fewer, path = without_bus(network, meters, 13), tmp_path / "proof.json"
    cs.write_proof(path, (network, fewer), cs.estimate(network, fewer, partial=True))
    check = cs.check_proof(path, (network, fewer))
    assert check.accepted and np.isnan(check.point).tolist() == [False] * 13 + [True]
    assert "part of the grid" in check.summary
    assert "leave out no bus" in cs.check_proof(path, (network, meters)).reason
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 1}))
    assert not cs.check_proof(path, (network, fewer)).accepted


def test_bad_data_and_series_on_a_part():
    network, meters, _ = simulated("case14", meters="all", sigma_vm=0.004)
    fewer = without_bus(network, meters, 7)
    bad = len(fewer) - 3
    series = [meters, fewer, spoil(fewer, [bad], 30), without_bus(network, meters, 2), meters]
    options = {"partial": True, "remove_bad_data": True}
    results = [outcome.estimate for outcome in cs.estimate_series(network, series, **options)]
    assert [result.unobservable_buses for result in results] == [(), (8,), (8,), (3,), ()]
    assert [result.removed for result in results] == [(), (), (bad,), (), ()]
    for snapshot, result in zip(series, results, strict=True):
        alone = cs.estimate(network, snapshot, start=results[1].voltage, **options)
        np.testing.assert_allclose(result.voltage, alone.voltage, atol=1e-7)
        assert result.certificate.certified
    residuals = cs.meter_estimates(network, series[2], results[2]).normalized_residual
    assert np.nanargmax(residuals) == bad
    plain = cs.estimate_series(network, [meters, fewer] * 8, partial=True)
    assert [outcome.estimate.unobservable_buses for outcome in plain] == [(), (8,)] * 8


@pytest.mark.parametrize("name", ["idle_zero", "idle_both_ends"])
def test_a_current_of_zero_has_no_angle_and_pins_its_phasor(name, tmp_path):
    network = cs.load_network(FIELD / "idle.m")
    meters = cs.read_measurements(FIELD / f"{name}.csv", network)
    result = cs.estimate(network, meters, prove=True, remove_bad_data=True)
    assert result.certificate.proved and not result.removed
    assert [warning.code for warning in result.warnings] == ["no signal"]
    assert abs(result.voltage[3] - result.voltage[1]) < 1e-4
    cs.write_proof(tmp_path / "proof.json", (network, meters), result)
    assert cs.check_proof(tmp_path / "proof.json", (network, meters)).accepted

    aimed = meters.select(np.arange(len(meters) - 1))
    assert cs.estimate(network, aimed).objective == pytest.approx(result.objective)
    assert result.chi_square.degrees_of_freedom == len(meters) - 8
    errors = np.array(cs.standard_errors(network, meters, result.voltage))
    assert errors[:, 3] == pytest.approx(errors[:, 1], rel=0.15)
    for outcome in cs.estimate_series(network, [meters] * 16):
        assert has_code(outcome.estimate.warnings, "no signal")


def test_a_dead_ammeter_on_a_loaded_line_is_removed():
    network, meters, _ = simulated("case14", meters="pmu")
    ammeters = np.flatnonzero(meters.kind == IM)
    dead = ammeters[np.argmax(meters.value[ammeters])]
    at = (meters.site == meters.site[dead]) & np.isin(meters.kind, (IM, IA))
    meters = replace(meters, value=np.where(at, 0, meters.value))
    meters = meters.select((meters.site != meters.site[dead]) | at)
    result = cs.estimate(network, meters, remove_bad_data=True)
    assert meters.value[list(result.removed)].tolist() == [0] and result.chi_square.passed


def test_idle_lines_among_phasor_units():
    network, _, truth = simulated("case14")
    for seed in range(3):
        result = cs.estimate(*idle_layout(network, truth, seed, noisy=False))
        assert result.certificate.certified and result.chi_square.passed


def lightly_loaded(current):
    """Two buses, with voltage phasors at both and the phasor of this current between them."""
    network = grid(2, [(1, 2, 0.01, 0.1)])
    truth = np.array([1, 1 - (0.01 + 0.1j) * current])
    kind, site = np.array([VM, VA, VM, VA, IM, IA]), np.array([0, 0, 1, 1, 2, 2])
    sigma = np.array([0.002, 0.001, 0.002, 0.001, 0.002, 0.005])
    return network, cs.Measurements(kind, site, read(network, kind, site, truth), sigma), truth


def test_a_small_current_keeps_its_reading_and_its_angle():
    network, meters, truth = lightly_loaded(0.005 * np.exp(-0.4j))
    result = cs.estimate(network, meters)
    assert result.certificate.certified and not has_code(result.warnings, "no signal")
    assert np.abs(result.voltage - truth).max() < 1e-7
    assert cs.certify_state(network, meters, truth).certificate.certified
    # No current at all is 2.5 sigma from the reading.
    assert not cs.certify_state(network, meters, np.ones(2, complex)).certificate.certified


def test_an_ammeter_that_is_switched_off_at_zero_leaves_the_angle_in():
    network, meters, _ = lightly_loaded(0.5 * np.exp(-0.4j))
    off = meters.kind == IM
    meters = replace(meters, value=np.where(off, 0, meters.value), sigma=meters.sigma + 1e6 * off)
    result = cs.estimate(network, spoil(meters, [5], 20))
    assert not has_code(result.warnings, "no signal")
    assert result.objective > 1  # every meter but the angle is exactly right
