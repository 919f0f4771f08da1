"""A grid has one tolerance, which no constant swells and no ignored meter shrinks."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync import checker
from experiments.soundness import run as soundness
from tests.support import DATA, simulated

VM, P, Q, VA = range(4)


def with_rows(meters, *rows):
    columns = meters.kind, meters.site, meters.value, meters.sigma
    return cs.Measurements(*map(np.append, columns, zip(*rows, strict=True)))


def noiseless(**settings):
    network, meters, truth = simulated("case14", meters="all", **settings)
    clean = cs.simulate(network, truth, meters="all", sigma_power=0, sigma_vm=0)
    return network, replace(meters, value=clean.value), truth


def test_two_meters_that_are_switched_off_do_not_cost_the_certificate(run):
    files = DATA / "verdicts/three.m", DATA / "verdicts/three_ignored_meters.csv"
    code, out, _ = run("estimate", *files, "--json")
    assert (code, json.loads(out)["status"]) == (0, "certified")


@pytest.mark.parametrize("fine", [0.01, 1e-5])
@pytest.mark.parametrize("loose", [1e3, 1e9, 1e30])
def test_an_ignored_meter_leaves_the_tolerance_of_noiseless_data(fine, loose, tmp_path):
    network, meters, _ = noiseless(sigma_power=fine, sigma_vm=fine)
    before = cs.estimate(network, meters).certificate
    meters = with_rows(meters, (P, 3, 1.0, loose), (VM, 5, 0.5, loose))
    result = cs.estimate(network, meters)
    assert before.certified and result.certificate.certified
    assert result.certificate.tolerance == pytest.approx(before.tolerance, rel=1e-3, abs=0)
    cs.write_proof(tmp_path / "proof.json", (network, meters), result)
    check = cs.check_proof(tmp_path / "proof.json", (network, meters))
    assert check.accepted and check.tolerance == pytest.approx(before.tolerance, rel=1e-3, abs=0)


def test_stiff_meters_do_not_swell_the_tolerance():
    network, meters, _ = noiseless(sigma_vm=0.004)
    stiff = replace(meters, sigma=np.where(meters.kind == VM, meters.sigma, 1e-7))
    assert cs.estimate(network, stiff).certificate.tolerance < 1e-7


@pytest.mark.parametrize(
    "rows",
    [
        [(VA, 0, 0.1, 1e-3), (VA, 0, -0.1, 1e-3)],
        [(VA, 0, 3.0, 1e-3), (VA, 0, -3.0, 1e-3)],
        [(VA, 0, 0.0, 0), (VA, 0, 0.3, 1e-3)],
    ],
    ids=["two angles", "across pi", "beside an exact angle"],
)
def test_angle_meters_that_disagree_do_not_swell_the_tolerance(rows, tmp_path):
    network, meters, _ = simulated("case14", meters="all", sigma_vm=0.004)
    expected = cs.estimate(network, meters).certificate.tolerance
    problem = network, with_rows(meters, *rows)
    result = cs.estimate(*problem)
    assert result.certificate.certified and result.objective > 1e4
    assert result.certificate.tolerance == pytest.approx(expected, rel=1e-4)
    cs.write_proof(tmp_path / "proof.json", problem, result)
    check = cs.check_proof(tmp_path / "proof.json", problem)
    assert check.accepted and check.tolerance == pytest.approx(expected, rel=1e-4)


def second_voltmeter():
    network, meters, _ = simulated("case14", sigma_vm=0.004)
    meters = replace(
        meters, sigma=np.where((meters.kind == VM) & (meters.site == 0), 0, meters.sigma)
    )
    return cs.angle_problem(network, with_rows(meters, (VM, 0, 135.0, 0.004))), 40


def phase_link():
    return cs.PhaseProblem.from_hermitian(np.load(DATA / "verdicts/phase_link.npy")), 0.5


@pytest.mark.parametrize("make", [second_voltmeter, phase_link])
def test_every_judge_of_a_phase_problem_applies_one_tolerance(make, tmp_path):
    (problem, degrees), path = make(), tmp_path / "proof.json"
    solved = cs.solve_staircase(problem)
    tolerance = cs.certify(problem, solved.x).tolerance
    assert tolerance < 0.1 < 1e-4 * problem.objective(solved.x)
    cs.write_proof(path, problem, solved.x)
    check, [record] = cs.check_proof(path, problem), cs.compare(problem, "spectral+newton")
    assert solved.certificate.certified and check.accepted and record.status == "certified"
    for verdict in (solved.certificate, check, record):
        assert verdict.tolerance == pytest.approx(tolerance, rel=1e-5)

    turned = solved.x * np.exp(1j * np.radians(degrees) * (np.arange(problem.n) == 7))
    path.write_text(json.dumps(with_point(checker.load(path), turned)))
    check, verdict = cs.check_proof(path, problem), cs.certify(problem, turned)
    assert check.gap < 1e-4 * check.objective
    assert not check.accepted and not verdict.certified
    assert check.tolerance == pytest.approx(verdict.tolerance, rel=1e-5)


def with_point(proof, point):
    proof["islands"][0]["point"] = [[z.real, z.imag] for z in point.tolist()]
    return proof


def test_a_constant_row_does_not_swell_the_tolerance_of_the_checker_alone(tmp_path):
    (problem, degrees), path = second_voltmeter(), tmp_path / "proof.json"
    x = cs.solve_staircase(problem).x
    cs.write_proof(path, problem, x)
    assert checker.main([str(path)]) == 0
    turned = x * np.exp(1j * np.radians(degrees) * (np.arange(problem.n) == 7))
    path.write_text(json.dumps(with_point(checker.load(path), turned)))
    assert checker.main([str(path)]) == 1


@pytest.mark.parametrize(
    ("hint", "row", "column"),
    [("powers", 6, 2), ("powers", 6, 4), ("angles", 0, 0), ("angles", 0, 1)],
    ids=["power's multiplier", "power's weight", "angle's multiplier", "angle's weight"],
)
def test_forged_hints_for_exact_meters_do_not_swell_the_tolerance(hint, row, column, tmp_path):
    network, meters, truth = noiseless(sigma_vm=0.004)
    meters = replace(meters, sigma=meters.sigma * ((meters.kind == VM) | (meters.site != 6)))
    problem = network, with_rows(meters, (VA, 0, np.angle(truth[0]), 0))
    result, path = cs.estimate(*problem), tmp_path / "proof.json"
    cs.write_proof(path, problem, result)
    moved = result.voltage * np.exp(5e-6j * (np.arange(14) == 12))
    verdict = cs.certify_state(*problem, moved).certificate
    assert not verdict.certified and verdict.gap < 1e-4
    proof = with_point(checker.load(path), moved)
    for size in 1e9, 1e12, 1e22, 1e26:
        proof["islands"][0]["hints"][hint][row][column] = size
        path.write_text(json.dumps(proof))
        check = cs.check_proof(path, problem)
        assert not check.accepted and check.tolerance == pytest.approx(verdict.tolerance, rel=1e-3)


@pytest.mark.parametrize(("mode", "seeds"), [("redundant", (12, 25, 47)), ("matrix", (1, 2, 3, 8))])
def test_draws_on_which_the_last_release_made_false_claims(mode, seeds, tmp_path):
    for seed in seeds:
        [record] = soundness.run(range(seed, seed + 1), mode, tmp_path / "records.jsonl")
        assert record["count"]["bounds checked"] and not record["evidence"]
