"""An `Estimator` gives the states of separate estimates, whatever came before."""

import gc
import json
import weakref
from copy import deepcopy
from dataclasses import replace
from inspect import signature

import numpy as np
import pytest

import certsync as cs
from tests.support import DATA, QUICK_TESTS, load, simulated


def assert_same(result, alone):
    np.testing.assert_allclose(result.voltage, alone.voltage, atol=1e-6)
    assert result.removed == alone.removed
    assert result.certificate.status == alone.certificate.status


def test_it_takes_the_keywords_of_estimate():
    own, theirs = (dict(signature(call).parameters) for call in (cs.Estimator, cs.estimate))
    del theirs["measurements"]
    assert own == theirs


@pytest.mark.parametrize("layout", ["bus", "scada", "few-vm", "feeder", "unpaired", "pmu"])
def test_the_meters_may_change_and_go_bad(layout):
    network, _, truth = simulated("case14")
    estimator = cs.Estimator(network, remove_bad_data=True)
    for seed in range(4):
        meters = cs.simulate(network, truth, meters=layout, seed=seed)
        gross = 30 * meters.sigma * (np.arange(len(meters)) == len(meters) - 1) * (seed == 2)
        meters = replace(meters, value=meters.value + gross)
        assert_same(estimator.estimate(meters), cs.estimate(network, meters, remove_bad_data=True))


def test_the_last_state_is_used_and_outlasts_an_error_and_the_callers_edits():
    network, meters, _ = simulated("case14", sigma_vm=0.004)
    estimator = cs.Estimator(network)
    first = estimator.estimate(meters)
    first.voltage[:] = 0
    with pytest.raises(cs.UnobservableError):
        estimator.estimate(meters.select(meters.kind == 0))
    again = estimator.estimate(meters)
    assert again.start == "given" and again.iterations < first.iterations


def test_a_last_state_that_is_a_spurious_minimum_of_the_next_is_left():
    network, meters = load("ring.m", "ring.csv")
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", network)
    estimator = cs.Estimator(network)
    before = estimator.estimate(cs.simulate(network, spurious, meters="all"))
    assert before.certificate.unique and cs.angle_rmse(before.voltage, spurious) < 0.05
    assert_same(estimator.estimate(meters), cs.estimate(network, meters))


def test_where_two_states_fit_the_last_one_does_not_choose():
    network, meters, truth = simulated("case9", meters="all", sigma_power=1e-4)
    # Bus 3 hangs on one lossless branch, whose Q is the same for either sign of its angle.
    mirrored = truth.copy()
    mirrored[2] = (truth[2] / truth[5]).conj() * truth[5]
    of_truth, of_mirror = (
        cs.simulate(network, v, meters="all", sigma_power=1e-4) for v in (truth, mirrored)
    )
    blind = meters.select(np.isclose(of_truth.value, of_mirror.value, atol=1e-9))
    alone = cs.estimate(network, blind)
    assert not alone.certificate.unique
    for earlier in of_truth, of_mirror:
        estimator = cs.Estimator(network)
        assert estimator.estimate(earlier).certificate.unique
        assert_same(estimator.estimate(blind), alone)


def test_one_wrong_angle_does_not_outlast_its_snapshot(run):
    table = DATA / "verdicts/case14_series.csv"
    _, out, _ = run("estimate", "case14", table, "--angle-range", 20, "--json")
    at_bus_8 = [snapshot["buses"][7]["va_degree"] for snapshot in json.loads(out)["snapshots"]]
    assert at_bus_8 == pytest.approx([166.6, -13.3, -13.3], abs=0.5)  # give or take the noise
    network = cs.load_network("case14")
    for snapshot, angle in zip(cs.read_snapshots(table, network), at_bus_8, strict=True):
        alone = cs.estimate(network, snapshot.measurements, angle_range_degree=20)
        assert np.angle(alone.voltage[7], deg=True) == pytest.approx(angle, abs=1e-5)


