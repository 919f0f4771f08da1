"""The verdicts and the lists of optima that branch and prune gives a user."""

import json
import logging
from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.boxes.layout import Layout
from certsync.estimation.solve import across_islands, branching, search
from certsync.grid.measurements import VM, P, Q
from experiments.benchmarks.small_cases import Row, draws
from experiments.soundness.examine import examine
from experiments.soundness.grids import draw
from tests.estimation.metering import IM, grid, place, read, spoil
from tests.support import DATA, QUICK_TESTS, load, precise_objective, simulated

TWINS = "two_bus.m", "two_bus_twin_minima.csv"


def unpaired(case):
    """Every voltage, P at one end of each branch, and one Q."""
    network = cs.load_network(case)
    n, ends = network.n_nodes, network.n_nodes + np.arange(network.n_branches)
    kind, site = [VM] * n + [P] * len(ends) + [Q], [*range(n), *ends, n]
    truth = cs.power_flow(network) * np.exp(-0.05j * np.arange(n))  # some cases have no load
    return network, place(network, kind, site, truth, 0.01, np.random.default_rng(0))


@pytest.fixture(scope="module")
def hard():
    """A gross error on case14, which the default budget does not decide."""
    left_open = (d for d in draws(Row("case14", 0.4, True), 1) if not d[2].certificate.certified)
    return next(left_open)[:3]


@pytest.mark.parametrize("case", [DATA / "three_bus.m", "case4gs", "case5", "case6ww"])
def test_textbook_grids_with_unpaired_meters_need_no_option(case):
    network, meters = unpaired(case)
    assert not cs.estimate(network, meters, tests=QUICK_TESTS).certificate.certified
    result = cs.estimate(network, meters)
    assert result.certificate.certified and result.certificate.angle_range_degree is None
    assert result.evidence[0].test == "boxes" and result.minima_complete is None
    assert not (result.certificate.unique or result.certificate.proved)


def test_a_feeder_with_ammeters_is_certified():
    pytest.importorskip("pandapower")
    result = cs.estimate(*load("field/ammeters.json", "field/ammeters.csv"))
    assert result.certificate.certified and result.objective == pytest.approx(6.1867, abs=1e-4)


def test_a_proved_bound_lies_under_the_exact_objective_but_has_no_proof_file(tmp_path):
    network, meters = unpaired("case5")
    result = cs.estimate(network, meters, prove=True)
    exact = precise_objective(network, meters, result.voltage)
    assert result.certificate.proved and result.certificate.lower_bound < exact <= result.objective
    with pytest.raises(cs.SolverError, match="boxes test"):
        cs.write_proof(tmp_path / "proof.json", (network, meters), result)


def test_a_spurious_minimum_leads_to_the_optimum(monkeypatch):
    """The boxes are left to find it, as no other start is made."""
    network, meters = load("ring.m", "ring.csv")
    best = cs.estimate(network, meters).objective
    monkeypatch.setattr(search, "planned_starts", lambda *_: ())
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", network)
    assert cs.estimate(network, meters, start=spurious, tests=QUICK_TESTS).objective > best + 1
    result = cs.estimate(network, meters, start=spurious, tests=["boxes"])
    assert result.certificate.certified and result.objective == pytest.approx(best)


@pytest.mark.parametrize("exact", [False, True])
def test_another_tool_gets_a_yes_or_a_better_state(exact):
    network, meters = unpaired("case6ww")
    if exact:
        meters = replace(meters, sigma=np.where(meters.kind == Q, 0, meters.sigma))
    best = cs.estimate(network, meters).voltage
    rounded = np.abs(best).round(7) * np.exp(1j * np.radians(np.angle(best, deg=True).round(6)))
    verdict = cs.certify_state(network, meters, rounded)
    assert verdict.certificate.certified and verdict.evidence[0].test == "boxes"
    verdict = cs.certify_state(network, meters, np.abs(best) * np.exp(1.1j * np.angle(best)))
    assert verdict.better_exists and not verdict.certificate.certified
    if exact:  # the bound says nothing of a state that misses the exact meter
        assert verdict.evidence[0].extended_to(verdict.voltage, 1.0) == 0


