import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.measurements import VM, P
from certsync.grid.places import describe_meter
from certsync.io.meters.files import meter_rows
from certsync.io.meters.reader import has_meters
from tests.io.pandapower_nets import add_meters, pp, solved, voltage_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def network():
    return cs.load_network(solved("substation"))


def read(network, *rows):
    frame = pd.DataFrame(rows, columns=["kind", "bus", "branch", "side", "value", "sigma"])
    return cs.read_measurements(frame, network)


def predicted(network, meters, voltage):
    nodes = network.to_nodes(voltage)
    power = network.site_power(nodes)[meters.site]
    return np.choose(
        meters.kind, [abs(nodes[network.site_node[meters.site]]), power.real, power.imag]
    )


@pytest.mark.filterwarnings("ignore::certsync.errors.CertsyncWarning")
@pytest.mark.parametrize("name", ["substation", "case14", "example_multivoltage"])
def test_every_sign_side_and_shunt_fits_pandapower_s_power_flow(name):
    net = add_meters(solved(name))
    network = cs.load_network(net)
    meters = cs.read_measurements(net, network)
    assert len(meters) > 2 * network.n_branches
    expected = predicted(network, meters, voltage_of(net.res_bus))
    np.testing.assert_allclose(meters.value, expected, atol=1e-8)


def test_the_measurement_table_alone_and_as_a_file(tmp_path, network):
    net = add_meters(solved("substation"))
    net.measurement.to_csv(tmp_path / "m.csv", sep=";", decimal=",")
    expected = cs.read_measurements(net, network)
    for source in (net.measurement, tmp_path / "m.csv"):
        meters = cs.read_measurements(source, network)
        assert (meters.site == expected.site).all() and (meters.value == expected.value).all()


def test_the_origin_records_the_table_s_sign_convention(network):
    assert cs.read_measurements(add_meters(solved("substation")), network).origin.load_positive
    assert not read(network, ("p", 12, None, None, 1, 1)).origin.load_positive


def test_a_side_may_be_a_bus(network):
    net = solved("substation")
    for table, index, side in [("line", 2, 12), ("trafo", 6, 50), ("trafo3w", 3, 20)]:
        pp.create_measurement(net, "p", table, 1, 0.1, index, side=side)
    assert [describe_meter(network, P, s) for s in cs.read_measurements(net, network).site] == [
        "P at the to end of line 2",
        "P at the hv end of trafo 6",
        "P at the mv end of trafo3w 3",
    ]


@pytest.mark.parametrize(
    ("meter", "cause"),
    [
        (("p", "shunt", 1, 0.1, 0), "meters on a single shunt"),
        (("p", "line", 1, 0.1, 7, "to"), "line 7 is out of service"),
        (("v", "bus", 1, 0.1, 9), "bus 9 is out of service"),
    ],
)
@pytest.mark.parametrize("option", ["skip_unusable", "skip_unsupported"])
def test_unusable_meters(network, meter, cause, option):
    net = solved("substation")
    pp.create_measurement(net, "v", "bus", 1, 0.1, 12)
    pp.create_measurement(net, *meter, index=40)
    with pytest.raises(cs.InputError, match=rf"net\.measurement, index 40: .*{cause}"):
        cs.read_measurements(net, network)
    with pytest.warns(cs.CertsyncWarning, match=r"left out 1 meter \(index 40\)"):
        assert len(cs.read_measurements(net, network, **{option: True})) == 1


def test_the_net_must_be_the_network_s(network):
    with pytest.raises(cs.InputError, match="not loaded from this net"):
        cs.read_measurements(add_meters(solved("case14")), network)
    with pytest.raises(cs.InputError, match="needs a network loaded from a pandapower net"):
        cs.read_measurements(add_meters(solved("case14")).measurement, cs.load_network("case14"))


def test_fused_injections_are_added_after_duplicates_are_combined(network):
    meters = read(
        network,
        ("p", 3, None, None, 10, 3),
        ("p", 5, None, None, 1, 3.2),
        ("p", 3, None, None, 35, 4),  # with the first: 19, sigma 2.4
        ("vm", 4, None, None, 1.01, 0.01),
        ("vm", 5, None, None, 1.02, 0.01),
    )
    total, first, second = meter_rows(meters, network)
    assert (total["value"], total["sigma"]) == pytest.approx((20, 4))
    assert (total["bus"], total["side"], total["summed"]) == (3, "total", [0, 1, 2])
    assert (first["bus"], second["bus"], len(set(meters.site))) == (4, 5, 1)


def test_a_metered_bus_with_nothing_attached_is_added_too(network):
    meters = read(network, *[("q", bus, None, None, bus, 0) for bus in (3, 4, 5, 3)])
    assert (meters.value.tolist(), meters.sigma.tolist()) == (pytest.approx([12 / 7]), [0])


