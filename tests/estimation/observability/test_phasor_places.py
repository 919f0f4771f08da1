"""Observability with angle and current meters, against the rank of the true Jacobian."""

from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.cli import main
from certsync.grid.measurements import VM, P, Q
from tests.estimation.metering import IA, IM, VA, dense_jacobian, every_meter, grid, place
from tests.estimation.observability.test_report import random_layout, refused
from tests.support import DATA, load, random_vector, simulated


def rank(jacobian):
    size = np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-9)
    return np.linalg.matrix_rank(jacobian / size, tol=1e-9) if jacobian.size else 0


def random_meters(seed, whole_phasors):
    """A loaded grid with a few zero injections, its meters, and its state."""
    network, rng = random_layout(seed)[1], np.random.default_rng(seed + 1)
    n, (kind, site) = network.n_nodes, every_meter(network, range(6))
    if whole_phasors:
        keep = (rng.random(network.n_sites) < 0.4)[site] & ~np.isin(kind, [P, Q])
    else:
        keep = rng.random(len(kind)) < np.append(0.5, rng.choice([0, 0.15, 0.3, 0.6], 5))[kind]
    idle = np.setdiff1d(np.flatnonzero(rng.random(n) < 0.2), network.reference_nodes)
    v, y = np.exp(0.3 * random_vector(rng, n)), network.ybus.toarray()
    v[idle] = 0
    v[idle] = np.linalg.solve(y[np.ix_(idle, idle)], -y[idle] @ v)
    keep &= np.isin(kind, [VM, VA]) | (np.abs(network.site_admittance @ v)[site] > 1e-9)
    kind, site = np.append(kind[keep], np.repeat([P, Q], len(idle))), np.r_[site[keep], idle, idle]
    meters = place(network, kind, site, v, 0.01 * (np.arange(len(kind)) < keep.sum()))
    return network, replace(meters, value=meters.value * (meters.sigma > 0)), v


@pytest.mark.parametrize("whole_phasors", [True, False])
def test_no_rank_is_overstated_and_that_of_phasors_is_exact(whole_phasors):
    verdicts = set()
    for seed in range(40):
        network, meters, v = random_meters(seed, whole_phasors)
        kind, site, result = meters.kind, meters.site, cs.observability(network, meters, v)
        jacobian = dense_jacobian(network, kind, site, v)
        framed = np.unique(network.islands[network.site_node[site[np.isin(kind, [VA, IA])]]])
        full = 2 * network.n_nodes - len(network.reference_nodes) + len(framed)
        assert refused(network, meters) == result.unobservable_buses, seed
        added = np.array(result.missing, dtype=int).reshape(-1, 2).T
        assert rank(np.vstack([jacobian, dense_jacobian(network, *added, v)])) == full, seed
        verdicts.add(result.observable)
        if result.observable:
            lost = {k for k in range(len(kind)) if rank(np.delete(jacobian, k, axis=0)) < full}
            assert lost <= set(result.critical) and result.margins.observability > 0, seed
        if whole_phasors and (kind == VA).any() and meters.sigma.all():
            assert len(result.missing) == full - rank(jacobian), seed
            assert not result.observable or lost == set(result.critical), seed
    assert verdicts == {True, False}


def test_ammeters_of_one_current_count_once():
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.02, 0.1)])
    through = place(network, [VM, P, Q, IM, IM], [0, 1, 1, 3, 4], sigma=[0.01, 0, 0, 0.01, 0.01])
    assert refused(network, replace(through, value=[1, 0.1, 0.1, 1, 1], sigma=np.ones(5))) == ()
    assert refused(network, replace(through, value=[1, 0, 0, 1, 1]))
    twice = place(network, [VM, P, Q, IM, IM], [0, 3, 3, 2, 4])
    assert refused(network, replace(twice, value=[1, 0, 0, 1, 1])) == (3,)
    assert refused(network, twice) == ()  # a current of zero needs no angle


def test_a_current_angle_beside_p_and_q_anchors_its_own_part_of_the_grid():
    network = grid(4, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1), (3, 4, 0.01, 0.1)])
    meters = place(network, [VM, VA, P, Q, VM, P, Q, IA], [0, 0, 4, 4, 2, 6, 6, 6])
    assert refused(network, meters) == ()
    assert refused(network, meters.select(np.arange(7))) == (3, 4)


@pytest.mark.parametrize("kinds", [range(6), (VM, VA, IM, IA), (VM, P, Q, IM)])
def test_rho_counts_every_meter(kinds):
    network, _, truth = simulated("case14")
    meters = cs.simulate(network, truth, place(network, *every_meter(network, kinds), truth))
    meters = meters.select((meters.kind < IM) | (meters.site >= 14))
    idle = meters.site[(meters.kind == IM) & (meters.value < 0.03)]
    meters = meters.select((meters.kind != IA) | ~np.isin(meters.site, idle))
    jacobian = dense_jacobian(network, meters.kind, meters.site, truth)[:, 14:] / 0.01
    if VA in kinds:
        turn = jacobian.sum(axis=1, keepdims=True)
        jacobian -= turn @ np.linalg.pinv(turn) @ jacobian
    margins = cs.observability(network, meters, truth).margins
    assert margins.observability == pytest.approx(np.linalg.svd(jacobian)[1][-2])
    assert (margins.spectral > 0) == (P in kinds)


def test_zero_injections_are_offered_just_where_they_help(capsys):
    files = "field/feeder.m", "field/feeder_junction_unmetered.csv"
    network, meters = load(*files)
    with pytest.raises(cs.UnobservableError, match=r"--zero-injections .* every voltage"):
        cs.estimate(network, meters)
    with pytest.raises(SystemExit):
        main(["observability", *(str(DATA / name) for name in files)])
    assert "--zero-injections" in capsys.readouterr().out
    report = cs.observability(network, meters, zero_injections=True)
    assert report.observable and report.critical == tuple(range(len(meters)))

    for fewer, option in ((meters.kind != VM, False), (meters.site != 5, True)):
        with pytest.raises(cs.UnobservableError) as refusal:
            cs.estimate(network, meters.select(fewer), zero_injections=option)
        assert "zero-injections" not in str(refusal.value)
