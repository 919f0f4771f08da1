"""Proofs from Python: what is written is accepted, and only for its own problem."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from experiments.soundness.proofs import EXCEEDED, trial
from tests.estimation.metering import with_meter
from tests.proof.proofs import PROBLEMS, SAMPLES, proved, saved
from tests.support import load, precise_objective, simulated

CHANGES = {"fixed": "9 magnitudes are fixed", "zeros": "exact zeros", "removed": "is left out"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_certified_estimate_gives_an_accepted_proof(name, tmp_path):
    problem, result, proof = proved(name)
    outcome = cs.check_proof(saved(proof, tmp_path), problem, allow_removed=name == "removed")
    assert outcome.accepted and outcome.vm_range == result.certificate.vm_range
    assert outcome.objective == pytest.approx(result.objective, rel=1e-9)
    assert outcome.lower_bound == pytest.approx(result.objective, rel=1e-6)
    np.testing.assert_allclose(outcome.point, result.voltage, atol=1e-12)
    assert bool(outcome.changes) == (name in CHANGES) == ("as changed" in outcome.summary)
    assert CHANGES.get(name, "") in outcome.summary


def test_the_objective_is_rounded_up(tmp_path):
    problem, _, proof = proved("pmu")
    exact = precise_objective(*problem, np.array(proof["islands"][0]["point"]) @ [1, 1j])
    assert exact <= cs.check_proof(saved(proof, tmp_path), problem).objective < exact * (1 + 1e-14)


def test_the_stored_proofs_are_accepted():
    matrix = np.array([[1, -1j, 0], [0, 2, -2], [1.5, 0, -1 - 1j], [0.5, 0.25j, 0]])
    for name, problem in {
        "square_phasors": load("field/square.m", "field/square_phasors.csv"),
        "feeder_flows": load("field/feeder.m", "field/feeder_flows.csv"),
        "feeder_junction_unmetered": load("field/feeder.m", "field/feeder_junction_unmetered.csv"),
        "matrix": cs.PhaseProblem(matrix),
    }.items():
        outcome = cs.check_proof(SAMPLES / f"{name}.json", problem, allow_removed=True)
        assert outcome.accepted and outcome.gap < 1e-9


@pytest.mark.parametrize("seed", [1, 2, 5, 17])
def test_the_bound_is_below_the_states_of_the_soundness_study(seed, tmp_path):
    count = trial(seed, "full", tmp_path / "proof.json")
    assert count["accepted"] and count["known states compared"] and not count[EXCEEDED]


@pytest.mark.parametrize("settings", [{"sigma_power": 0}, {"sigma_power": 0, "sigma_vm": 1e-12}])
def test_an_exact_fit_has_a_proof(settings, tmp_path):
    problem = simulated("case14", **settings)[:2]
    cs.write_proof(tmp_path / "p", problem, cs.estimate(*problem))
    assert cs.check_proof(tmp_path / "p", problem).gap < 1e-4


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_a_pandapower_net_with_star_points_and_open_ends(tmp_path):
    from tests.io.pandapower_nets import add_meters, solved

    net = add_meters(solved("substation"), seed=0)
    network = cs.load_network(net)
    problem = network, cs.read_measurements(net, network)
    cs.write_proof(tmp_path / "p", problem, cs.estimate(*problem))
    outcome = cs.check_proof(tmp_path / "p", problem)
    assert network.auxiliary.any() and outcome.accepted and outcome.lower_bound > 1


@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
@pytest.mark.parametrize("blocks", [1, 2])
def test_a_bare_matrix_at_any_scale(scale, blocks, tmp_path):
    one = cs.angle_problem(*simulated("case9")[:2])
    x = np.tile(cs.refine(one, cs.spectral_init(one)).x, blocks)
    problem = cs.PhaseProblem(sp.block_diag([one.matrix * scale] * blocks))
    cs.write_proof(path := tmp_path / "p", problem, x)
    outcome = cs.check_proof(path, problem)
    assert outcome.accepted and 1 - 1e-6 < outcome.lower_bound / problem.objective(x) < 1 + 1e-12
    assert "another matrix" in cs.check_proof(path, cs.PhaseProblem(problem.matrix * 1.01)).reason
    assert "a bare matrix" in cs.check_proof(path, load("ring.m", "ring.csv")).reason
    with pytest.raises(cs.SolverError, match="not certified"):
        cs.write_proof(path, problem, x * np.exp(0.1j * np.arange(len(x))))


def test_multipliers_from_an_sdp_solver(tmp_path):
    problem = cs.angle_problem(*load("ring.m", "ring.csv"))
    x = cs.refine(problem, cs.spectral_init(problem)).x
    y = problem.multipliers(x) + 1e-6 * np.random.default_rng(0).normal(size=6)
    cs.write_proof(tmp_path / "p", problem, x, multipliers=y)
    assert cs.check_proof(tmp_path / "p", problem).accepted


def test_the_order_of_the_rows_does_not_matter(tmp_path):
    (network, meters), _, proof = proved("pmu")
    shuffled = meters.select(np.random.default_rng(0).permutation(len(meters)))
    outcome = cs.check_proof(saved(proof, tmp_path), (network, shuffled))
    assert outcome.accepted and not outcome.changes


@pytest.mark.parametrize("name", ["local", "removed", "zeros"])
def test_a_proof_about_other_meters_or_another_grid_is_rejected(name, tmp_path):
    (network, meters), result, proof = proved(name)
    path, first = saved(proof, tmp_path), np.arange(len(meters)) == (*result.removed, 0)[0]
    for other in (
        (network, meters.select(~first)),
        (network, with_meter(meters, 0, 0, 1.0, 0.1)),
        (network, replace(meters, value=meters.value + 1e-9 * first)),
        (network, replace(meters, sigma=meters.sigma * (1 + first))),
        (replace(network, y_ft=network.y_ft * (1 + 1e-9)), meters),
        (replace(network, bus_ids=network.bus_ids + 1), meters),
        load("three_bus.m", "three_bus.csv"),
    ):
        outcome = cs.check_proof(path, other, allow_removed=True)
        assert "the proof is about" in outcome.reason and outcome.lower_bound == 0


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_the_proof_does_not_declare_gets_it_rejected(name, tmp_path):
    problem, _, proof = proved(name)
    proof["changes"] = {"removed": [], "zero_injections": False, "fixed_magnitudes": False}
    assert "other meters" in cs.check_proof(saved(proof, tmp_path), problem).reason


def test_the_removal_of_meters_must_be_allowed(tmp_path):
    problem, _, proof = proved("removed")
    outcome = cs.check_proof(saved(proof, tmp_path), problem)
    assert CHANGES["removed"] in outcome.reason and outcome.lower_bound == 0


@pytest.mark.parametrize("name", ["local", "floor", "pmu", "angles", "capped"])
def test_a_proof_survives_another_machines_rounding(name, tmp_path):
    (network, meters), _, proof = proved(name)
    network = replace(network, y_ft=network.y_ft * (1 + 2e-16))
    meters = replace(meters, value=meters.value * (1 + 2e-16))
    outcome = cs.check_proof(saved(proof, tmp_path), (network, meters))
    assert outcome.accepted and not outcome.changes


def test_what_passes_for_rounding_cannot_raise_the_bound(tmp_path):
    """Two fine meters that agree in the table differ in the proof, by a few last digits."""
    network, meters = proved("angles")[0]
    first = np.flatnonzero(meters.kind == 0)[0]
    site, reading = meters.site[first], meters.value[first]
    honest, forged = (
        (network, with_meter(meters, 0, site, reading * (1 + error), 1e-15)) for error in (0, 3e-15)
    )
    cs.write_proof(path := tmp_path / "p", forged, cs.estimate(*forged))
    best = cs.estimate(*honest).objective
    assert cs.check_proof(path, forged).lower_bound > best + 5
    assert cs.check_proof(path, honest).lower_bound <= best * (1 + 1e-9)


def test_a_judged_state_is_the_point_if_its_digits_allow(tmp_path):
    problem, result, _ = proved("zeros")
    path, options = tmp_path / "p", {"zero_injections": True}
    cs.write_proof(path, problem, cs.certify_state(*problem, result.voltage, **options))
    assert cs.check_proof(path, problem).accepted
    u, degrees = np.abs(result.voltage).round(6), np.angle(result.voltage, deg=True).round(5)
    verdict = cs.certify_state(*problem, u * np.exp(1j * np.radians(degrees)), **options)
    with pytest.warns(cs.CertsyncWarning, match="best state found"):
        cs.write_proof(path, problem, verdict)
    assert cs.check_proof(path, problem).accepted


def test_what_cannot_be_proved_is_refused_by_name(tmp_path):
    path, (problem, result, _) = tmp_path / "p", proved("local")
    sector = cs.estimate(*problem, angle_range_degree=5, tests=["sector"])
    with pytest.raises(cs.SolverError, match="sector test"):
        cs.write_proof(path, problem, sector)
    with pytest.raises(cs.SolverError, match="checker's own tolerance"):
        cs.write_proof(path, problem, replace(result, voltage=result.voltage * 1.01))
    with pytest.raises(cs.InputError, match="not made from"):
        cs.write_proof(path, simulated("case9", sigma_vm=0.004, seed=1)[:2], result)
    with pytest.raises(cs.InputError, match="pair"):
        cs.write_proof(path, problem[0], result)
    assert not path.exists()
