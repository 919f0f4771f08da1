"""Tables on which removal could drop good meters, and end at a wrong state that passes."""

import copy
from functools import cache

import numpy as np
import pytest

import certsync as cs
from certsync.errors import codes
from certsync.grid.places import describe_meter
from tests.io.pandapower_nets import networks, pp
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@cache
def _feeder():
    return pp.from_json(str(DATA / "field/feeder.json"))


@pytest.fixture
def feeder():
    return copy.deepcopy(_feeder())


def estimate(net, table, **options):
    network = cs.load_network(net)
    return cs.estimate(network, cs.read_measurements(DATA / "field" / table, network), **options)


def removed(result):
    meters = result.measurements
    return {describe_meter(result.network, meters.kind[k], meters.site[k]) for k in result.removed}


def test_two_errors_that_agree_go_in_place_of_four_good_meters():
    result = estimate(networks.case14(), "agreeing_errors.csv", remove_bad_data=True)
    assert removed(result) == {"P at bus 8", "P at the from end of line 10"}
    assert result.objective == pytest.approx(34.5, abs=0.05) and result.certificate.certified
    network = result.network
    flow = network.site_power(network.to_nodes(result.voltage))[network.n_nodes + 10].real
    assert flow * network.base_mva == pytest.approx(5.23, abs=0.6)


def test_parallel_taps_are_named_and_the_voltmeter_stays(feeder):
    pp.create_transformer(feeder, 0, 1, "25 MVA 110/20 kV")
    result = estimate(feeder, "parallel_taps.csv", remove_bad_data=True)
    assert not result.removed and result.likely_cause.name == "tap"
    assert "taps of trafo 0 and trafo 1 seem to be off together" in result.likely_cause.text
    assert result.likely_cause.value == pytest.approx(1 - 3 * 0.015, abs=0.006)


def test_without_a_set_point_to_vouch_for_it_the_bus_is_said_to_rest_on_the_taps(feeder):
    pp.create_transformer(feeder, 0, 1, "25 MVA 110/20 kV")
    feeder.ext_grid["vm_pu"] = 1.0
    result = estimate(feeder, "parallel_taps.csv", remove_bad_data=True)
    assert removed(result) == {"voltage magnitude at bus 0"}
    assert codes(result.warnings) == ["unchecked"]
    assert (
        "buses 0, 1 rests on taps that no meter checks: trafo 0 and trafo 1" in result.warnings[0]
    )


@pytest.mark.parametrize("stated", [0, -30, 120])
def test_a_missing_vector_group_is_named(feeder, stated):
    feeder.trafo["shift_degree"] = stated
    result = estimate(feeder, "shift_missing.csv", remove_bad_data=True)
    cause = result.likely_cause
    assert cause.name == "phase shift" and cause.value == pytest.approx(150, abs=0.1)
    assert "trafo 0" in cause.text and not result.removed


def test_a_tie_that_closes_is_named_and_so_is_the_line_that_then_opens(feeder):
    tie = pp.create_line(feeder, 5, 8, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(feeder, 8, tie, "l", closed=False)
    pp.create_switch(feeder, 6, 4, "l")
    network = cs.load_network(feeder)
    snapshots = cs.read_snapshots(DATA / "field/feeder_ring.csv", network)
    results = [o.estimate for o in cs.estimate_series(network, snapshots, remove_bad_data=True)]
    assert not any(result.removed for result in results)
    radial, ring, moved = (result.likely_cause for result in results)
    assert radial is None and ring.name == moved.name == "closed branch"
    assert ring.text.startswith("Switch 0 on line 7 looks closed") and "line 4" not in ring.text
    assert moved.text.startswith("Switch 0 on line 7") and "line 4 looks open" in moved.text


@pytest.mark.parametrize("z_ohm", [0.0, 0.05])
def test_a_coupler_that_is_closed_is_named_though_both_its_buses_have_meters(feeder, z_ohm):
    pp.create_switch(feeder, 4, 8, "b", closed=False, z_ohm=z_ohm)
    network = cs.load_network(feeder)
    meters = cs.simulate(network, cs.power_flow(network), "all", 2e-4, 1e-3, seed=0)
    # A line this short stands for the closed coupler, and leaves each bus its own injection.
    pp.create_line_from_parameters(feeder, 4, 8, 1.0, z_ohm + 1e-4, 1e-4, 0.0, 1.0)
    real = cs.load_network(feeder)
    meters = cs.simulate(real, cs.power_flow(real), meters, seed=0)
    assert np.isin([4, 8], meters.site).all()
    cause = cs.estimate(network, meters).likely_cause
    assert cause.name == "closed branch" and cause.text.startswith("Switch 0 looks closed")
