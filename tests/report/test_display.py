"""Results as a notebook shows them: reprs, summaries and data frames."""

import json
import pickle
import re
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.report.display import BriefTuple
from tests.support import DATA

RING = DATA / "ring.m", DATA / "ring.csv"
SERIES = DATA / "field/square.m", DATA / "field/square_two_times.csv"


def load(case, table):
    network = cs.load_network(case)
    return network, cs.read_measurements(table, network)


def fits_a_screen(value):
    return sum(len(line) // 80 + 1 for line in repr(value).split("\n")) <= 24


def without_times(text):
    return re.sub(r"[\d.e-]+ s$", "", text.strip(), flags=re.M)


def as_printed(summary):
    """Standard output has no warnings."""
    return without_times(summary.split("\nwarning: ")[0])


@pytest.fixture(scope="module")
def grid():
    network = cs.load_network("case300")
    truth = cs.power_flow(network)
    return network, cs.simulate(network, truth, "all", sigma_vm=0.004), truth


@pytest.fixture(scope="module")
def series():
    network = cs.load_network(SERIES[0])
    snapshots = cs.read_snapshots(SERIES[1], network)
    return snapshots, cs.estimate_series(network, snapshots)


def test_summaries_are_what_the_commands_print(run, tmp_path, series):
    network, meters = load(*RING)
    result, state = cs.estimate(network, meters), DATA / "ring_spurious_state.csv"
    judgement = cs.certify_state(network, meters, cs.read_state(state, network))
    few = meters.select(np.arange(2))
    cs.write_measurements(tmp_path / "few.csv", few, network)
    for summary, words in (
        (result.summary(), ("estimate", *RING)),
        (judgement.summary(), ("certify", *RING, state)),
        (cs.observability(network, meters).summary(), ("observability", *RING)),
        (
            cs.observability(network, few).summary(),
            ("observability", RING[0], tmp_path / "few.csv"),
        ),
        (series[1].summary(), ("estimate", *SERIES)),
    ):
        assert as_printed(summary) == without_times(run(*words)[1])
        assert repr(summary) == str(summary)


def test_a_summary_ends_with_the_warnings_and_advises_in_python(grid):
    network, meters, _ = grid
    value = meters.value.copy()
    value[[400, 900, 1500]] += 1
    dirty = replace(meters, value=value)
    assert "remove_bad_data=True" in cs.estimate(network, dirty).summary()
    cleaned = cs.estimate(network, dirty, remove_bad_data=True)
    assert "3 meters removed" in repr(cleaned)
    assert cleaned.to_frame("meters").query("removed").index.tolist() == [400, 900, 1500]
    warned = replace(cleaned, warnings=tuple(f"text {k}" for k in range(20)))
    assert warned.summary().endswith("warning: text 7\nand 12 more in .warnings")


def test_a_proof_check_has_a_summary_that_is_text_and_can_be_called(tmp_path):
    problem = load(DATA / "three_bus.m", DATA / "three_bus.csv")
    cs.write_proof(tmp_path / "p.json", problem, cs.estimate(*problem))
    for against, word in ((problem, "Accepted"), (load(*RING), "Rejected")):
        check = pickle.loads(pickle.dumps(cs.check_proof(tmp_path / "p.json", against)))
        assert check.summary.startswith(word) and check.summary() == check.summary
        assert json.loads(json.dumps(check.summary)) == check.summary
        assert word.lower() in repr(check)


def test_no_verdict_stands_beside_edited_voltages(series):
    network, meters = load(*RING)
    result = cs.estimate(network, meters)
    judgement = cs.certify_state(network, meters, result.voltage)
    assert "certified" in pickle.loads(pickle.dumps(result)).summary().lower()
    copied = replace(result, voltage=result.voltage * 1.01)
    outcomes = pickle.loads(pickle.dumps(series[1]))[:1]
    for state in (result.voltage, judgement.best_voltage, outcomes[0].estimate.voltage):
        state[1] *= 1j
    for edited in (result, copied, judgement, outcomes, outcomes[0]):
        for text in (repr(edited), edited.summary()):
            assert "edited" in text and "certified" not in text.lower()
    assert outcomes.to_frame().status.tolist() == ["edited"]


def test_a_range_is_named_wherever_certified_is_said():
    certificate = cs.Certificate(cs.Status.CERTIFIED, 1.0, 1.0, 1e-4, vm_range=(0.9, 1.1))
    for text in (repr(certificate), certificate.summary().split("\n")[0]):
        assert "from 0.9 to 1.1" in text and "Globally" not in text
    failed = cs.Certificate(cs.Status.NOT_CERTIFIED, 2.0, 1.0, 1e-4)
    assert failed.summary().startswith("Not certified") and failed.reason in failed.summary()


def test_frames_hold_the_tables_that_the_command_writes(run, tmp_path):
    case, table = DATA / "three_bus.m", DATA / "three_bus.csv"
    paths = {name: tmp_path / f"{name}.csv" for name in ("buses", "branches", "meters")}
    flags = zip(("--out", "--out-branches", "--out-meters"), paths.values(), strict=True)
    run("estimate", case, table, "--standard-errors", *(word for pair in flags for word in pair))
    network, meters = load(case, table)
    result = cs.estimate(network, meters)
    for name, path in paths.items():
        frame, written = result.to_frame(name, standard_errors=True), pd.read_csv(path)
        for column in written.select_dtypes("number").dropna(axis=1, how="all"):
            ours = frame.reset_index()[column].to_numpy(float, na_value=np.nan)
            np.testing.assert_allclose(ours, written[column], rtol=1e-9, atol=1e-12)
    assert result.to_frame().index.tolist() == network.bus_ids.tolist()
    pd.testing.assert_frame_equal(
        cs.branch_flows(network, result.voltage).to_frame(), result.to_frame("branches")
    )
    with pytest.raises(cs.InputError, match="one of buses, branches, meters, minima; got 'bus'"):
        result.to_frame("bus")


def test_meters_keep_the_index_of_their_frame_and_read_back():
    network, meters = load(*RING)
    table = meters.to_frame(network)
    table.index = [f"m{k}" for k in range(len(table))]
    again = cs.read_measurements(table, network)
    np.testing.assert_allclose(again.value, meters.value)
    assert cs.estimate(network, again).to_frame("meters").index.tolist() == table.index.tolist()
    assert meters.to_frame().value.tolist() == meters.value.tolist()


def test_a_network_and_its_observability_go_by_labels(grid):
    network, meters, _ = grid
    assert network.to_frame().index[-1] == 9533
    assert network.to_frame("branches").loc[1, ["from_bus", "to_bus"]].tolist() == [37, 9001]
    report = cs.observability(network, meters.select(np.arange(400)))
    buses = report.to_frame()
    assert tuple(buses.index[~buses.observable]) == report.unobservable_buses != ()
    assert tuple(np.flatnonzero(report.to_frame("meters").critical)) == report.critical
    assert len(report.to_frame("missing")) == len(report.missing)
    assert json.loads(json.dumps(asdict(report)))["observable"] is False


def test_a_series_has_a_row_per_time_even_without_an_estimate(series):
    snapshots, _ = series
    network = snapshots[0].network
    broken = cs.Snapshot("late", None, cs.InputError("a bad row"))
    outcomes = cs.estimate_series(network, [*snapshots, broken])
    frame = outcomes.to_frame()
    assert frame.index.tolist() == [*snapshots.to_frame().index, "late"]
    assert frame.status.tolist() == ["certified", "certified", "failed"]
    assert frame.objective.iloc[1] == outcomes[1].estimate.objective
    assert frame.objective.dtype == float and (~frame.chi_square_passed).sum() == 0
    assert "error: at time late: a bad row" in outcomes.summary()
    for table in ("buses", "branches", "meters"):
        pd.testing.assert_frame_equal(
            outcomes.to_frame(table).loc[snapshots[1].time], outcomes[1].estimate.to_frame(table)
        )
    assert outcomes[2:].to_frame().reason.tolist() == ["a bad row"]
    assert outcomes[:0].to_frame().empty and "no snapshots" in outcomes[:0].summary()


def test_the_lists_and_tuples_are_still_lists_and_tuples(series):
    for items in series:
        first, second = items
        assert (
            isinstance(items, list) and items == [first, second] and items[::-1] == [second, first]
        )
        assert items + items == [first, second] * 2
    minima = series[1][0].estimate.minima
    assert isinstance(minima, tuple) and minima == (minima[0],)
    assert minima.to_frame().objective.tolist() == [minima[0].objective]


def test_a_comparison_and_its_solvers():
    problem, _ = cs.random_problem(12, 0.3)
    records = cs.compare(problem, {"ours": "spectral+newton", "mine": lambda _: 1 / 0}, repeats=1)
    assert records.to_frame().status.to_dict() == {"ours": "certified", "mine": "failed"}
    assert "mine: ZeroDivisionError" in records.summary() and "Zero" in repr(records[1])
    assert "Globally optimal" in cs.solve_staircase(problem).summary()
    stopped = cs.refine(problem, np.ones(12), max_iterations=1)
    assert "not converged" in repr(stopped) and "no verdict" in stopped.summary()


def test_no_repr_exceeds_a_screen(grid, series):
    network, meters, truth = grid
    result = cs.estimate(network, meters, extra_starts=5)
    problem, _ = cs.random_problem(300)
    snapshots, outcomes = (items[:] for items in series)
    snapshots *= 17_520
    outcomes *= 17_520
    for value in (
        *(network, meters, problem, cs.Estimator(network), result),
        *(result.certificate, result.minima, result.searches, result.evidence),
        BriefTuple(result.searches * 500),
        cs.certify_state(network, meters, truth),
        cs.meter_estimates(network, meters, result),
        cs.branch_flows(network, truth),
        cs.observability(network, meters.select(np.arange(300))),
        cs.refine(problem, cs.spectral_init(problem)),
        cs.solve_staircase(problem),
        cs.solve_sdp(cs.random_problem(5)[0], order=2),
        cs.compare(problem, {str(k): lambda p: np.ones(p.n) for k in range(40)}, repeats=1),
        *(snapshots, snapshots[:999], snapshots[0], outcomes, outcomes[5:]),
        replace(outcomes[0], derived={"errors": np.ones(999)}),
    ):
        assert fits_a_screen(value), type(value)
    assert "35040 certified" in repr(outcomes)
