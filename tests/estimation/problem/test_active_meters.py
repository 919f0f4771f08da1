"""A problem with meters switched off is the problem posed without them."""

from dataclasses import replace

import numpy as np
import pytest
import qdldl

import certsync as cs
from certsync.estimation.bounds.pairs import tied_groups
from certsync.estimation.bounds.request import Request
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem import indexing
from certsync.estimation.problem.islands import split
from certsync.estimation.problem.solution import bus_state
from certsync.estimation.problem.wls import pose
from certsync.estimation.solve.across_islands import gather, search_islands
from certsync.grid.measurements import VM, P, Q
from tests.estimation.metering import IA, IM, VA, every_meter, grid, place, spoil
from tests.support import simulated

RING = [(1, 2, 0.01, 0.1), (2, 3, 0.02, 0.2, 0.05), (3, 4, 0.01, 0.1), (4, 1, 0.03, 0.1, 0, 1.02)]
BRANCHES = [*RING, (2, 4, 0.01, 0.3), (4, 5, 0.01, 0.1), (6, 7, 0.01, 0.1)]  # two islands


def drawn(seed):
    """Meters with duplicates and exact ones, and a mask that parts pairs of every sort."""
    rng, network = np.random.default_rng(seed), grid(7, BRANCHES)
    truth = rng.uniform(0.97, 1.03, 7) * np.exp(1j * rng.uniform(-0.1, 0.1, 7))
    kind, site = every_meter(network, (VM, P, Q, VA, IM, IA)[: (3, 3, 4, 6)[seed % 4]])
    chosen = rng.permutation(np.append(np.arange(len(kind)), rng.choice(len(kind), 8)))
    kind, site = kind[chosen], site[chosen]
    exact = (kind < IM) & (rng.random(len(kind)) < 0.08 * (seed % 3 == 0))
    meters = place(network, kind, site, truth, np.where(exact, 0, 0.01), rng)
    return network, meters, truth, rng.random(len(meters)) < rng.choice([0.3, 0.6, 0.9])


def undetermined(problem):
    try:
        require_observable(problem)
    except cs.UnobservableError as error:
        return error.buses
    return None


def solved(problem, request):
    islands = split(problem)
    return gather(problem, islands, search_islands(islands, request, {}, None), request)


@pytest.mark.parametrize("seed", range(60))
def test_every_count_is_that_of_the_problem_posed_without_them(seed):
    network, meters, truth, active = drawn(seed)
    masked, fresh = pose(network, meters).with_active(active), pose(network, meters.select(active))
    assert undetermined(masked) == undetermined(fresh)
    if undetermined(fresh):
        return
    for ours, theirs in zip(split(masked), split(fresh), strict=True):
        a, b, state = ours.problem, theirs.problem, truth[ours.nodes]
        assert a.objective(a.predict(state)) == pytest.approx(b.objective(b.predict(state)))
        assert a.objective_above(state) == pytest.approx(b.objective_above(state))
        assert a.degrees_of_freedom == b.degrees_of_freedom
        assert a.tolerance(1e-20, 0, None) == b.tolerance(1e-20, 0, None)
        assert np.array_equal(a.held_steps, b.held_steps)
        assert np.array_equal(tied_groups(a), tied_groups(b))


@pytest.mark.parametrize("test", ["local", "floor", "sector"])
def test_each_test_of_optimality_gives_the_same_verdict(test):
    request = Request(prove=True, angle_range_degree=5 if test == "sector" else None, tests=(test,))
    certified = 0
    for seed in range(24):
        network, meters, _, active = drawn(seed)
        masked, fresh = pose(network, meters, active=active), pose(network, meters.select(active))
        if active.mean() < 0.5 or undetermined(fresh):
            continue
        ours, theirs = solved(masked, request), solved(fresh, request)
        assert ours.certificate.status == theirs.certificate.status, seed
        assert ours.certificate.objective == pytest.approx(theirs.certificate.objective)
        states = bus_state(masked, ours.solution.voltage), bus_state(fresh, theirs.solution.voltage)
        assert np.allclose(*states, atol=1e-6)
        certified += ours.certificate.certified
    assert certified >= 5


def test_a_grid_that_the_active_meters_do_not_determine_is_refused():
    network, meters, _ = simulated("case14", meters="flow", sigma_vm=0.004)
    to_bus_8 = np.flatnonzero(network.to_node == 7)[0] + network.n_nodes
    active = ~np.isin(meters.site, [to_bus_8, to_bus_8 + network.n_branches])
    problem = pose(network, meters)
    assert undetermined(problem) is None
    assert undetermined(problem.with_active(active)) == (8,)


def test_meters_go_and_come_back_without_a_new_analysis(monkeypatch):
    network, meters, _, active = drawn(7)  # with phasors
    whole = pose(network, meters)
    monkeypatch.delattr(indexing, "analyse")
    fewer = whole.with_active(active).without([0, 2])
    assert fewer.indexing.analysis is whole.indexing.analysis
    assert np.array_equal(fewer.meter_value, np.delete(whole.meter_value[active], [0, 2]))
    assert fewer.with_active(whole.active).indexing is whole.indexing


def test_auxiliary_nodes_keep_their_zero_injections():
    network = replace(grid(4, RING), bus_ids=[1, 2, 4], bus_node=[0, 1, 3], base_kv=[110] * 3)
    meters = place(network, *every_meter(network), rng=np.random.default_rng(0))
    active = np.arange(len(meters)) % 7 > 0
    masked, fresh = pose(network, meters, active=active), pose(network, meters.select(active))
    assert np.array_equal(masked.meter_value, fresh.meter_value)
    assert np.count_nonzero(masked.constrained) == 2


def test_fixed_magnitudes_need_active_voltage_meters():
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    with pytest.raises(cs.InputError, match="bus 1 has none"):
        pose(network, meters, "fixed").without([0])


def test_a_mask_of_another_length_is_refused():
    network, meters, _ = simulated("case9")
    with pytest.raises(ValueError, match="mask of 27 meters"):
        pose(network, meters).with_active(np.ones(5, dtype=bool))


def test_a_proof_holds_nothing_of_a_site_whose_meters_were_removed(tmp_path):
    network, meters, _ = simulated("case14", meters="all", sigma_vm=0.004)
    pair = np.flatnonzero(meters.site == network.n_nodes + 3)
    meters = spoil(meters, pair, 40)
    result = cs.estimate(network, meters, remove_bad_data=True)
    assert sorted(result.removed) == pair.tolist()
    assert not result.evidence[0].problem.indexing.read_sites.all()
    cs.write_proof(tmp_path / "proof.json", (network, meters), result)
    assert cs.check_proof(tmp_path / "proof.json", (network, meters), allow_removed=True).accepted


def test_a_certified_estimate_with_a_new_mask_orders_no_matrix(monkeypatch):
    network, meters, _ = simulated("case300", meters="scada")
    whole, critical = pose(network, meters), cs.observability(network, meters).critical
    assert solved(whole, Request()).evidence[0].test == "floor"
    spare = np.setdiff1d(np.flatnonzero((meters.sigma > 0) & (meters.kind == P)), critical)
    monkeypatch.delattr(qdldl, "Solver")
    fewer = whole.without(np.flatnonzero(meters.site == meters.site[spare[-1]]))
    assert undetermined(fewer) is None
    assert solved(fewer, Request()).certificate.certified
