"""No test passes at a state that has a better one in its region, whatever its multipliers.

`estimate` would move on to the better state, so the tests are put to the worse one directly.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from certsync.certificate import Slack, judge
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.bounds.request import Request
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.minimum import find_minimum
from certsync.linalg.form import HermitianForm
from certsync.linalg.rows import lay_out
from experiments.soundness.model import objective
from tests.estimation.metering import IM, VA, VM, P, Q, grid, place, with_meter
from tests.support import DATA, QUICK_TESTS, load, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*implausible")

NETWORK = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0, 0.4)])
CORE = [(VM, 0), (VM, 1), (P, 3), (Q, 3), (P, 5), (Q, 5)]
# The meters of bus 3, and two ratios to bus 2's voltage that they read alike
TWINS = {
    "low voltage": ([(P, 2), (Q, 2)], 0.6 - 0.1j, 0.4 - 0.1j),
    "lone P": ([(VM, 2), (P, 4)], np.exp(-1.3j), -np.exp(1.3j)),
    "lone Q": ([(VM, 2), (Q, 4)], np.exp(-0.15j), np.exp(0.15j)),
    "lone current": ([(VM, 2), (IM, 4)], np.exp(-0.15j), np.exp(0.15j)),
}


def twins(name, lead, seed=0, sigma=0.01, angle=False):
    """Meters, and two minima of which the first is better by about `lead`."""
    (own, *ratios), rng = TWINS[name], np.random.default_rng(seed)
    states = [np.array([1.02, 1, ratio]) * np.exp([0.1j, 0, 0]) for ratio in ratios]
    kind, site = np.transpose(CORE + own + [(VA, 0)] * angle)
    sigmas = np.where(np.arange(len(kind)) == seed % len(kind), sigma, 0.01)
    meters = place(NETWORK, kind, site, states[0], sigmas, rng)
    if lead:
        kind, site = {"low voltage": (VM, 2), "lone P": (Q, 4)}.get(name, (P, 4))
        better, worse = (place(NETWORK, [kind], [site], v).value[0] for v in states)
        meters = with_meter(meters, kind, site, better, abs(better - worse) / np.sqrt(lead))
    problem = pose(NETWORK, meters)
    return meters, problem, *(find_minimum(problem, v) for v in states)


def ranges_of(first, second):
    """The narrowest ranges that hold both states."""
    u, r = np.abs([first, second]), first / second
    across = np.abs(np.angle(r[NETWORK.from_node] / r[NETWORK.to_node], deg=True)).max()
    return {"vm_range": (u.min() - 1e-6, u.max() + 1e-6), "angle_range_degree": across + 1e-6}


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sigma", [0.01, 1e-8])
def test_a_slightly_worse_minimum_is_not_certified(name, seed, sigma):
    meters, problem, better, worse = twins(name, 0.02, 2 * seed, sigma, angle=seed == 1)
    least = objective(NETWORK, meters, better.voltage)
    assert worse.converged and 0.01 < worse.objective - least < 0.04
    request = Request(prove=seed == 2, **ranges_of(better.voltage, worse.voltage))
    certificate = certify_solution(problem, worse, request).certificate
    assert not certificate.certified and certificate.lower_bound <= least


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("test", QUICK_TESTS)
def test_neither_of_two_equal_minima_is_called_unique(name, test):
    _, problem, *minima = twins(name, 0)
    assert minima[0].objective == pytest.approx(minima[1].objective, rel=1e-9)
    request = Request(tests=(test,), **ranges_of(*(state.voltage for state in minima)))
    assert not any(certify_solution(problem, m, request).certificate.unique for m in minima)


@pytest.mark.parametrize("name", ["lone P", "lone Q"])
def test_the_worse_twin_is_certified_only_on_ranges_that_leave_out_the_better(name):
    meters, problem, better, worse = twins(name, 0.02)
    ranges, u = ranges_of(better.voltage, worse.voltage), np.abs(worse.voltage)
    verdict = cs.certify_state(NETWORK, meters, worse.voltage, **ranges)
    assert verdict.better_exists and not verdict.certificate.certified

    narrow = Request(vm_range=(u.min() - 1e-3, u.max() + 1e-3), angle_range_degree=0.5)
    certificate = certify_solution(problem, worse, narrow).certificate
    assert certificate.certified and certificate.vm_range == narrow.vm_range
    assert certificate.angle_range_degree == 0.5


@pytest.mark.parametrize("prove", [False, True])
@pytest.mark.parametrize(
    ("test", "layout"),
    [("local", "all"), ("floor", "few-vm"), ("floor", "pmu"), ("sector", "unpaired")],
)
def test_a_state_that_is_not_stationary_is_charged_for_it(test, layout, prove):
    network, meters, truth = simulated("case14", meters=layout, sigma_vm=0.004)
    meters = replace(meters, sigma=np.where(meters.sigma > 0, meters.sigma, 0.01))
    problem, rng = pose(network, meters), np.random.default_rng(0)
    request = Request(prove, None, (0.8, 1.2), 20, (test,))
    best = find_minimum(problem, truth)
    assert certify_solution(problem, best, request).certificate.certified
    for move in (0.01, -0.001, 1e-4j * rng.normal(size=14), 0.01 * (np.arange(14) == 13)):
        moved = replace(evaluate(problem, best.voltage * np.exp(move)), converged=True)
        certificate = certify_solution(problem, moved, request).certificate
        assert not certificate.certified and certificate.lower_bound <= best.objective
    off = cs.certify_state(network, meters, 1.01 * best.voltage, angle_range_degree=20, prove=prove)
    assert off.better_exists and not off.certificate.certified


def test_no_matrix_factors_by_luck_beside_an_enormous_weight():
    """The first two variables can move together at a gain that rounding hides."""
    rows = lay_out(sp.csr_array([[1.0, 1, 1]]), np.array([2]))
    data, x, high = np.array([1.0, -1, 0])[rows.source], np.array([0, 0, 1j]), [np.inf, np.inf, 1]
    sound = Slack(
        HermitianForm(rows, data, np.ones(1), np.array([1.0, 1, 0])), 9, abs(x), np.array(high)
    )
    assert judge(sound, x, 9, 1e-3).certified
    lucky = 0
    for weight in np.geomspace(1e16, 1e17, 40):
        form = HermitianForm(rows, data, np.array([weight]), np.array([-0.1, -0.1, 1]))
        lucky += form.factor(0.0) is not None
        assert not judge(replace(sound, form=form), x, 9, 1e-3).certified
        assert not judge(replace(sound, premise=(form, None)), x, 9, 1e-3).certified
    assert lucky


@pytest.mark.filterwarnings("ignore:.*cannot be kept")
def test_a_state_outside_the_users_range_is_not_certified():
    network, meters = load("ring.m", "ring.csv")
    best = cs.estimate(network, meters).voltage
    verdict = cs.certify_state(network, meters, best, vm_range=(0.8, 0.99)).certificate
    assert not verdict.certified and "range" in verdict.reason


def test_a_certificate_on_a_range_of_angles_does_not_end_the_search():
    network, meters = load("ring.m", "ring.csv")  # its magnitudes are exact
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", network)
    result = cs.estimate(network, meters, start=spurious, angle_range_degree=20)
    assert result.objective == pytest.approx(cs.estimate(network, meters).objective)
    verdict = cs.certify_state(network, meters, spurious, angle_range_degree=20)
    assert verdict.better_exists and not verdict.certificate.certified
