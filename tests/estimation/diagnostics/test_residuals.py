from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

import certsync as cs
from certsync.estimation.results import meter_residuals, state_errors
from certsync.grid.measurements import VM, P, Q
from tests.estimation.metering import (
    IA,
    IM,
    VA,
    dense_jacobian,
    every_meter,
    grid,
    place,
    read,
    spoil,
    with_meter,
)
from tests.support import load, simulated


def dense_reference(network, meters, voltage, fixed=False):
    """By the null space of the constraints, and an SVD of the Jacobian on it."""
    v, n, noisy = network.to_nodes(voltage), network.n_nodes, meters.sigma > 0
    jacobian = dense_jacobian(network, meters.kind, meters.site, v)
    stars = np.flatnonzero(network.auxiliary)
    angles = np.isin(meters.kind, [VA, IA])
    framed = network.islands[network.site_node[meters.site[angles]]]
    constraints = [
        jacobian[~noisy | (fixed & (meters.kind == VM))],
        dense_jacobian(network, np.repeat([P, Q], len(stars)), np.tile(stars, 2), v),
        np.eye(2 * n)[n + np.delete(network.reference_nodes, framed)],
    ]
    basis = null_space(np.vstack(constraints))
    sigma = np.where(noisy, meters.sigma, np.inf)
    left, values, right = np.linalg.svd(jacobian @ basis / sigma[:, None], full_matrices=False)
    redundancy = np.where(noisy, 1 - (left**2).sum(axis=1), 0)
    residual = meters.value - read(network, meters.kind, meters.site, v)
    residual = np.where(angles, np.angle(np.exp(1j * residual)), residual) / sigma
    errors = np.linalg.norm(basis @ right.T / values, axis=1)
    normalized = residual / np.sqrt(np.where(redundancy > 1e-8, redundancy, np.nan))
    return normalized, network.to_buses(errors[:n]), network.to_buses(errors[n:])


def assert_matches_dense(network, meters, voltage=None, rtol=1e-5):
    voltage = cs.estimate(network, meters).voltage if voltage is None else voltage
    normalized, *errors = dense_reference(network, meters, voltage)
    found = cs.normalized_residuals(network, meters, voltage)
    np.testing.assert_allclose(found, normalized, rtol=rtol, atol=1e-8)
    np.testing.assert_allclose(cs.standard_errors(network, meters, voltage), errors, rtol, 1e-12)
    return found


@pytest.mark.parametrize(
    ("case", "table"),
    [
        ("three_bus.m", "three_bus.csv"),
        ("three_bus.m", "three_bus_exact_reference.csv"),
        ("awkward.m", "awkward_exact_magnitudes.csv"),
        ("awkward.m", "awkward_mixed_meters.csv"),
    ],
)
def test_reference_tables(case, table):
    assert_matches_dense(*load(case, table))


@pytest.mark.parametrize("seed", range(4))
def test_duplicate_exact_and_missing_meters(seed):
    network, _, truth = simulated("case30")
    rng, (kind, site) = np.random.default_rng(seed), every_meter(network)
    chosen = rng.integers(len(kind), size=len(kind) * 3 // 2)
    kind, site = kind[chosen], site[chosen]
    sigma = 10 ** rng.uniform(-3, -1.5, len(kind))
    sigma[(site < network.n_nodes) & (rng.random(len(kind)) < 0.15)] = 0
    found = assert_matches_dense(network, place(network, kind, site, truth, sigma, rng), truth)
    assert np.isnan(found[sigma == 0]).all()


def test_islands_lone_buses_and_star_points():
    lines = [(1, 2, 0.01, 0.1), (2, 3, 0.02, 0.1), (1, 3, 0.01, 0.2), (4, 5, 0.01, 0.1)]
    network = replace(grid(6, lines), bus_node=[0, -1, 2, 3, 4, 5])
    kind, site = every_meter(network)
    meters = place(network, kind[site != 1], site[site != 1], rng=np.random.default_rng(0))
    assert_matches_dense(network, meters)


@pytest.mark.parametrize("kinds", [range(6), (VM, VA, IM, IA), (VM, P, Q, IA), (VM, P, IM)])
def test_angles_and_currents_about_half_a_turn(kinds):
    lines = [
        (1, 2, 0.01, 0.1),
        (2, 3, 0.02, 0.1, 0.02, 0.97, 3),
        (1, 3, 0.01, 0.2),
        (4, 5, 0.01, 0.1),
    ]
    network, rng = grid(5, lines), np.random.default_rng(0)
    truth = -np.array([1, 0.98 - 0.001j, 0.96 + 0.05j, 1, 0.97 - 0.04j])
    kind, site = every_meter(network, kinds)
    in_first = network.site_node[site] < 3  # the second island has no angle meter
    keep = in_first | ~np.isin(kind, [VA, IA])
    kind, site = kind[keep], site[keep]
    meters = place(network, kind, site, truth, 0.01 * ((kind != VA) | (site != 2)), rng)
    meters = with_meter(
        meters, *([VA, 2, np.angle(truth[2]) + 0.01, 0.01] if VA in kinds else [[]] * 4)
    )
    assert np.nanmax(np.abs(assert_matches_dense(network, meters, truth))) < 4


def test_a_current_that_cannot_flow_is_a_constant():
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1)])
    meters = place(network, [VM, VM, P, Q], [0, 2, 3, 3], np.array([1, 0.98 - 0.05j, 0.98 - 0.05j]))
    meters = with_meter(meters, [P, Q], [2, 2], [0, 0], [0, 0])
    voltage, more = cs.estimate(network, meters).voltage, with_meter(meters, IM, 4, 0.02, 0.01)
    assert cs.normalized_residuals(network, more, voltage)[-1] == pytest.approx(2)
    errors = cs.standard_errors(network, meters, voltage)
    np.testing.assert_allclose(cs.standard_errors(network, more, voltage), errors)


