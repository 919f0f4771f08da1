"""What the search tries, why it stops, and what the result keeps of that."""

import json
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.certificate import Bound
from certsync.estimation.bounds.candidate import Finding
from certsync.estimation.problem.solution import node_state
from certsync.estimation.solve import search
from experiments.soundness.grids import draw
from tests.support import DATA, load, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*implausible")


def ring():
    network, meters = load("ring.m", "ring.csv")
    return network, meters, cs.read_state(DATA / "ring_spurious_state.csv", network)


def cost(network, meters, voltage):
    return cs.certify_state(network, meters, voltage).objective


def test_extra_starts_list_the_spurious_minimum_of_the_ring_beside_the_best():
    network, meters, spurious = ring()
    plain, result = cs.estimate(network, meters), cs.estimate(network, meters, extra_starts=60)
    assert len(plain.minima) == 1 and result.certificate.certified
    assert len(result.searches[0].descents) == len(plain.searches[0].descents) + 60

    best, *others = result.minima
    np.testing.assert_allclose(best.voltage, plain.voltage, atol=1e-7)
    assert (best.objective, best.start) == (pytest.approx(plain.objective), plain.start)
    (wound,) = [each for each in others if np.abs(each.voltage - spurious).max() < 1e-3]
    assert wound.objective == pytest.approx(cost(network, meters, spurious), rel=1e-4)
    assert wound.start == "random"
    objectives = [each.objective for each in result.minima]
    assert objectives == sorted(objectives)


def test_the_command_lists_the_minima_without_voltages(run):
    words = "estimate", DATA / "ring.m", DATA / "ring.csv", "--extra-starts", 10
    report = json.loads(run(*words, "--json")[1])
    assert report["minima"][0] == {"objective": report["objective"], "start": report["start"]}
    assert f"{len(report['minima'])} found, the lowest at" in run(*words)[1]


def test_a_minimum_of_several_islands_is_a_whole_state_with_one_island_changed():
    network, meters = load("verdicts/two_islands.m", "verdicts/two_islands.csv")
    result = cs.estimate(network, meters, extra_starts=10)
    best, *others = result.minima
    assert others and len(result.searches) == 2
    np.testing.assert_allclose(best.voltage, result.voltage)
    for other in others[:2]:
        assert other.objective == pytest.approx(cost(network, meters, other.voltage))
        assert len(set(network.islands[np.abs(other.voltage - best.voltage) > 1e-9])) == 1


def test_a_state_that_misses_the_range_is_no_minimum():
    network, meters, _ = simulated("case14")  # its exact magnitudes reach 1.09
    assert cs.estimate(network, meters, vm_range=(0.9, 1.05)).minima == ()


@pytest.mark.parametrize("count", [-1, 2.5, True, "3"])
def test_a_senseless_count_of_extra_starts_is_refused(count):
    with pytest.raises(cs.InputError, match=r"extra.starts"):
        cs.estimate(*ring()[:2], extra_starts=count)


def test_a_final_attempt_may_send_the_search_on_and_then_decide(monkeypatch):
    network, meters, spurious = ring()
    best = cs.estimate(network, meters)

    def oracle(candidate, so_far):
        if candidate.solution.objective > best.objective + 1:
            return Finding(states=(node_state(network, best.voltage),))
        return Finding(Bound(best.certificate.lower_bound, vm_range=(0.5, 1.5)))

    monkeypatch.setattr(search, "FINAL_ATTEMPTS", (oracle,))
    monkeypatch.setattr(search, "planned_starts", lambda *_: iter(()))
    result = cs.estimate(network, meters, start=spurious, tests=())
    assert [each.start for each in result.searches[0].descents] == ["given", "found"]
    assert result.certificate.certified and result.certificate.vm_range == (0.5, 1.5)
    assert result.objective == pytest.approx(best.objective) and len(result.minima) == 2


def spoilt(layout, fault):
    network, meters, _ = simulated("case300", meters=layout)
    if fault == "understated sigmas":
        return network, replace(meters, sigma=meters.sigma / 1.5)
    rng, noisy = np.random.default_rng(0), np.flatnonzero(meters.sigma > 0)
    wrong = rng.choice(noisy, 1 if fault == "one gross error" else len(noisy) // 50, replace=False)
    value = meters.value.copy()
    value[wrong] += 25 * meters.sigma[wrong]
    return network, replace(meters, value=value)


@pytest.mark.parametrize("fault", ["understated sigmas", "one gross error", "many gross errors"])
def test_a_bad_fit_is_certified_from_one_start(fault):
    result = cs.estimate(*spoilt("scada", fault))
    assert result.certificate.certified and not result.chi_square.passed
    assert len(result.searches[0].descents) == 1


@pytest.mark.parametrize("fault", ["understated sigmas", "many gross errors"])
def test_misfit_all_over_a_large_grid_is_no_reason_to_restart_without_a_certificate(fault):
    result = cs.estimate(*spoilt("unpaired", fault))
    assert not result.certificate.certified and not result.chi_square.passed
    assert [each.start for each in result.searches[0].descents] == ["flat"]


def test_a_random_start_on_a_small_grid_is_followed_to_its_end():
    case = draw(296, "full")  # only a descent of over 100 steps reaches the optimum
    result = cs.estimate(case.network, case.measurements, **case.options)
    assert result.certificate.certified and result.start == "random"
