"""Snapshots that are worked ahead, in stacks and with gaps, get what separate estimates get."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation import run
from certsync.estimation.problem import indexing
from certsync.estimation.problem.stack import side_by_side
from tests.support import DATA, simulated

LAYOUTS = {
    "flows": {"meters": "flows"},
    "bus": {"sigma_vm": 0.004},
    "held": {"sigma_vm": 0.0},
    "all": {"meters": "all", "sigma_vm": 0.004},
}


def drifting(case, count, gaps=0.0, drift=1e-3, **how):
    """Readings of a state that wanders. A gap takes a noisy voltmeter, or a site's powers."""
    network, meters, truth = simulated(case, **how)
    rng, series = np.random.default_rng(0), []
    place = np.unique(2 * meters.site + np.minimum(meters.kind, 1), return_inverse=True)[1]
    for seed in range(count):
        truth = truth * np.exp(drift * rng.standard_normal((len(truth), 2)) @ [1, 1j])
        keep = (rng.random(place.max() + 1) >= gaps)[place] | (meters.sigma == 0)
        series.append(cs.simulate(network, truth, meters, seed=seed).select(keep))
    return network, series


@pytest.fixture
def stacked(monkeypatch):
    """What the stacks found: None for each snapshot that they left in doubt."""
    found, follow = [], run.follow_together

    def record(*arguments):
        results = follow(*arguments)
        found.extend(results)
        return results

    monkeypatch.setattr(run, "follow_together", record)
    return found


def assert_separate(network, series, **settings):
    """Returns the results, with their evidence."""
    outcomes = cs.estimate_series(
        network, series, progress=False, derive=lambda *given: given[2], **settings
    )
    untouched = deepcopy(network)
    for outcome, meters in zip(outcomes, series, strict=True):
        if outcome.error:
            with pytest.raises(type(outcome.error)):
                cs.estimate(untouched, meters, **settings)
            continue
        result, alone = outcome.estimate, cs.estimate(untouched, meters, **settings)
        np.testing.assert_allclose(result.voltage, alone.voltage, atol=1e-6)
        assert result.objective == pytest.approx(alone.objective, rel=1e-8)
        assert result.history[-1] == pytest.approx(alone.history[-1], rel=1e-6)
        assert result.chi_square.degrees_of_freedom == alone.chi_square.degrees_of_freedom
        assert (result.removed, result.warnings) == (alone.removed, alone.warnings)
        assert result.certificate.status == alone.certificate.status
        assert result.certificate.tolerance == pytest.approx(alone.certificate.tolerance)
        assert result.seconds.keys() == alone.seconds.keys()
    return [outcome.derived for outcome in outcomes]


@pytest.mark.parametrize("gaps", [0, 0.02])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stack_gives_each_snapshot_its_own_state_and_bound(layout, gaps, stacked):
    network, series = drifting("case30", 20, gaps, **LAYOUTS[layout])
    results = assert_separate(network, series)
    sure = {id(found.certificate) for found in stacked if found}
    assert len(sure) >= 6
    for result in results:
        if result and id(result.certificate) in sure:
            # The evidence builds that snapshot's matrices alone, and dense algebra judges them.
            (evidence,), certificate = result.evidence, result.certificate
            lowest = np.linalg.eigvalsh(evidence.matrix.toarray())
            assert lowest[0] > -1e-12 * lowest[-1] and lowest[1] > 0
            if evidence.premise is not None:
                assert np.linalg.eigvalsh(evidence.premise.toarray())[0] > 0
            assert certificate.lower_bound == pytest.approx(evidence.offset, rel=1e-6)
            assert certificate.lower_bound <= result.objective


def test_a_proof_can_be_written_of_a_stacked_snapshot_with_gaps(stacked, tmp_path):
    network, series = drifting("case14", 12, 0.05, meters="flows")
    results, most = assert_separate(network, series), max(map(len, series))
    sure = {id(found.certificate) for found in stacked if found}
    gapped = [r for r in results if r and id(r.certificate) in sure and len(r.measurements) < most]
    assert gapped
    for result in gapped[:2]:
        cs.write_proof(tmp_path / "proof.json", (network, result.measurements), result)
        assert cs.check_proof(tmp_path / "proof.json", (network, result.measurements)).accepted