def test_an_estimate_with_zero_injections_and_a_meter_removed():
    network, meters, _ = simulated("case30", meters="flow", sigma_power=0.002, sigma_vm=0.004)
    meters = spoil(meters, [40], 20)
    result = cs.estimate(network, meters, zero_injections=True, remove_bad_data=True)
    assert result.removed == (40,)
    kept, idle = meters.select(np.arange(len(meters)) != 40), np.flatnonzero(network.zero_injection)
    zeros = np.zeros(2 * len(idle))
    stated = with_meter(kept, np.repeat([P, Q], len(idle)), np.tile(idle, 2), zeros, zeros)
    normalized, *errors = dense_reference(network, stated, result.voltage)
    found = cs.normalized_residuals(network, kept, result.voltage, zero_injections=True)
    np.testing.assert_allclose(found, normalized[: len(kept)], rtol=1e-5)
    of_all = meter_residuals(network, meters, result)
    assert np.array_equal(np.delete(of_all, 40), found) and of_all[40] > 15
    found = cs.standard_errors(network, kept, result.voltage, zero_injections=True)
    np.testing.assert_allclose(
        [found, state_errors(network, meters, result)], [errors] * 2, 1e-5, 1e-12
    )


def test_fixed_magnitudes():
    network, meters, _ = simulated("case14", meters="all", sigma_vm=1e-4)
    meters = meters.select(np.append(np.arange(len(meters)), 0))
    meters = replace(meters, value=np.append(meters.value[:-1], meters.value[0] + 3e-4))
    voltage = cs.estimate(network, meters, magnitudes="fixed").voltage
    normalized, *errors = dense_reference(network, meters, voltage, fixed=True)
    # A lone reading is met exactly, and two are judged by their difference.
    normalized[1:14], normalized[[0, -1]] = np.nan, np.array([-3, 3]) / np.sqrt(2)
    found = cs.normalized_residuals(network, meters, voltage, magnitudes="fixed")
    np.testing.assert_allclose(found, normalized, rtol=1e-6)
    found = cs.standard_errors(network, meters, voltage, magnitudes="fixed")
    np.testing.assert_allclose(found, errors, rtol=1e-6, atol=1e-12)


def test_a_branch_too_short_for_normal_equations():
    lines = [(1, 2, 0, 6e-10), (2, 3, 0.01, 0.1), (3, 4, 1e-9, 1e-9), (4, 5, 0.02, 0.1)]
    network = grid(5, lines)
    meters = place(network, *every_meter(network), rng=np.random.default_rng(0))
    assert np.isfinite(assert_matches_dense(network, meters, np.ones(5), rtol=1e-4)).all()


def test_critical_meters_have_no_normalized_residual():
    network, meters = load("two_bus.m", "two_bus_twin_minima.csv")
    assert np.isnan(assert_matches_dense(network, meters)).all()


def test_the_spread_of_repeated_estimates_is_as_stated():
    network, _, truth = simulated("case9")
    snapshots = [cs.simulate(network, truth, "bus", 0.02, 0.004, seed) for seed in range(200)]
    states = np.array([cs.estimate(network, meters).voltage for meters in snapshots])
    spread = np.abs(states).std(axis=0), np.angle(states).std(axis=0)
    stated = cs.standard_errors(network, snapshots[0], truth)
    np.testing.assert_allclose(spread, stated, rtol=0.15, atol=1e-12)


def test_refusals():
    network, meters = load("three_bus.m", "three_bus_unobservable.csv")
    with pytest.raises(cs.UnobservableError):
        cs.standard_errors(network, meters, np.ones(3))
    network, meters = load("two_bus.m", "two_bus_twin_minima.csv")
    with pytest.raises(cs.SolverError, match="singular"):  # at the line's limit of transfer
        cs.standard_errors(network, meters, np.array([1, -1j]))
    with pytest.raises(cs.InputError, match="2 bus voltages"):
        cs.normalized_residuals(network, meters, np.ones(3))


@pytest.mark.parametrize("layout", ["scada", "pmu"])
def test_a_flat_state_leaves_no_trace_in_the_errors_at_another(layout):
    """At a flat state, much of a lossless branch's Jacobian is exactly zero."""
    network, meters, truth = simulated("case14", meters=layout)
    fresh = cs.standard_errors(replace(network), meters, truth)
    network = replace(network)
    with suppress(cs.SolverError):
        cs.standard_errors(network, meters, np.ones(14, dtype=complex))
    np.testing.assert_allclose(cs.standard_errors(network, meters, truth), fresh, rtol=1e-9)
