"""One module and one entry make a format with text labels work everywhere."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.labels import Names
from certsync.io.cases import formats
from certsync.io.meters.files import meter_rows
from tests.io.cases.toy_format import BRANCHES, BUSES, ENTRY


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", (ENTRY, *formats.FORMATS))
    monkeypatch.chdir(tmp_path)
    Path("grid.toy").write_text("[]")
    network = cs.load_network("grid.toy")
    meters = cs.simulate(network, cs.power_flow(network), "all", 0.01, 0.004)
    Path("grid.toy").write_text(json.dumps(meter_rows(meters, network)))
    return network


def test_the_commands_report_under_the_file_s_labels(network, run):
    def command(line):
        return run(*line.split())[0]

    outputs = "--out state.csv --out-branches flows.csv --out-meters meters.csv"
    assert command(f"estimate grid.toy {outputs} --proof proof.json --plot grid.svg") == 0
    assert pd.read_csv("state.csv").bus.tolist() == BUSES
    assert pd.read_csv("flows.csv").branch.tolist() == list(BRANCHES)
    assert command("check grid.toy meters.csv proof.json") == 0
    assert command("certify grid.toy meters.csv state.csv") == 0
    assert command("estimate grid.toy --out solved.toy") == 0
    magnitudes = list(json.loads(Path("solved.toy").read_text()).values())
    assert magnitudes == pytest.approx(abs(cs.read_state("state.csv", network)))
    assert BUSES[2] in run("estimate", "grid.toy", "--json")[1]


def test_messages_name_buses_and_branches_by_their_labels(network):
    meters = cs.read_measurements("grid.toy", network)
    touching = np.isin(network.site_node[meters.site], [3, 4])
    dark = meters.select(~touching)
    assert cs.observability(network, dark).unobservable_buses == (BUSES[4],)
    with pytest.raises(cs.UnobservableError, match=BUSES[4]):
        cs.estimate(network, dark)
    opened = network.case.changed(status={"1-2-b": False}).compile()
    flows = cs.simulate(opened, cs.power_flow(opened), "all", 0.001, 0.004)
    assert "Branch 1-2-" in cs.estimate(network, flows).likely_cause.text


def test_a_device_that_is_not_understood_keeps_its_bus_from_being_a_zero_injection(network):
    assert network.buses_at(network.zero_injection) == (BUSES[3],)


def read(network, bus, branch=None, side=None):
    row = {"kind": "p", "bus": bus, "branch": branch, "side": side, "value": 1, "sigma": 1}
    return cs.read_measurements(pd.DataFrame([row]), network).site[0]


def test_a_row_may_spell_a_label_loosely_or_give_an_alias(network):
    assert [read(network, name) for name in ("_b2-f1", "b2-f1", " B2-F1", "north")] == [1, 1, 1, 0]
    assert read(network, None, "1-2-b", "t") == 5 + 5 + 1


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        (["Mill"], "'Mill' fits both '_b2-f1' and '_c3-f2'"),
        ([7], "no bus '7': use its own labels, such as '_a1-f0'"),
        ([None, "2-1-A", "from"], "no branch '2-1-A'"),
        ([None, "Q1", "from"], "no switch 'Q1' that is closed and has an impedance"),
        ([None, "1-2-A", "hv"], "on branch 1-2-A needs the side 'from' or 'to', not 'hv'"),
    ],
)
def test_a_name_that_is_unknown_or_ambiguous_is_refused(network, place, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(network, *place)


def test_labels_that_are_spelt_alike_must_be_given_exactly():
    names = Names(np.array(["T1", "t 1", "T12", "T1 2", ""]))
    assert [names.find(name) for name in ("T1", "t 1", "t12", "t1_2", "", "_")] == [
        [0], [1], [2], [3], [], []
    ]  # fmt: skip
    with pytest.raises(ValueError, match="fits both"):
        names.find("t_1")