def test_both_angles_that_carry_a_flow_are_listed(run):
    command = "estimate", *(DATA / name for name in TWINS), "--exhaustive"
    status, out, _ = run(*command, "--json")
    record = json.loads(out)
    assert status == 0 and record["minima_complete"] and not record["unique"]
    result = cs.estimate(*load(*TWINS), exhaustive=True)
    sines = [np.sin(np.angle(each.voltage[0] / each.voltage[1])) for each in result.minima]
    assert len(sines) == 2 and sines[0] == pytest.approx(sines[1])
    assert abs(result.minima[0].voltage[1] - result.minima[1].voltage[1]) > 1.9
    summary = run(*command)[1]
    assert "2 optima, and no other" in summary and "may be several" not in summary


def test_the_summary_shows_where_the_other_optimum_differs(run):
    command = "estimate", DATA / "three_bus.m", DATA / "three_bus_two_optima.csv"
    (line,) = [row for row in run(*command, "--exhaustive")[1].splitlines() if "also opt" in row]
    assert "at bus 3: " in line and float(line.split()[-2]) == pytest.approx(139.2, abs=0.1)
    assert "also optimal" not in run(*command, "--exhaustive", "--angle-range", "45")[1]


def test_a_range_of_angles_leaves_one_of_them():
    result = cs.estimate(*load(*TWINS), exhaustive=True, angle_range_degree=45)
    assert result.minima_complete and result.minima_angle_range_degree == 45
    assert len(result.minima) == 1
    assert not result.certificate.unique or result.certificate.angle_range_degree == 45


def test_a_sole_optimum_is_unique():
    result = cs.estimate(*unpaired("case6ww"), exhaustive=True)
    assert result.minima_complete and result.certificate.unique


def test_the_optima_of_islands_are_listed_in_every_combination():
    network = grid(4, [(1, 2, 0, 0.1), (3, 4, 0, 0.1)])
    network = replace(network, node_type=np.array([3, 1, 3, 1]))
    truth = np.exp(1j * np.array([0, -0.1, 0, -0.2]))
    meters = place(network, [VM] * 4 + [P] * 2, range(6), truth, 0.01)
    result = cs.estimate(network, meters, exhaustive=True)
    optima = [each.voltage for each in result.minima if each.objective < 1e-9]
    far = {(abs(v[0] - v[1]) > 1, abs(v[2] - v[3]) > 1) for v in optima}
    assert result.minima_complete and len(optima) == len(far) == 4


def test_an_island_is_listed_to_the_tolerance_of_the_whole_grid():
    """The first island fits exactly, and a loose Q meter hardly tells its two angles apart."""
    network = grid(4, [(1, 2, 0, 0.1), (3, 4, 0, 0.1)])
    network = replace(network, node_type=np.array([3, 1, 3, 1]))
    truth, sigma = np.exp(1j * np.array([0, -0.1, 0, -0.2])), [0.01] * 8 + [1000]
    meters = place(network, [VM] * 4 + [P, Q, P, P, Q], [0, 1, 2, 3, 5, 5, 7, 4, 4], truth, sigma)
    result = cs.estimate(network, spoil(meters, [6], 4), exhaustive=True)
    best, other = result.minima
    assert result.minima_complete and abs(other.voltage[0] - other.voltage[1]) > 1.9
    assert 1e-4 < other.objective - best.objective < result.certificate.tolerance


def test_optima_that_lie_close_together_are_both_listed():
    """An ammeter cannot tell which way Q flows. On this short line those states are 0.006 apart."""
    network, truth = grid(2, [(1, 2, 0.01, 0.01)]), np.array([1, 0.998 * np.exp(-0.001j)])
    meters = place(network, [VM, P, IM], [0, 2, 2], truth, 0.001)
    result = cs.estimate(network, meters, exhaustive=True)
    low, high = sorted(read(network, [Q], [2], each.voltage)[0] for each in result.minima)
    assert result.minima_complete and high > 0.04 and low == pytest.approx(-high)


