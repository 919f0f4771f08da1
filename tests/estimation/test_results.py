"""A result knows what it describes, and its warnings are text with a code."""

import copy
import json
import pickle
from dataclasses import replace

import pytest

import certsync as cs
from certsync.report.estimates import estimate_summary, judgement_summary
from tests.support import DATA, load, simulated

SQUARE, TAP = "field/square.m", "field/square_tap_0975.csv"


def codes(result):
    return [warning.code for warning in result.warnings]


def test_a_warning_is_text_and_keeps_its_code_in_a_copy():
    result = cs.estimate(*load(SQUARE, TAP))
    assert codes(result) == ["likely cause"]
    assert json.loads(json.dumps(result.warnings)) == [result.likely_cause.text]
    assert repr(result.warnings) == repr((result.likely_cause.text,))
    for other in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert other.warnings == result.warnings and codes(other) == codes(result)
        assert estimate_summary(other) == estimate_summary(result)


def test_the_json_has_a_code_for_each_text(run):
    report = json.loads(run("estimate", DATA / SQUARE, DATA / TAP, "--json")[1])
    assert report["warning_codes"] == ["likely cause"]
    assert [text[:19] for text in report["warnings"]] == ["The tap of branch 5"]


def test_advice_follows_the_code_and_not_the_words():
    network, meters, _ = simulated("case14", meters="scada")
    result = cs.estimate(network, meters, vm_range=(0.98, 1.02))
    assert codes(result) == ["at limit"]

    def advises_a_wider_range(result):
        return any("try a wider one" in line.text for line in estimate_summary(result))

    assert advises_a_wider_range(result)
    assert not advises_a_wider_range(replace(result, warnings=tuple(map(str, result.warnings))))


def test_a_result_carries_the_meters_as_they_were_given():
    network, meters = load("awkward.m", "awkward_one_bad_meter.csv")
    result = cs.estimate(network, meters, remove_bad_data=True)
    judged = cs.certify_state(network, meters, result.voltage)
    for one in result, judged:
        assert one.network is network and one.measurements is meters
    assert result.removed and result.remove_bad_data


def test_a_result_alone_gives_the_words_of_the_command(run, tmp_path):
    def lines(text):
        return [line for line in text if not line.startswith("  solver")]  # it holds a time

    state, files = tmp_path / "state.csv", (DATA / SQUARE, DATA / TAP)
    network, meters = load(SQUARE, TAP)
    printed = run("estimate", *files, "--out", state)[1].splitlines()
    summary = estimate_summary(cs.estimate(network, meters))
    assert lines(line.text for line in summary) == lines(printed)
    judged = cs.certify_state(network, meters, cs.read_state(state, network))
    printed = run("certify", *files, state)[1].splitlines()
    assert [line.text for line in judgement_summary(judged)][:3] == printed[:3]


def test_a_result_that_a_caller_built_has_no_summary():
    with pytest.raises(cs.InputError, match="does not carry its network"):
        estimate_summary(replace(cs.estimate(*load(SQUARE, TAP)), network=None))