@pytest.mark.parametrize("settings", [{}, {"remove_bad_data": True}, {"vm_range": (0.9, 1.12)}])
def test_a_troubled_snapshot_neither_spoils_its_stack_nor_hides_in_it(settings, stacked):
    network, series = drifting("case14", 32, meters="flows")
    gross = np.where(np.arange(len(series[0])) == 20, series[0].sigma, 0)
    series[3] = replace(series[3], value=series[3].value + 12 * gross)
    series[5] = series[5].select(series[5].kind > 0)  # no voltmeter: unobservable
    series[7] = series[7].select(series[7].kind < 2)  # no Q
    series[9] = replace(series[9], site=series[9].site + network.n_sites, site_map=None)
    series[11] = replace(series[11], value=np.where(series[11].kind == 0, 1.3, series[11].value))
    series[20] = replace(series[20], value=series[20].value + 1e4 * gross)
    results = assert_separate(network, series, **settings)
    assert results[5] is None and results[9] is None
    assert any(stacked) and not all(stacked)


def test_a_stack_that_ends_in_a_spurious_minimum_does_not_certify_it(stacked):
    network = cs.load_network(DATA / "ring.m")
    meters = cs.read_measurements(DATA / "ring.csv", network)
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", network)
    before = [cs.simulate(network, spurious, meters="all", seed=seed) for seed in range(7)]
    results = assert_separate(network, [*before[:2], meters, *before[2:]])
    assert any(stacked) and cs.angle_rmse(results[2].voltage, spurious) > 0.1


@pytest.mark.parametrize("settings", [{}, {"zero_injections": True}, {"partial": True}])
@pytest.mark.parametrize("layout", ["flows", "scada"])
def test_gaps_cost_no_new_analysis(layout, settings, monkeypatch):
    network, series = drifting("case30", 12, 0.01, drift=0, meters=layout)
    # An unobservable snapshot and a poor fit are looked into, which does take an analysis.
    alone = cs.estimate_series(network, series, progress=False)
    series = [o.estimate.measurements for o in alone if o.estimate and o.estimate.chi_square.passed]
    assert len({meters.site.tobytes() for meters in series}) > 4
    sizes, analyse = [], indexing.analyse
    monkeypatch.setattr(indexing, "analyse", lambda g: sizes.append(g.shape[0]) or analyse(g))
    outcomes = cs.estimate_series(deepcopy(network), series, progress=False, **settings)
    assert all(outcome.estimate.certificate.certified for outcome in outcomes)
    assert sizes.count(network.n_nodes) == 1


@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_meters_of_any_kind_may_drop_out_or_change_places(layout):
    network, series = drifting("case14", 8, 0.03, meters=layout)
    rng = np.random.default_rng(0)
    series[4] = series[4].select(rng.permutation(len(series[4])))
    series[5] = series[5].select(rng.integers(len(series[5]), size=4 * len(series[5])))
    assert_separate(network, series, remove_bad_data=True)


def test_each_island_keeps_its_analysis(monkeypatch):
    network, _, truth = simulated("case14")
    network = side_by_side(network, 2)[0]
    meters = cs.simulate(network, np.tile(truth, 2), meters="all", sigma_vm=0.004)
    series = [meters.select(meters.site != site) for site in (3, 17, 40, 60)]
    assert_separate(network, series)
    monkeypatch.setattr(indexing, "analyse", None)
    outcomes = cs.estimate_series(network, series[::-1], progress=False)
    assert all(outcome.estimate.certificate.certified for outcome in outcomes)


def test_an_estimator_lets_go_of_multipliers_that_keep_failing():
    network, meters, _ = simulated("case118", meters="flows")
    estimator = cs.Estimator(network)
    (first,) = estimator.estimate(meters).evidence
    estimator._lend((replace(first, multipliers=first.posed().first_multipliers()),))
    series = [meters.select(np.arange(len(meters)) != k) for k in np.flatnonzero(meters.kind == 0)]
    results = [estimator.estimate(fewer) for fewer in series[:10]]
    assert all(result.certificate.certified for result in results)
    assert results[0].evidence[0].lender is None and any(r.evidence[0].lender for r in results)
