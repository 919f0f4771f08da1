"""What is fitted, of the nodes and the meters that are given, and the way back."""

from dataclasses import replace

import numpy as np
import pytest

from certsync.estimation.problem.part import Part
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.wls import pose
from certsync.grid.measurements import P, Q
from tests.estimation.metering import every_meter, grid, place
from tests.support import simulated


def test_a_removed_meter_leaves_room_for_a_zero():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.004)
    at_bus_4 = int(np.flatnonzero((meters.kind == P) & (meters.site == 3))[0])
    reduction = Reduction(network, meters, (0,), zero_injections=True).without([at_bus_4 - 1])
    assert reduction.removed == (0, at_bus_4)
    fitted, last = reduction.meters, len(meters) - 2
    assert (len(fitted), fitted.site[last], fitted.sigma[last]) == (last + 1, 3, 0)
    assert (reduction.given_position(0), reduction.given_position(last)) == (1, None)
    back = reduction.to_given_meters(fitted.value)
    assert np.flatnonzero(back != meters.value).tolist() == [0, at_bus_4]

    ours, fresh = reduction.pose(), pose(network, fitted)
    assert np.array_equal(ours.meter_value, fresh.meter_value)
    assert ours.degrees_of_freedom == fresh.degrees_of_freedom


def test_removal_keeps_the_analysis():
    network, meters, _ = simulated("case9", meters="all", sigma_vm=0.004)
    whole = Reduction(network, meters)
    assert whole.without([3, 20]).pose().indexing.shares_pattern(whole.pose().indexing)


@pytest.mark.parametrize("dark", range(5))
def test_the_true_state_still_fits_once_a_node_is_left_out(dark):
    """Node 2 is a star point, whose zero injection fails if it loses a branch."""
    lines = [(1, 2), (2, 3), (3, 4), (3, 5), (4, 5), (1, 4)]
    network = grid(5, [(*ends, 0.01, 0.1, 0.02) for ends in lines])
    network = replace(network, bus_ids=[1, 2, 4, 5], bus_node=[0, 1, 3, 4], base_kv=[110] * 4)
    truth = network.to_nodes(np.array([1, 1.02, 0.97, 0.99]) * np.exp([0, 0.1j, -0.05j, 0.2j]))
    meters = place(network, *every_meter(network), truth)
    meters = meters.select(meters.site != 2)
    nodes = np.arange(5) != dark
    reduction = Reduction(network, meters, (1,), part=Part(network, nodes, nodes))

    problem = reduction.pose()
    predicted = problem.predict(truth[nodes])
    assert problem.objective(predicted) < 1e-18
    assert problem.feasible(predicted)
    assert problem.has_constraints == (dark == 0)
    assert np.array_equal(reduction.meters.value, meters.value[reduction.kept])
    far = np.count_nonzero(np.isin(meters.kind[reduction.kept], (P, Q)))
    assert far >= 4 * sum(dark + 1 not in ends for ends in lines)

    back = reduction.to_given_nodes(np.abs(truth[nodes]))
    assert np.isnan(back[dark])
    assert np.array_equal(back[nodes], np.abs(truth[nodes]))
