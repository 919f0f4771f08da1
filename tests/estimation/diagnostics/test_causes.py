"""What a user is told when one fault of the case or the table makes chi-square fail."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.diagnostics import branch_faults, causes, table_faults, trials
from certsync.grid.measurements import VM, P, Q
from experiments.benchmarks import bad_fits
from experiments.benchmarks import causes as experiment
from tests.estimation.metering import IA, spoil
from tests.support import DATA, load, simulated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::certsync.CertsyncWarning")

FIELD = {
    "to_ends_negated": "The to-end flows look sign-flipped",
    "per_unit_as_mw": "The powers look like per unit of 100 MVA, but are read as MW",
    "branch4_open": "Branch 4 looks open,",
    "tap_0975": "The tap of branch 5 looks like 0.975 ",
    "tiny_sigma": "Q at the from end of branch 3 (line 19 of the table) has an absurdly small",
}


def square(name=""):
    return load("field/square.m", f"field/square{name and '_'}{name}.csv")


def command(run, name, *options):
    status, out, err = run(
        "estimate", DATA / "field/square.m", DATA / f"field/square_{name}.csv", *options
    )
    assert status in (0, 1)
    return out, " ".join(err.split())


def diagnose(network, meters):
    """The cause alone, without the search and the certificate of an estimate."""
    return causes.likely_cause(network, meters, trials.local_fit(network, meters).solution)


@pytest.mark.parametrize("name", FIELD)
def test_the_cause_is_named_and_the_data_are_fitted_as_given(name, run):
    network, meters = square(name)
    result = cs.estimate(network, meters)
    assert FIELD[name] in result.warnings[-1] == result.likely_cause.text
    assert "about as well" not in result.warnings[-1]
    assert not result.chi_square.passed and not result.removed
    out, err = command(run, name)
    assert FIELD[name] in err and "FAILED" in out and "--remove-bad-data" not in out


@pytest.mark.parametrize("name", list(FIELD)[:4])
def test_removal_stops_and_says_so(name, run):
    out, err = command(run, name, "--remove-bad-data", "--json")
    report = json.loads(out)
    assert report["removed"] == [] and not report["chi_square"]["passed"]
    for text in err, report["warnings"][-1]:
        assert FIELD[name] in text and "removal of bad data stopped" in text


def test_a_dead_meter_with_a_tiny_sigma_is_named_and_alone_removed(run):
    out, err = command(run, "tiny_sigma", "--remove-bad-data", "--json")
    report = json.loads(out)
    assert [row["line"] for row in report["removed"]] == [19] and report["chi_square"]["passed"]
    assert FIELD["tiny_sigma"] in err and "It was removed" in err


def test_two_dead_meters_are_both_removed():
    network, meters, _ = simulated("case30", meters="scada")
    dead = np.zeros(len(meters), dtype=bool)
    dead[np.flatnonzero((meters.kind == P) & (meters.site >= 30) & (meters.value > 0.1))[:2]] = True
    meters = replace(meters, value=meters.value * ~dead, sigma=np.where(dead, 1e-8, meters.sigma))
    result = cs.estimate(network, meters, remove_bad_data=True)
    assert sorted(result.removed) == list(np.flatnonzero(dead)) and result.likely_cause is None


def test_a_false_zero_injection_is_named_and_nothing_is_removed():
    network, meters, _ = simulated("case14", meters="flow", sigma_power=0.005, sigma_vm=0.004)
    loaded = replace(network, injection=network.injection - 0.1 * (np.arange(14) == 6))
    meters = cs.simulate(network, cs.power_flow(loaded), meters)
    result = cs.estimate(network, meters, zero_injections=True, remove_bad_data=True)
    assert "P at bus 7 is taken as exact" in result.warnings[-1]
    assert not result.removed and result.likely_cause.meter is None


def test_a_bad_meter_elsewhere_does_not_hide_a_cause():
    network, meters = square("tap_0975")
    cause = cs.estimate(network, spoil(meters, [10], 30)).likely_cause
    assert cause.value == pytest.approx(0.975, abs=0.002) and "1 more meter" in cause.text


def test_a_cause_is_found_once_a_reading_in_kv_has_gone():
    network, meters = square("branch4_open")
    result = cs.estimate(network, spoil(meters, [1], 109 / 0.002), remove_bad_data=True)
    assert result.removed == (1,) and result.likely_cause.branch == 3


def test_understated_sigmas_are_no_cause_and_hide_none():
    for name, expected in ("", None), ("to_ends_negated", "flow sign"):
        network, meters = square(name)
        result = cs.estimate(network, replace(meters, sigma=meters.sigma / 2))
        assert not result.chi_square.passed
        assert getattr(result.likely_cause, "name", None) == expected


def test_fixed_noisy_magnitudes_are_not_taken_for_a_cause():
    network, meters, _ = simulated("case57", meters="all", sigma_power=0.002, sigma_vm=0.004)
    result = cs.estimate(network, meters, magnitudes="fixed")
    assert not result.chi_square.passed and result.likely_cause is None


def test_no_single_bad_meter_is_taken_for_a_cause():
    network, meters = square()
    for k in range(len(meters)):
        assert diagnose(network, spoil(meters, [k], (8, -40, 300)[k % 3])) is None, k


def test_reactive_injections_alone_can_have_the_wrong_sign():
    network, meters = square()
    wrong = (meters.kind == Q) & (meters.site < 4)
    cause = diagnose(network, replace(meters, value=np.where(wrong, -1, 1) * meters.value))
    assert cause.text.startswith("The reactive bus injections seem to have the wrong sign")


def test_current_angles_can_share_the_wrong_sign_of_the_to_ends():
    network, meters, _ = simulated("case30", meters="pmu")
    to_end = meters.site >= network.n_nodes + network.n_branches
    value = np.where(to_end & np.isin(meters.kind, [P, Q]), -1, 1) * meters.value
    value += np.pi * (to_end & (meters.kind == IA))
    assert "flows and current angles" in diagnose(network, replace(meters, value=value)).text


def test_two_faults_that_the_meters_cannot_tell_apart_are_both_named():
    network, meters, _ = simulated("case14", meters="all", sigma_power=0.002)
    leaf = (meters.kind == VM) & (meters.site == 7)  # behind a transformer, and exact
    ratio = np.where(np.arange(network.n_branches) == 13, 1.0, network.taps.ratio)
    network = replace(network, taps=replace(network.taps, ratio=ratio))
    text = diagnose(network, replace(meters, value=meters.value + 0.03 * leaf)).text
    assert "tap of branch 14" in text and "about as well" in text and "at bus 8" in text


def test_a_set_point_tells_the_tap_before_a_generator_from_its_voltage_meter():
    network, meters, _ = simulated("case118", meters="scada")
    branch, node = 133, 86  # the only way to the generator at bus 87
    others = meters.select((meters.kind != VM) | (meters.site != node))
    meters = cs.Measurements(
        *map(
            np.append, (others.kind, others.site, others.value, others.sigma), (VM, node, 1, 0.004)
        )
    )
    clean = cs.simulate(network, cs.power_flow(network), meters, seed=1)
    real = experiment.with_branch(network, branch, 1.05 ** -np.array([2, 1, 1, 0]))
    tapped = cs.simulate(real, cs.power_flow(real), meters, seed=1)
    cause = diagnose(network, tapped)
    assert (cause.name, cause.branch) == ("tap", branch) and abs(cause.value - 1.05) < 0.01
    assert "voltage magnitude at bus 87 would fit as well" in cause.text

    def reading(meters, value):
        return replace(meters, value=np.append(meters.value[:-1], value))

    set_point = abs(network.stored_voltage[node])
    assert diagnose(network, reading(clean, set_point + 0.05)) is None  # the meter is wrong
    assert diagnose(network, reading(tapped, set_point)) is None  # it may be stuck


@pytest.mark.parametrize("seed", [5010, 5011])
def test_an_open_branch_is_found_when_its_neighbours_promise_more(seed):
    network = cs.load_network("case39")
    spoiled = experiment.spoil(network, cs.power_flow(network), "scada", "open branch", seed)
    assert experiment.verdict(diagnose(network, spoiled.meters), "open branch", spoiled) == "right"


@pytest.mark.parametrize(
    ("case", "layout"), [("case57", "scada"), ("case57", "pmu"), ("case30", "few-vm")]
)
def test_random_faults_are_named_and_never_falsely(case, layout):
    network, found = cs.load_network(case), []
    truth = cs.power_flow(network)
    for fault in experiment.FAULTS:
        if fault == "tap" and not network.taps.ratio.any():
            continue
        for seed in range(3):
            if spoiled := experiment.spoil(network, truth, layout, fault, seed):
                cause = diagnose(spoiled.network or network, spoiled.meters)
                found.append(experiment.verdict(cause, fault, spoiled))
    assert "wrong" not in found and found.count("right") >= 0.7 * len(found)


@pytest.mark.parametrize("fault", ["injection sign", "flow sign", "unit", "sigma"])
def test_islands_with_phasor_units(fault):
    network = cs.load_network("case16ci")
    spoiled = experiment.spoil(network, cs.power_flow(network), "pmu", fault, 1)
    assert experiment.verdict(diagnose(network, spoiled.meters), fault, spoiled) == "right"


def test_a_good_fit_costs_no_trial_and_a_large_grid_only_a_few(monkeypatch):
    fits = []
    for module in causes, table_faults, branch_faults:
        monkeypatch.setattr(module, "local_fit", lambda *a: fits.append(1) or trials.local_fit(*a))
    assert cs.estimate(*square(), remove_bad_data=True).chi_square.passed and not fits
    network = cs.load_network("case1354pegase")
    spoiled = experiment.spoil(network, cs.power_flow(network), "scada", "open branch", 0)
    assert diagnose(network, spoiled.meters).branch == spoiled.branch and 0 < len(fits) <= 10


@pytest.mark.parametrize("fault", bad_fits.FAULTS)
def test_misfit_that_no_one_fault_could_explain_costs_no_trial(fault, monkeypatch):
    for module in table_faults, branch_faults:
        monkeypatch.setattr(module, "local_fit", lambda *a: pytest.fail("a fault was tried"))
    network, meters, _ = simulated("case1354pegase", meters="scada")
    assert diagnose(network, bad_fits.FAULTS[fault](meters, np.random.default_rng(0))) is None