def test_part_of_a_fused_group_is_not_taken_for_the_whole(network):
    with pytest.warns(cs.CertsyncWarning, match="join bus 3 to bus 5, which has a load .* no p"):
        meters = read(network, ("p", 3, None, None, 2, 1), ("p", 4, None, "total", 7, 1))
    assert meters.value.tolist() == [1]


@pytest.mark.parametrize(
    "rows",
    [
        [("vm", 3, None, None, 1, 0), ("vm", 4, None, None, 1.01, 0)],
        [("p", 3, None, None, 1, 0), ("p", 3, None, None, 2, 0), ("p", 5, None, None, 1, 1)],
        [("p", 3, None, None, 1, 0), ("p", 4, None, "total", 3, 0), ("p", 5, None, None, 1, 0)],
    ],
)
def test_exact_readings_on_fused_buses_must_agree(network, rows):
    with pytest.raises(cs.InputError, match=r"index 1: .* contradicts the one at index 0"):
        read(network, *rows)


@pytest.mark.parametrize(("off", "has"), [(5, "a load or a source"), (4, "a meter of its own")])
def test_a_part_that_is_switched_off_leaves_the_total_unknown(network, off, has):
    rows = [("p", bus, None, None, None if bus == off else bus, 1) for bus in (3, 4, 5)]
    rows += [("q", bus, None, None, 7, 1) for bus in (3, 5)]
    with pytest.warns(cs.CertsyncWarning) as caught:
        (kept,) = meter_rows(read(network, *rows), network)
    assert (kept["kind"], kept["value"]) == ("q", 14)
    assert f"to bus {off}, which has {has} but no p reading" in str(caught[1].message)
    with pytest.warns(cs.CertsyncWarning, match="switched off"):
        spare = read(network, *rows, ("p", off, None, None, off, 1))
    assert meter_rows(spare, network)[0]["value"] == pytest.approx(12)


def test_a_net_whose_meters_are_all_switched_off_has_none(network):
    net = solved("substation")
    assert not has_meters(net)
    pp.create_measurement(net, "p", "load", np.nan, np.nan, 0)
    pp.create_measurement(net, "i", "line", 1, np.inf, 2, "to")
    assert not has_meters(net)
    pp.create_measurement(net, "v", "bus", 1, 0.1, 12)
    assert has_meters(net)
    with pytest.warns(cs.CertsyncWarning, match=r"\(index 0, 1\): switched off"):
        assert len(cs.read_measurements(net, network)) == 1


def test_injections_at_an_xward_are_left_out_unless_they_are_totals():
    net = solved("substation")
    pp.create_xward(net, 12, 0.3, 0.1, 0.2, 0.1, 1, 8, 1.01)
    pp.create_measurement(net, "p", "bus", 3, 0.1, 12)
    pp.create_measurement(net, "p", "bus", 7, 0.1, 12, side="total")
    with pytest.warns(cs.CertsyncWarning, match=r"\(index 0\): at the bus of an xward"):
        assert cs.read_measurements(net, cs.load_network(net)).value.tolist() == [-1]


@pytest.mark.parametrize(
    ("branch", "side", "cause"),
    [
        (2, "from", "as in 'line 3'"),
        ("line 3", "from", "no line 3"),
        ("switch 0", "from", "no switch 0 that is closed and has an impedance"),
        ("trafo 6", "from", r"'hv' \(bus 50\) or 'lv' \(bus 4\), not 'from'"),
        ("line 2", 11, "not 11"),
    ],
)
def test_a_table_must_name_pandapower_s_elements(network, branch, side, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(network, ("p", None, branch, side, 1, 1))


def test_simulated_meters_survive_a_file(tmp_path, network):
    meters = cs.simulate(network, cs.power_flow(network), meters="all", sigma_vm=0.01, seed=0)
    cs.write_measurements(tmp_path / "m.csv", meters, network)
    back = cs.read_measurements(tmp_path / "m.csv", network)
    assert (back.kind == meters.kind).all() and (back.site == meters.site).all()
    np.testing.assert_array_max_ulp(back.value, meters.value, 1)


def test_nodes_without_a_bus_have_names(network):
    assert {describe_meter(network, P, node) for node in np.flatnonzero(network.auxiliary)} == {
        "P at the star point of trafo3w 3",
        "P at the to end of line 0, which is open",
        "P at the to end of line 4, which is open",
        "P at the lv end of trafo 1, which is open",
    }
    fused = network.bus_node[1]
    assert describe_meter(network, VM, fused) == "voltage magnitude at the fused buses 4, 3, 5"
