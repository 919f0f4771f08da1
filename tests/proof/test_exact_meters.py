"""The checker bounds a set that holds the proof's point, and still accepts honest proofs."""

import json
from fractions import Fraction

import pytest

import certsync as cs
from certsync import checker
from experiments.soundness import forger
from tests.estimation.metering import IM, with_meter
from tests.proof.proofs import PROBLEMS, SAMPLES, saved
from tests.support import DATA, load

VERDICTS = DATA / "verdicts"


@pytest.mark.parametrize(
    ("meters", "proof", "words"),
    [
        ("three", "three", "Accepted"),
        ("three", "three_forged", "Rejected: the bound does not meet"),
        ("three_zero_injection", "three_zero_volts", "Rejected: the point has a voltage of 0"),
        ("three_zero_injection", "three_tiny_volts", "Rejected: the point misses an exact meter"),
    ],
)
def test_the_verdicts_on_proofs_about_three_buses(run, meters, proof, words):
    files = "three.m", f"{meters}.csv", f"{proof}_proof.json"
    status, out, _ = run("check", *(VERDICTS / name for name in files))
    assert words in out and status == (0 if words == "Accepted" else 1)


@pytest.mark.parametrize("prove", [[], ["--prove"]])
def test_the_worse_minimum_of_four_buses_is_never_certified(run, prove):
    out = run("estimate", VERDICTS / "four.m", VERDICTS / "four.csv", "--json", *prove)[1]
    report = json.loads(out)
    assert report["objective"] == pytest.approx(4.792, abs=1e-3)
    assert report["lower_bound"] <= report["objective"]
    assert report["status"] == "certified" or "P from bus 2 to bus 1" in report["reason"]


@pytest.mark.parametrize("scheme", forger.SCHEMES)
def test_the_forger_succeeds_only_where_exact_meters_have_no_slack(scheme, monkeypatch):
    assert not any(forger.succeeds(scheme, seed) for seed in range(10))
    measure = checker.Island.measure
    monkeypatch.setattr(checker.Island, "measure", lambda *a: (*measure(*a)[:3], Fraction(0)))
    assert sum(forger.succeeds(scheme, seed) for seed in range(10)) >= 5


@pytest.mark.parametrize(
    "name", ["near_tangent", "short_branches", "exact_angle", "nearly_noiseless"]
)
def test_released_proofs_with_exact_meters_are_accepted(name):
    assert checker.check(checker.load(SAMPLES / f"{name}.json")).fault is None


def test_an_idle_current_may_be_as_large_as_the_points():
    """The ammeter reads the 5e-10 that the point carries, so the point costs next to nothing."""
    current = [[0, 1, 0], [1, -1, 0]]
    meters = [["p", 0, 0, 0], ["q", 0, 0, 0], ["i", 2, 5e-10, 1e-12], ["vm", 0, 1, 0]]
    hints = {"level": 1e6, "anchor": 0, "powers": [[0] * 5], "angles": [], "links": []}
    hints["moduli"] = [[1, 1e-9, 0, 0, 0], [1, 1e-9, 0, 0, 0], [1, 0, 0, 0, 0]]
    island = {"point": [[1, 0], [1 - 5e-10, 0]], "power_sites": [[0, current]], "meters": meters}
    head = {"format": "certsync proof", "version": 1, "problem": "grid", "vm_range": [0.5, 2]}
    verdict = checker.check(head | {"islands": [island | {"currents": [current], "hints": hints}]})
    assert verdict.lower_bound <= verdict.objective < 1e-6


def test_an_ammeter_at_a_zero_injection_leaves_a_proof(tmp_path):
    network, meters = PROBLEMS["zeros"][0]()
    problem = network, with_meter(meters, IM, int(network.zero_injection.argmax()), 0.02, 0.01)
    result = cs.estimate(*problem, zero_injections=True, prove=True)
    cs.write_proof(tmp_path / "proof.json", problem, result)
    outcome = cs.check_proof(tmp_path / "proof.json", problem)
    assert result.certificate.proved and outcome.accepted and outcome.lower_bound > 4


def test_check_rejects_a_proof_whose_range_is_too_narrow(run, tmp_path):
    three = VERDICTS / "three.m", VERDICTS / "three.csv"
    proof = checker.load(VERDICTS / "three_proof.json")
    assert run("check", *three, saved(proof, tmp_path), "--vm-range", 0, "inf")[0] == 0
    path = saved(proof | {"vm_range": [0.9, 1.1]}, tmp_path)
    assert run("check", *three, path, "--vm-range", 0.9, 1.1)[0] == 0
    for needed in (0.8, 1.1), (0.95, 1.2):
        status, out, _ = run("check", *three, path, "--vm-range", *needed)
        assert status == 1 and "Rejected: the proof covers only magnitudes from 0.9 to 1.1" in out
    for senseless in (1.1, 0.9), ("nan", 1), (-1, 1):
        status, out, err = run("check", *three, path, "--vm-range", *senseless)
        assert (status, out) == (2, "") and "0 <= low < high" in err


def test_fixed_magnitudes_cover_no_range(tmp_path):
    make, options = PROBLEMS["fixed"]
    cs.write_proof(path := tmp_path / "proof.json", make(), cs.estimate(*make(), **options))
    assert cs.check_proof(path, make()).accepted
    assert "fixes the magnitudes" in cs.check_proof(path, make(), vm_range=(0.9, 1.1)).reason
    with pytest.raises(cs.InputError, match="no magnitudes"):
        cs.check_proof(path, cs.angle_problem(*load("ring.m", "ring.csv")), vm_range=(0.9, 1.1))
