"""Every bound covers a set that holds the point, however nearly the exact meters agree."""

from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.baselines.lifting import lift
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.bounds.evidence import pose_test
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.bounds.request import Request
from certsync.estimation.problem.exact_meters import allowed_miss
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.feasibility import with_least_multipliers
from certsync.estimation.solve.minimum import find_minimum
from tests.estimation.bounds.instances import Instance, value_of
from tests.estimation.metering import IM, VA, VM, P, Q, grid, place, read, with_meter
from tests.support import QUICK_TESTS, load, precise_objective

NETWORK = grid(4, [(1, 2, 0.02, 0.1), (2, 3, 0.02, 0.1), (1, 4, 0, 0.4)])
# P at bus 2, and the two flows that add up to it
OVERLAPPING, SIGNS = [1, 7, 5], np.array([1, -1, -1])


def two_minima(apart):
    """Overlapping exact powers that are this far apart, a minimum, and a worse one."""
    core = np.array([1.02, 1, 0.98]) * np.exp([0, -0.05j, -0.08j])
    states = [np.append(core, ratio) for ratio in (np.exp(-1.3j), -np.exp(1.3j))]
    rows = [(VM, k) for k in range(4)] + [(P, 0), (Q, 1), (P, 2), (Q, 2), (Q, 4), (P, 6), (Q, 6)]
    kind, site = np.transpose(rows)
    sigma = np.where((kind == Q) & (site == 6), 0.5, 0.01)
    meters = place(NETWORK, kind, site, states[0], sigma, np.random.default_rng(0))
    readings = read(NETWORK, np.full(3, P), np.array(OVERLAPPING), states[0]) - [apart, 0, 0]
    meters = with_meter(meters, [P] * 3, OVERLAPPING, readings, np.zeros(3))
    problem = pose(NETWORK, meters)
    better, worse = (find_minimum(problem, v) for v in states)
    assert better.feasible and worse.feasible and worse.objective > better.objective + 1
    return meters, problem, better, worse


def pushed(problem, solution, size):
    """The solution, with multipliers that cancel but for the disagreement of the readings."""
    multipliers = solution.multipliers.copy()
    multipliers[problem.indexing.quantity_index[-3:]] += size * SIGNS
    return replace(solution, multipliers=multipliers)


@pytest.mark.parametrize("rigorous", [False, True])
@pytest.mark.parametrize("name", QUICK_TESTS)
def test_each_form_lies_below_the_objective_at_a_point_that_misses(name, rigorous):
    needed = 0
    for seed in range(5):
        case = Instance(seed, (VM, P, Q, VA, IM), paid=name == "local", signed=False)
        for miss in -1e-4, 1e-4:
            case.rng = np.random.default_rng(seed)  # the same multipliers for both
            case.meet(case.v0, 2, miss)
            plain = pose_test(name, case.expansion, case.region)
            test = pose_test(name, case.expand(rigorous), case.region)
            model, rounding = value_of(test.slack(plain.first_multipliers()), test.point)
            assert model <= case.objective + rounding
            needed += model + test.expansion.charge > case.objective + rounding
    assert needed >= 3


@pytest.mark.parametrize("prove", [False, True])
@pytest.mark.parametrize("apart", [2e-9, 1e-11])
def test_no_multipliers_certify_the_worse_minimum(apart, prove, monkeypatch):
    _, problem, better, worse = two_minima(apart)
    request = Request(prove, vm_range=(0.8, 1.2), angle_range_degree=90)
    forged = [pushed(problem, worse, size / apart) for size in (1e2, 1e4, 1e6)]
    for solution in forged:
        verdict = certify_solution(problem, solution, request).certificate
        assert not verdict.certified and verdict.lower_bound <= better.objective
    monkeypatch.setattr(Expansion, "charge", 0.0)
    assert any(certify_solution(problem, each, request).certificate.certified for each in forged)


