"""Statuses and taps give each snapshot the estimate of the case that is edited likewise."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.estimation.problem import indexing
from tests.series.historian import LIST, NETWORK, SQUARE, long, wide
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*(out of service|switched off|no value)")

FIELD = DATA / "field"
OPEN_4 = "0.05\t0\t0\t0\t0\t0\t0\t1", "0.05\t0\t0\t0\t0\t0\t0\t0"
TAP_5 = "0\t1\t0\t1\t-360", "0\t0.975\t0\t1\t-360"
EDITS = {"square": (), "square_branch4_open": OPEN_4, "square_tap_0975": TAP_5}
SWITCHES = pd.DataFrame({"name": ["Q4", "T5"], "kind": ["status", "tap"], "branch": [4, 5]})
LISTED = pd.concat([LIST, SWITCHES], ignore_index=True)


def switching(names):
    """A wide table of the files with these names, with the status and the tap that each needs."""
    values = [pd.read_csv(FIELD / f"{name}.csv").value.to_numpy() for name in names]
    return pd.DataFrame(values, columns=list(LIST.name)).assign(
        time=range(len(names)),
        Q4=["open" if "open" in name else 1 for name in names],
        T5=[0.975 if "tap" in name else np.nan for name in names],
    )


def on_edited_case(name, folder):
    case = folder / f"{name}.m"
    case.write_text(SQUARE.read_text().replace(*EDITS[name] or ("", "")))
    network = cs.load_network(case)
    return cs.estimate(network, cs.read_measurements(FIELD / f"{name}.csv", network))


@pytest.fixture
def analyses(monkeypatch):
    made, analyse = [], indexing.analyse
    monkeypatch.setattr(indexing, "analyse", lambda pattern: made.append(1) or analyse(pattern))
    return made


@pytest.mark.parametrize(
    ("form", "workers"), [("wide", 1), ("long", 1), pytest.param("wide", 2, marks=pytest.mark.slow)]
)
def test_a_series_equals_separate_estimates_on_the_edited_cases(tmp_path, analyses, form, workers):
    names, network = list(EDITS) * 3, cs.load_network(SQUARE)
    alone = {name: on_edited_case(name, tmp_path) for name in EDITS}
    if form == "wide":
        snapshots = cs.read_snapshots(LISTED, network, readings=switching(names))
    else:
        snapshots = cs.read_snapshots(long(switching(names), LISTED), network)
    assert snapshots[0].network is network and snapshots[1].network is snapshots[7].network
    analyses.clear()
    outcomes = cs.estimate_series(network, snapshots, workers=workers)
    assert len(analyses) == (3 if workers == 1 else 0)
    for name, snapshot, outcome in zip(names, snapshots, outcomes, strict=True):
        result = outcome.estimate
        assert result.network is snapshot.network
        assert result.certificate.certified and result.chi_square.passed
        np.testing.assert_allclose(result.voltage, alone[name].voltage, atol=1e-8)
        assert result.objective == pytest.approx(alone[name].objective)


def test_the_ring_loses_no_meter(run, tmp_path):
    pytest.importorskip("pandapower")
    statuses = [("0", "08:10"), ("0", "08:20"), ("1", "08:20")]
    rows = (f"status,,switch {k},,{1 - int(k)},,,2026-05-04 {time}\n" for k, time in statuses)
    (table := tmp_path / "ring.csv").write_text((FIELD / "ring.csv").read_text() + "".join(rows))
    options = "--remove-bad-data", "--json", "--out-branches", tmp_path / "flows.csv"
    status, out, _ = run("estimate", FIELD / "ring.json", table, *options)
    snapshots = json.loads(out)["snapshots"]
    assert status == 0 and [s["removed"] for s in snapshots] == [[], [], []]
    assert all(snapshot["chi_square"]["passed"] for snapshot in snapshots)
    flows = pd.read_csv(tmp_path / "flows.csv").query("branch == 'line 7'").p_from_mw
    assert flows.iloc[[0, 2]].tolist() == pytest.approx([0, 1.654], abs=0.01)  # the true flows


def test_a_switch_with_an_impedance_keeps_its_meter_in_the_list_while_it_is_open():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    first, second = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, first)
    pp.create_line(net, first, second, 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, first, second, "b", closed=False, z_ohm=0.5)
    listed = pd.DataFrame(
        [
            ["U", "vm", 0, "", "", 0.01],
            ["P", "p", "", "switch 0", "from", 0.1],
            ["Q0", "status", "", "switch 0", "", ""],
        ],
        columns=["name", "kind", "bus", "branch", "side", "sigma"],
    )
    readings = pd.DataFrame(
        {"time": [1, 2, 3], "U": 1.0, "P": [0, 2, 2], "Q0": [False, True, False]}
    )
    opened, closed, wrong = cs.read_snapshots(listed, cs.load_network(net), readings=readings)
    assert (len(opened.measurements), len(closed.measurements)) == (1, 2)
    assert "does not read zero" in wrong.error.cause


def test_a_switch_of_a_matpower_case_parts_its_buses():
    network = cs.load_network(FIELD / "closed_switch.m")
    table = pd.DataFrame({"kind": ["vm", "status"], "bus": [1, ""], "branch": ["", "Switch 1"]})
    (snapshot,) = cs.read_snapshots(table.assign(value=[1, 0], sigma=[0.01, ""]), network)
    assert (network.n_nodes, snapshot.network.n_nodes) == (2, 3)


def test_one_snapshot_with_a_status_works_in_every_command(run, tmp_path):
    table, state, proof = (tmp_path / name for name in ("meters.csv", "state.csv", "proof.json"))
    table.write_text((FIELD / "square_branch4_open.csv").read_text() + "status,,4,,0,\n")
    expected = on_edited_case("square_branch4_open", tmp_path).objective
    for command, *rest in [("estimate", "--out", state, "--proof", proof), ("certify", state)]:
        status, out, _ = run(command, SQUARE, table, *rest, "--json")
        assert status == 0 and json.loads(out)["objective"] == pytest.approx(expected)
    assert run("check", SQUARE, table, proof)[0] == 0
    assert run("check", SQUARE, FIELD / "square_branch4_open.csv", proof)[0] == 1
    assert run("observability", SQUARE, table)[0] == 0
    assert run("compare", SQUARE, table, "--methods", "spectral", "--repeats", "1")[0] == 0
    with pytest.raises(cs.InputError, match=r"read_snapshots.*\.network"):
        cs.read_measurements(table, NETWORK)
    (snapshot,) = cs.read_snapshots(table, NETWORK)
    assert len(cs.read_measurements(table, snapshot.network)) == len(snapshot.measurements)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("status,,4,,2,", "neither 1"),
        ("status,,9,,0,", "no branch or switch '9'"),
        ("status,2,,,0,", "in the column 'branch'"),
        ("status,,4,from,0,", "leave its side empty"),
        ("status,,1,,0,", "contradicts the one at line 34"),
        ("tap,,5,,0.975,0.01", "leave its sigma empty"),
        ("tap,,2,,0.975,", "no tap changer"),
        ("tap,,5,,-3,", "no positive ratio"),
    ],
)
def test_a_wrong_row_is_refused_with_its_line(tmp_path, row, cause):
    path = tmp_path / "meters.csv"
    path.write_text(f"{(FIELD / 'square.csv').read_text()}status,,1,,1,\n{row}\n")
    with pytest.raises(cs.InputError, match=f"line 35: .*{cause}"):
        cs.read_snapshots(path, NETWORK)


def test_an_edited_network_is_not_switched_but_serves_snapshots_that_do_not_switch():
    edited = replace(NETWORK, shunt=NETWORK.shunt + 0.01j)
    with pytest.raises(cs.InputError, match="edited by hand"):
        cs.read_snapshots(LISTED, edited, readings=switching(["square"]))
    snapshots = cs.read_snapshots(LIST, NETWORK, readings=wide(1))
    assert cs.estimate_series(edited, snapshots)[0].estimate.network is edited


def test_gaps_cost_no_analysis_and_an_unobservable_snapshot_has_no_verdict(analyses):
    readings = wide(300, gaps=0.03)
    at_bus_2 = (LIST.kind != "vm") & (LIST.bus.isin([1, 2, 3]) | LIST.branch.isin([1, 2]))
    readings.loc[[5, 200], LIST.name[at_bus_2]] = np.nan
    listed = LIST.assign(sigma=2 * LIST.sigma)  # a poor fit would start the search for a cause
    counts = []
    for table in wide(300), readings:
        analyses.clear()
        network = cs.load_network(SQUARE)
        snapshots = cs.read_snapshots(listed, network, readings=table)
        outcomes = cs.estimate_series(network, snapshots, progress=False)
        counts.append(len(analyses))
    assert counts[1] == counts[0] < 4
    failed = [k for k, outcome in enumerate(outcomes) if outcome.estimate is None]
    assert failed == [5, 200] and outcomes[5].error.buses == (2,)
    for k in 6, 128, 201:
        result, alone = outcomes[k].estimate, cs.estimate(NETWORK, snapshots[k].measurements)
        assert result.chi_square.degrees_of_freedom == alone.chi_square.degrees_of_freedom
        np.testing.assert_allclose(result.voltage, alone.voltage, atol=1e-8)