def test_a_collapsed_optimum_is_reached_just_where_a_separate_estimate_reaches_it():
    # No power flows and bus 3 has no voltmeter, so a voltage of 0 there fits a little better.
    network, meters, truth = simulated(
        DATA / "three_bus.m", meters="flows", sigma_vm=4e-3, seed=693
    )
    collapsed = cs.estimate(network, meters, extra_starts=30).voltage
    assert abs(collapsed[2]) < 0.01 < 0.9 < abs(cs.estimate(network, meters).voltage[2])
    for settings in {}, {"start": collapsed}:
        estimator = cs.Estimator(network, **settings)
        for earlier in collapsed, truth:
            estimator.estimate(pointing_at(network, earlier))
            assert_same(estimator.estimate(meters), cs.estimate(network, meters, **settings))


def pointing_at(network, state):
    """Meters whose sole optimum is this state."""
    return cs.simulate(network, state, meters="all", sigma_vm=0.0, sigma_power=0.01)


SETTINGS = [
    {},
    {"angle_range_degree": 20},
    {"angle_range_degree": 10, "vm_range": (0.9, 1.1)},
    {"vm_range": (0.5, 1.5)},
    {"remove_bad_data": True},
    {"angle_range_degree": 30, "tolerance": 5.0},
    {"zero_injections": True, "prove": True},
]


def troubled_series(seed):
    """Thinly metered snapshots, each after one that points at one of its local minima."""
    rng, settings = np.random.default_rng(seed), SETTINGS[seed % len(SETTINGS)]
    case = rng.choice(["case9", "case14", DATA / "three_bus.m", DATA / "field/feeder.m"])
    network, meters, truth = simulated(case, meters="all", sigma_vm=0.004, seed=seed)
    # Without Q or without a voltmeter, an outlying bus often has a second state that fits as well.
    lost = np.array([(0, 0, 1), (0, 0, 1), (0, 0.1, 0.9), (0.6, 0.3, 0.3)][rng.integers(4)])
    meters = meters.select(rng.random(len(meters)) >= lost[meters.kind])
    if rng.integers(2):
        meters = meters.select((meters.kind == 0) | (meters.site >= network.n_nodes))
    degree = np.bincount(np.append(network.from_node, network.to_node))
    turned = np.where(degree == 1, -truth, truth)
    try:
        minima = cs.estimate(network, meters, start=turned, extra_starts=4).minima
        states = [minimum.voltage for minimum in minima[:3]]
    except cs.UnobservableError:
        states = []
    spoilt = np.arange(len(meters)) == rng.integers(len(meters))
    gross = replace(meters, value=np.where(spoilt, meters.value + 30 * meters.sigma, meters.value))
    series = [pointing_at(network, truth), gross, meters.select(meters.kind == 0), meters]
    for state in states:
        series += [pointing_at(network, state), meters]
    return network, settings, series


def assert_series_is_separate(seed):
    """Returns how many snapshots took the shortcut."""
    network, settings, series = troubled_series(seed)
    if seed >= 8:  # the boxes take up to a second on each snapshot that is left open
        settings = {"tests": QUICK_TESTS} | settings
    outcomes = cs.estimate_series(network, series, progress=False, **settings)
    untouched = deepcopy(network)  # it shares nothing that the series has worked out
    for outcome, meters in zip(outcomes, series, strict=True):
        if outcome.error:
            with pytest.raises(type(outcome.error)):
                cs.estimate(untouched, meters, **settings)
        else:
            assert_same(outcome.estimate, cs.estimate(untouched, meters, **settings))
    return sum(outcome.estimate.start == "given" for outcome in outcomes if outcome.estimate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
def test_whatever_went_wrong_before_a_series_gives_the_states_of_separate_estimates():
    assert sum(map(assert_series_is_separate, range(38))) >= 20


@pytest.mark.parametrize("setting", [{"magnitudes": "held"}, {"tolerance": -1}, {"start": [1]}])
def test_a_wrong_setting_is_refused_at_once(setting):
    with pytest.raises(cs.InputError):
        cs.Estimator(cs.load_network("case9"), **setting)


@pytest.mark.parametrize("layout", ["bus", "flows"])
def test_an_analysis_goes_with_its_network_without_waiting_for_a_collection(layout):
    def analysis():
        network, meters, _ = simulated("case14", meters=layout, sigma_vm=0.004)
        result = cs.estimate(network, meters)
        return weakref.ref(result.evidence[0].problem.indexing)

    analysis()  # loading a kernel leaves frames in cycles
    gc.disable()
    try:
        assert analysis()() is None
    finally:
        gc.enable()
