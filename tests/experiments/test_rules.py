"""The study of the search's rules sees a rule that matters, and puts the search back as it was."""

import pytest

import certsync as cs
from experiments.soundness import rules
from tests.support import load, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*implausible")


def test_switching_off_the_floor_test_loses_a_certificate_and_no_idle_rule_is_rerun():
    network, meters, _ = simulated("case57", meters="few-vm")
    effects = rules.examine(rules.Draw("few-vm", network, meters, {}), rules.rules(), limit=0)
    assert {"certificate", "range"} & set(effects["attempt `floor_on_usual_range`"])
    assert "attempt `sector`" not in effects and "start `restart`" not in effects
    assert cs.estimate(network, meters).searches[0].attempts[-1] == "floor_on_usual_range"


def test_switching_off_the_restarts_loses_a_state_and_a_run_resumes(tmp_path):
    twin = rules.Draw("twin", *load("verdicts/low_twin.m", "verdicts/low_twin.csv"), {})
    chosen, path = {"restart": rules.rules()["start `restart`"]}, tmp_path / "rules.jsonl"
    totals = rules.run([lambda: twin], path, chosen, limit=0, share=100)
    assert "| restart | 1 | 1 state |" in rules.report(totals)
    assert rules.run([None], path, chosen, limit=0, share=100) == totals