def test_a_near_tie_does_not_keep_an_exhaustive_search_from_running(monkeypatch):
    """Some budgets end just after a state that is a little lower, but farther from nominal."""
    network, truth = grid(2, [(1, 2, 0.3, 0.3)]), np.array([1, 0.94 * np.exp(-0.03j)])
    meters = place(network, [VM, P, IM, P, Q], [0, 2, 2, 3, 2], truth, [0.001] * 4 + [0.13])
    options = {"tests": ["boxes"], "tolerance": 1.0, "vm_range": (0.5, 2), "exhaustive": True}
    for budget in range(4, 10):
        monkeypatch.setattr(Layout, "budget", budget)
        result = cs.estimate(network, spoil(meters, [3], 3), **options)
        assert result.certificate.certified and result.minima_complete


def test_a_valley_of_equal_states_is_no_complete_list():
    network, meters = unpaired("case5")
    result = cs.estimate(network, meters, exhaustive=True, tolerance=30.0)
    assert result.certificate.certified and result.minima_complete is False
    assert not result.certificate.unique


@pytest.mark.slow
def test_out_of_time_it_reports_progress_and_a_valid_bound(hard, monkeypatch, caplog):
    network, meters, default = hard
    assert "--exhaustive" in default.certificate.reason and default.searches[0].boxes < 2000
    ticks = count()  # a clock on which each box takes a second
    for module in across_islands, branching:
        monkeypatch.setattr(module, "monotonic", lambda: next(ticks))
    monkeypatch.setattr(branching, "decide_on_budget", lambda _: None)
    monkeypatch.setattr("certsync.estimation.bounds.boxes.multipliers.monotonic", lambda: 0)
    with caplog.at_level(logging.INFO, "certsync"):
        result = cs.estimate(network, meters, vm_range=(0.5, 1.5), exhaustive=True, time_limit=200)
    assert not result.certificate.certified and result.minima_complete is False
    assert 190 < result.searches[0].boxes <= 200 and "s left" in caplog.text
    assert 0 < result.certificate.lower_bound < result.objective
    assert "--time-limit" in result.certificate.reason


def test_after_a_removal_the_list_is_that_of_the_meters_kept():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.004, seed=0)
    for bad in [], [20]:
        given = spoil(meters, bad, 30)
        result = cs.estimate(network, given, remove_bad_data=True, exhaustive=True)
        assert list(result.removed) == bad and result.minima_complete


def test_a_larger_island_is_searched_only_on_request():
    network, meters, _ = simulated("case118", meters="unpaired", seed=0)
    assert cs.estimate(network, meters).searches[0].boxes == 0
    assert cs.estimate(network, meters, exhaustive=True, time_limit=0.2).searches[0].boxes > 0


@pytest.mark.slow
def test_complete_lists_agree_with_an_independent_solver():
    seeds = islice((s for s in count() if len(draw(s, "full").truth) <= 5), 8)
    results = [examine(draw(seed, "full"), seed, exhaustive=20) for seed in seeds]
    assert not any(faults for _, faults in results)
    assert sum(counts["exhaustive searches, with a complete list"] for counts, _ in results) >= 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_limit": 5}, "add --exhaustive"),
        ({"exhaustive": True, "time_limit": 0}, "positive number"),
        ({"exhaustive": True, "time_limit": float("nan")}, "positive number"),
        ({"exhaustive": True, "tests": QUICK_TESTS}, "leaves out"),
    ],
)
def test_senseless_options_are_refused(options, words):
    with pytest.raises(cs.InputError, match=words):
        cs.estimate(*load(*TWINS), **options)


def test_the_table_of_minima_tells_two_optima_apart():
    result = cs.estimate(*load("three_bus.m", "three_bus_two_optima.csv"), exhaustive=True)
    at_bus_3 = result.to_frame("minima").xs(3, level="bus")
    assert sorted(at_bus_3.va_degree) == pytest.approx([-2.8, 139.2], abs=0.1)
    assert at_bus_3.objective.tolist() == [each.objective for each in result.minima]
