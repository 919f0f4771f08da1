from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.diagnostics.residuals import default_threshold
from certsync.estimation.fitting import Fitter
from certsync.grid.measurements import VM, P, Q
from certsync.grid.places import describe_meter
from experiments.benchmarks import causes
from experiments.benchmarks.removal import with_gross_errors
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
    with pytest.warns(cs.CertsyncWarning, match="buses 1, 2"):
        result = cs.estimate(network, meters, remove_bad_data=True)
    pair = "P at the from end of branch 1 and P at the to end of branch 1 check only each other"
    assert pair in told(result, "bad data remains")
    assert not result.removed and not result.chi_square.passed


def test_a_tiny_threshold_never_costs_observability():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.004)
    result = cs.Estimator(network, remove_bad_data=True, bad_data_threshold=1e-6).estimate(meters)
    assert told(result, "bad data remains")
    assert len(result.removed) > len(meters) / 2
    kept = meters.select(np.delete(np.arange(len(meters)), result.removed))
    assert cs.observability(network, kept).observable


def truncated_objective(network, meters, removed, price):
    kept = meters.select(np.delete(np.arange(len(meters)), list(removed)))
    return cs.estimate(network, kept).objective + price * len(removed)


@pytest.mark.parametrize("branch", [0, 4, 9, 13, 17, 24, 30])
def test_errors_that_agree_are_explained_at_least_as_well_as_by_the_truth(branch):
    network, _, truth = simulated("case30")
    n, m = network.n_nodes, network.n_branches
    kind, site = every_meter(network)
    rng = np.random.default_rng(branch)
    meters = place(network, kind[site < n + m], site[site < n + m], truth, 0.004, rng)
    sites = network.from_node[branch], n + branch
    bad = np.flatnonzero((meters.kind == P) & np.isin(meters.site, sites))
    meters = spoil(meters, bad, 40)
    result = cs.estimate(network, meters, remove_bad_data=True, bad_data_threshold=4)
    ours = result.objective + 16 * len(result.removed)
    assert ours <= truncated_objective(network, meters, bad, 16) + 0.2


@pytest.fixture(scope="module")
def dirty():
    network, clean, truth = simulated("case1354pegase", meters="scada")
    return network, *with_gross_errors(clean, np.random.default_rng(0)), truth


def test_errors_by_the_hundred_cost_one_search(dirty, monkeypatch):
    network, meters, bad, _ = dirty
    fits, fit = [], Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda *a, **k: fits.append(fit(*a, **k)) or fits[-1])
    result = cs.Estimator(network, remove_bad_data=True).estimate(meters)
    (last,) = fits
    caught = np.isin(result.removed, bad)
    assert result.certificate.certified and result.likely_cause is None
    assert caught.sum() > 0.8 * len(bad) and (~caught).sum() <= 0.05 * len(bad)
    # No meter that is out would fit: each is far from its estimate, for all its uncertainty.
    assert (
        np.abs(
            cs.meter_estimates(network, meters, result).normalized_residual[list(result.removed)]
        ).min()
        > 4
    )
    assert cs.observability(network, meters.select(last.reduction.kept), result.voltage).observable


@pytest.mark.parametrize(("fault", "seed"), [("open branch", 0), ("closed branch", 0)])
def test_a_fault_of_the_case_is_named_among_a_hundred_bad_meters(dirty, fault, seed):
    network, _, _, truth = dirty
    spoiled = causes.spoil(network, truth, "scada", fault, seed)
    meters, bad = with_gross_errors(spoiled.meters, np.random.default_rng(1))
    network = spoiled.network or network
    assert cs.estimate(network, meters).likely_cause is None
    result = cs.Estimator(network, remove_bad_data=True).estimate(meters)
    assert causes.verdict(result.likely_cause, fault, spoiled) == "right"
    assert np.isin(bad, result.removed).mean() > 0.8


def test_a_wrong_impedance_has_no_name_but_does_not_pass_in_silence():
    network, meters, _ = simulated("case30", meters="all", sigma_power=0.001, sigma_vm=0.002)
    wrong = causes.with_branch(network, 5, np.full(4, 0.5))
    result = cs.estimate(wrong, meters, remove_bad_data=True)
    assert result.removed and "of branch 6:" in told(result, "suspect branch")


def test_a_bus_that_is_left_on_an_unchecked_meter_is_named():
    # Two meters read the flow to bus 3. A rough forecast there tells which is wrong, and no more.
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1)])
    kind, site = [VM, P, Q, Q, P, P, P], [0, 3, 3, 4, 4, 4, 2]
    meters = place(network, kind, site, sigma=np.array([0.01] * 6 + [0.2]))
    assert not cs.estimate(network, meters, remove_bad_data=True).warnings
    result = cs.estimate(network, spoil(meters, [5], 200), remove_bad_data=True)
    assert result.removed == (5,)
    assert "rests on meters that no other checks: P at the from end of branch 2" in told(
        result, "unchecked"
    )


@pytest.mark.parametrize("seed", [1, 4])
def test_the_search_ends_where_first_order_would_go_back_and_forth(seed):
    network, _, truth = simulated("case118")
    rng = np.random.default_rng(seed)
    meters, _ = with_gross_errors(cs.simulate(network, truth, "feeder", seed=rng), rng)
    result = cs.Estimator(network, remove_bad_data=True).estimate(meters)
    assert result.objective < 60 and "not settled" not in told(result, "bad data remains")


@pytest.mark.parametrize("which", [0, 5])
def test_a_current_angle_that_is_half_a_turn_off_is_removed_alone(which):
    network, meters, _ = simulated("case57", meters="pmu")
    bad = np.flatnonzero(meters.kind == IA)[which]
    meters = spoil(meters, [bad], 3.0 / meters.sigma[bad])
    result = cs.estimate(network, meters, remove_bad_data=True, tests=("local", "floor"))
    assert result.removed == (bad,) and result.chi_square.passed
