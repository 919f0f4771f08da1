from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.diagnostics.residuals import default_threshold
from certsync.grid.measurements import VM, P, Q
from certsync.grid.places import describe_meter
from tests.estimation.metering import IA, IM, VA, every_meter, grid, place, spoil
from tests.support import load, simulated

pytestmark = pytest.mark.filterwarnings("error::certsync.CertsyncWarning")


def told(result, code):
    return " ".join(warning for warning in result.warnings if warning.code == code)


def test_one_bad_meter_is_removed_alone():
    network, meters = load("awkward.m", "awkward_one_bad_meter.csv")
    before = cs.estimate(network, meters)
    assert before.objective == pytest.approx(549.0441663) and not before.chi_square.passed
    after = cs.estimate(network, meters, remove_bad_data=True)
    removed = [describe_meter(network, meters.kind[k], meters.site[k]) for k in after.removed]
    assert removed == ["P at the from end of branch 4"]
    assert after.chi_square.passed and after.certificate.certified
    assert not cs.estimate(network, meters, remove_bad_data=True, bad_data_threshold=30).removed


@pytest.fixture(scope="module")
def pegase():
    network, _, truth = simulated("case1354pegase")
    return network, lambda seed: cs.simulate(network, truth, "all", 0.02, 0.001, seed)


@pytest.mark.parametrize("seed", range(3))
def test_five_gross_errors_among_twelve_thousand_meters(pegase, seed):
    network, snapshot = pegase
    rng, meters = np.random.default_rng(seed), snapshot(seed)
    bad = rng.choice(len(meters), 5, replace=False)
    meters = spoil(meters, bad, 30 * rng.choice([-1, 1], 5))
    result = cs.estimate(network, meters, remove_bad_data=True)
    assert sorted(result.removed) == sorted(bad)
    assert result.certificate.certified


def test_clean_data_keeps_its_meters(pegase):
    network, snapshot = pegase
    runs = [cs.estimate(network, snapshot(seed), remove_bad_data=True) for seed in range(10)]
    assert sum(not run.removed for run in runs) >= 9


def test_the_threshold_grows_with_the_number_of_meters():
    found = [default_threshold(count) for count in (0, 1, 10, 10_000)]
    assert found == pytest.approx([3, 3, 3.2905, 4.8916], abs=1e-4)


@pytest.mark.parametrize("magnitudes", ["free", "fixed"])
def test_the_wrong_one_of_duplicates_goes(magnitudes):
    network, _, truth = simulated("case9")
    kind, site = (np.append(column, [column[4]] * 2) for column in every_meter(network))
    meters = place(network, kind, site, truth, np.where(kind == VM, 1e-5, 0.02))
    meters = spoil(meters, [len(kind) - 2], 30)
    result = cs.estimate(network, meters, magnitudes=magnitudes, remove_bad_data=True)
    assert result.removed == (len(kind) - 2,)


@pytest.mark.parametrize("kind", [VA, IM, IA])
def test_a_bad_angle_or_current_is_removed_alone(kind):
    network, _, truth = simulated("case57")
    meters = cs.simulate(network, -truth, "pmu")
    bad = np.flatnonzero(meters.kind == kind)[1]
    assert cs.estimate(network, spoil(meters, [bad], 25), remove_bad_data=True).removed == (bad,)


def test_exact_meters_stay():
    network, meters, truth = simulated("case14", meters="all", sigma_power=0.01, sigma_vm=0.002)
    zero, flow = (meters.site == 6) & (meters.kind != VM), 14 + 14 + 13  # bus 7, and branch 7-8
    sigma, value = np.where(zero, 0, meters.sigma), np.where(zero, 0, meters.value)
    meters = spoil(replace(meters, sigma=sigma, value=value), [flow], 20)
    result = cs.estimate(network, meters, remove_bad_data=True)
    assert result.removed == (flow,)
    assert np.abs(result.voltage - truth).max() < 0.01


def test_a_critical_meter_stays_and_no_good_one_goes_in_its_place():
    network, meters, _ = simulated("case14", meters="all", sigma_power=0.001, sigma_vm=0.002)
    meters = meters.select(np.append(0, np.flatnonzero(meters.kind != VM)))
    assert cs.observability(network, meters).critical == (0,)
    meters = spoil(meters, [0, 20], np.array([50, 8]))
    # Losses and charging betray the only voltage meter, and implicate good meters with it.
    scores = np.abs(cs.normalized_residuals(network, meters, cs.estimate(network, meters).voltage))
    assert np.argmax(scores) == 0 and (scores > 4).sum() > 2
    result = cs.Estimator(network, remove_bad_data=True).estimate(meters)
    assert "bad data remains among the meters at bus 1:" in told(result, "bad data remains")
    assert result.removed == (20,) and not result.chi_square.passed


def test_of_two_meters_that_only_check_each_other_neither_goes():
    network = grid(2, [(1, 2, 0, 0.1)])
    meters = spoil(place(network, [VM, Q, P, P], [0, 2, 2, 3]), [2], 30)
    result = cs.Estimator(network, remove_bad_data=True).estimate(meters)
    pair = "P at the from end of branch 1 and P at the to end of branch 1 check only each other"
    assert "buses 1, 2" in told(result, "bad data remains")
    assert pair in told(result, "bad data remains")
    assert not result.removed and not result.chi_square.passed


def test_a_tiny_threshold_never_costs_observability():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.004)
    result = cs.Estimator(network, remove_bad_data=True, bad_data_threshold=1e-6).estimate(meters)
    assert told(result, "bad data remains")
    assert len(result.removed) > len(meters) / 2
    kept = meters.select(np.delete(np.arange(len(meters)), result.removed))
    assert cs.observability(network, kept).observable