def test_no_multipliers_lift_the_bound_of_the_sdp_above_a_feasible_state():
    meters, _, better, _ = two_minima(2e-9)
    lifting = lift(NETWORK, meters)
    for size in 1e8, 1e10, 1e12:
        multipliers = np.append(np.zeros(len(meters) - 3), size * SIGNS)
        assert lifting.lower_bound(multipliers, better.voltage).value <= better.objective


def test_the_least_multipliers_exert_the_same_force():
    _, problem, better, _ = two_minima(1e-9)
    least = with_least_multipliers(problem, pushed(problem, better, 1e8)).multipliers
    given, found = (y[problem.indexing.quantity_index[-3:]] for y in (better.multipliers, least))
    assert np.abs(found).max() < 1e3
    assert np.ptp((found - given) * SIGNS) < 1e-5  # they differ by a multiple of the signs


@pytest.mark.parametrize("prove", [False, True])
@pytest.mark.parametrize("apart", [0, 1e-15, 1e-12, 1e-10, 2e-9])
def test_exact_meters_that_nearly_agree_are_certified(apart, prove, tmp_path):
    network, meters = load("verdicts/three.m", "verdicts/three.csv")
    meters = replace(meters, value=meters.value + apart * (np.arange(len(meters)) == 8))
    result = cs.estimate(network, meters, prove=prove)
    assert result.certificate.certified and result.objective == pytest.approx(0.660415, abs=1e-5)
    cs.write_proof(tmp_path / "proof.json", (network, meters), result)
    assert cs.check_proof(tmp_path / "proof.json", (network, meters)).accepted
    assert cs.certify_state(network, meters, result.voltage, prove=prove).certificate.certified


def test_exact_meters_that_disagree_are_named():
    network, meters = load("verdicts/three.m", "verdicts/three.csv")
    meters = replace(meters, value=meters.value + 1e-6 * (np.arange(len(meters)) == 8))
    reason = cs.estimate(network, meters).certificate.reason
    for name in "P at bus 2", "P from bus 2 to bus 1", "P from bus 2 to bus 3":
        assert name in reason


def test_a_bound_is_lowered_for_a_state_that_misses_by_more():
    network, meters = load("verdicts/three.m", "verdicts/three.csv")
    result = cs.estimate(network, meters)
    (evidence,), bound = result.evidence, result.certificate.lower_bound
    moved = [result.voltage * np.exp([0, 0, step]) for step in (1e-7j, -1e-7j)]
    costs = [precise_objective(network, meters, v) for v in moved]
    assert min(costs) < bound
    assert all(evidence.extended_to(v, bound) <= cost for v, cost in zip(moved, costs, strict=True))


@pytest.mark.parametrize(("sigma", "offset"), [(1e-7, 0), (1e-7, 1e-9), (1e-9, -1e-9), (1e-9, 0)])
def test_a_noisy_twin_of_an_exact_meter_reads_the_miss(sigma, offset):
    network, meters = load("verdicts/three.m", "verdicts/three.csv")
    meters = replace(meters, value=meters.value + 1e-9 * (np.arange(len(meters)) == 8))
    meters = with_meter(meters, P, meters.site[8], meters.value[8] + offset, sigma)
    result = cs.estimate(network, meters)
    verdict, true = result.certificate, precise_objective(network, meters, result.voltage)
    assert verdict.lower_bound <= true
    assert not verdict.certified or true - verdict.lower_bound <= verdict.tolerance
    assert verdict.certified or offset or sigma < 1e-7


def test_held_magnitudes_and_noisy_meters_have_no_slack():
    case = Instance(3)
    case.meet(case.v0, miss=1e-6)
    problem, meters = case.problem, case.meters
    slack = allowed_miss(problem, case.v0)[problem.indexing.quantity_index]
    exact = (meters.sigma == 0) & (meters.kind != VM)
    assert exact.any() and slack[exact] == pytest.approx(2e-6, rel=1e-3)
    assert not slack[meters.kind == VM].any()
