import json

import numpy as np
import pytest

import certsync as cs
from tests.support import DATA

THREE = DATA / "three_bus.m", DATA / "three_bus.csv"
RING = DATA / "ring.m", DATA / "ring.csv"
KEYS = {"status", "objective", "lower_bound", "gap", "tolerance", "proved", "vm_range", "removed"}


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_demo_says_what_it_simulated_and_what_it_certified(run):
    status, out, err = run("estimate", "case1354pegase")
    assert status == 0 and "simulated" in err
    assert "certified: with magnitudes held" in out and "RMS error" in out


def test_a_threshold_without_removal_is_not_ignored_in_silence(run):
    line = "estimate", *THREE, "--bad-data-threshold", 4
    assert "no effect without --remove-bad-data" in run(*line)[2]
    assert run(*line, "--remove-bad-data")[2] == ""


def test_json_and_the_state_table_hold_the_published_state(run, tmp_path):
    status, out, err = run("estimate", *THREE, "--json", "--prove", "--out", tmp_path / "s.csv")
    report = strict_json(out)
    assert (status, err) == (0, "") and report.keys() >= KEYS
    assert (report["status"], report["proved"], report["removed"]) == ("certified", True, [])
    assert report["gap"] == report["objective"] - report["lower_bound"]
    expected = {"bus": 3, "vm_pu": 0.9438904, "va_degree": -2.745717}
    assert report["buses"][2] == pytest.approx(expected, abs=1e-6)
    state = cs.read_state(tmp_path / "s.csv", cs.load_network(THREE[0]))
    np.testing.assert_allclose(np.abs(state), [row["vm_pu"] for row in report["buses"]], 1e-15)


def test_simulate_estimate_and_certify_chain_through_files(run, tmp_path):
    meters, truth, state = (tmp_path / f"{name}.csv" for name in ("meters", "truth", "state"))
    noise = "--sigma-vm", 0.004, "--meters", "all", "--seed", 3
    assert run("simulate", "case30", "--out", meters, "--truth", truth, *noise)[0] == 0
    direct = strict_json(run("estimate", "case30", "--json", *noise)[1])
    stored = strict_json(run("estimate", "case30", meters, "--json", "--out", state)[1])
    assert stored["objective"] == pytest.approx(direct["objective"], rel=1e-10)
    assert direct["error"]["va_rmse_degree"] < 0.5 and stored["error"] is None
    assert run("certify", "case30", meters, state)[0] == 0
    status, out, _ = run("certify", "case30", meters, truth, "--json")
    assert status == 1 and strict_json(out)["better_exists"] and strict_json(out).keys() >= KEYS


def test_a_range_is_stated_in_the_summary_and_in_json(run, tmp_path):
    network = cs.load_network("case57")
    meters = cs.simulate(network, cs.power_flow(network), "all", 0.01, 0.004)
    table = tmp_path / "meters.csv"
    cs.write_measurements(table, meters.select((meters.kind > 0) | (meters.site == 0)), network)
    low, high = strict_json(run("estimate", "case57", table, "--json")[1])["vm_range"]
    assert f"magnitudes from {low:g} to {high:g} per unit" in run("estimate", "case57", table)[1]


def test_the_spurious_state_exits_1_and_the_better_one_is_saved(run, tmp_path):
    best = tmp_path / "best.csv"
    status, out, _ = run("certify", *RING, DATA / "ring_spurious_state.csv", "--out", best)
    assert status == 1 and "Not certified" in out and "better state yes" in out
    assert run("certify", *RING, best, "--prove")[0] == 0


def test_a_bad_meter_fails_the_fit_and_is_listed_when_removed(run):
    inputs = DATA / "awkward.m", DATA / "awkward_one_bad_meter.csv"
    status, out, _ = run("estimate", *inputs, "--standard-errors")
    assert status == 0 and "FAILED" in out and "va_std_degree" in out
    (removed,) = strict_json(run("estimate", *inputs, "--remove-bad-data", "--json")[1])["removed"]
    assert (removed["kind"], removed["branch"], removed["side"]) == ("p", 4, "from")
    assert (
        f"of branch 4 (line {removed['line']})" in run("estimate", *inputs, "--remove-bad-data")[1]
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((THREE[0], DATA / "three_bus_negative_sigma.csv"), "three_bus_negative_sigma.csv, line "),
        ((THREE[0], "absent.csv"), "absent.csv"),
        ((THREE[1], THREE[0]), "three_bus.csv"),
        (("case1354pegasus",), "case1354pegase"),
        ((*THREE, "--magnitudes", "fixed"), "bus 3"),
        ((*THREE, "--tolerance", "nan"), "tolerance"),
        (("case9", "--sigma-power", "-1"), "sigma_power"),
        ((*THREE, "--out", "absent/state.csv"), "folder"),
        ((*THREE, "--plot", "figure.docx"), "figure.docx"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, arguments, cause):
    status, out, err = run("estimate", *arguments)
    assert (status, out) == (2, "") and cause in err and err.count("\n") == 1


def test_an_input_is_never_overwritten(run, tmp_path):
    table = tmp_path / "meters.csv"
    table.write_bytes(THREE[1].read_bytes())
    assert run("estimate", THREE[0], table, "--out", table)[0] == 2
    assert table.read_bytes() == THREE[1].read_bytes()


def test_with_one_meter_to_spare_removal_is_not_advised_and_claims_nothing(run, tmp_path):
    rows = "vm,1,,,1,0.004 p,2,,,-50,1 q,2,,,-20,1 p,3,,,-30,1 q,3,,,-10,1 p,1,,,120,1"
    (table := tmp_path / "m.csv").write_text(
        "kind,bus,branch,side,value,sigma\n" + "\n".join(rows.split())
    )
    out = run("estimate", DATA / "three_bus.m", table)[1]
    assert "FAILED (1 degree of freedom" in out and "--remove-bad-data" not in out
    _, out, err = run("estimate", DATA / "three_bus.m", table, "--remove-bad-data")
    assert "removed      no meter" in out and "bad data remains" in err and "gone" not in err
