"""Meters on single devices, devices under control, and voltmeters without a signal."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io.meters.files import meter_rows

pp = pytest.importorskip("pandapower")
FIELD = Path(__file__).parents[2] / "data" / "field"


def table(rows):
    return pd.read_csv(io.StringIO("kind,bus,device,value,sigma\nvm,1,,1,0.01\n" + rows))


@pytest.fixture(scope="module")
def case14():
    """Bus 2 has a load and gen 2, bus 4 a load, bus 7 nothing, and bus 8 gen 5."""
    return cs.load_network("case14")


@pytest.fixture(scope="module")
def feeder():
    """A load at each of the buses 2 to 8, and a generator at bus 8."""
    net = pp.from_json(FIELD / "feeder.json")
    pp.create_sgen(net, 8, p_mw=1.0)
    pp.runpp(net, numba=False)
    return net, cs.load_network(net)


def test_devices_add_up_after_their_own_repeats_are_averaged(case14):
    rows = "p,2,load,-20,5\np,,Gen 2,40,4\np,2,load,-25,3.75\np,4,load,-47,1\np,7,load,-2,1"
    meters = cs.read_measurements(table(rows), case14)
    assert meters.site.tolist() == [0, 1, 3, 6]
    assert 100 * meters.value[1:] == pytest.approx([40 - 23.2, -47, -2])
    assert 100 * meters.sigma[1:] == pytest.approx([5, 1, 1])
    assert meter_rows(meters, case14)[1]["summed"] == [1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("p,2,load,-20,1", "bus 2 has gen 2, which has no p reading"),
        ("p,2,load,-20,1\nq,2,gen 2,5,1", "which has no p reading"),
        ("p,8,load,,1\np,8,gen 5,5,1", "bus 8 has load, which has no p reading"),
        ("i,2,load,0.2,0.01\ni,2,gen 2,0.4,0.01", "do not add up"),
    ],
)
def test_a_part_is_never_taken_for_the_whole(case14, rows, words):
    with pytest.warns(cs.CertsyncWarning) as caught:
        assert len(cs.read_measurements(table(rows).assign(unit="pu"), case14)) == 1
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("p,3,gen 2,1,1", "'gen 2' is at bus 2"),
        ("p,,load,1,1", "needs its bus"),
        ("p,2,generator,1,1", "no device 'generator': use its own labels, such as 'load', 'gen 2'"),
    ],
)
def test_a_wrong_device_is_refused(case14, rows, words):
    with pytest.raises(cs.InputError, match=words):
        cs.read_measurements(table(rows), case14)


def test_a_column_that_names_instruments_is_not_read(case14):
    frame = table("p,2,RTU 7,18,1").fillna({"device": "RTU 1"})
    with pytest.warns(cs.CertsyncWarning, match="'device' is not read"):
        assert len(cs.read_measurements(frame, case14)) == 2


def test_devices_on_fused_buses_and_out_of_service():
    net = pp.create_empty_network(sn_mva=1)
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "b")
    pp.create_loads(net, [1, 1, 2, 2], 1.0, in_service=[True, True, True, False])
    network, rows = cs.load_network(net), "p,,load 0,-1,1\np,,load 1,-2,1\np,2,,-4,1\n"
    meters = cs.read_measurements(table(rows), network)
    assert meters.value[1:] == pytest.approx([-7])
    assert meter_rows(meters, network)[1]["summed"] == [1, 2, 3]
    with pytest.warns(cs.CertsyncWarning):
        assert len(cs.read_measurements(table("p,,load 0,-1,1\np,2,,-4,1"), network)) == 1
    with pytest.raises(cs.InputError, match="load 3 is out of service"):
        cs.read_measurements(table(rows + "p,,load 3,-9,1"), network)


def test_pandapowers_own_device_meters_have_the_signs_of_its_results(feeder):
    net, network = feeder
    rows = [("v", "bus", bus, net.res_bus.vm_pu[bus], 0.003) for bus in (0, 1)]
    for name in ("load", "sgen", "ext_grid"):
        for index, result in net[f"res_{name}"].iterrows():
            rows += [("p", name, index, result.p_mw, 0.01), ("q", name, index, result.q_mvar, 0.01)]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev"]
    meters = cs.read_measurements(pd.DataFrame(rows, columns=columns), network)
    result = cs.estimate(network, meters, zero_injections=True)
    assert result.certificate.certified and result.objective < 1e-6
    assert np.abs(result.voltage) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_two_devices_at_one_bus(feeder):
    network, frame = feeder[1], pd.read_csv(FIELD / "two_devices.csv")
    with pytest.warns(cs.CertsyncWarning, match="at bus 8 .* column 'device'"):
        cs.read_measurements(frame, network)
    frame["device"] = [None] * 14 + ["load 6"] * 2 + ["sgen 0"] * 2
    result = cs.estimate(network, cs.read_measurements(frame, network), zero_injections=True)
    assert cs.branch_flows(network, result.voltage).p_to_mw[6] == pytest.approx(0.450, abs=0.005)


def test_a_voltmeter_at_zero_costs_a_series_no_snapshot():
    network = cs.load_network(FIELD / "feeder.json")
    with pytest.warns(cs.CertsyncWarning, match=r"1 meter \(line 57\): a voltage of 0"):
        snapshots = cs.read_snapshots(FIELD / "feeder_dead_voltmeter.csv", network)
    assert [len(snapshot.measurements) for snapshot in snapshots] == [43, 42, 43, 43]
    for outcome in cs.estimate_series(network, snapshots):
        assert outcome.estimate.certificate.certified and outcome.estimate.chi_square.passed


def test_a_dead_phasor_unit_takes_its_angle_along(case14):
    rows = "vm,2,,-1e-4,0.01\nva,2,,77,0.1\nvm,3,,0,0.01\nvm,3,,1,0.01\nva,3,,-12,0.1\nvm,4,,1,1e9"
    with pytest.warns(cs.CertsyncWarning, match=r"3 meters \(index 1, 2, 3\)"):
        assert len(cs.read_measurements(table(rows), case14)) == 4


def _converters(net, mode, value):
    near, far = (pp.create_bus_dc(net, 110) for _ in range(2))
    pp.create_line_dc_from_parameters(net, near, far, 100, 0.1, 1)
    pp.create_vsc(net, 1, near, 0.1, 5, 0.15, 0, "q_mvar", 3, "vm_pu", 1.0)
    pp.create_vsc(net, 3, far, 0.1, 5, 0.15, 0, mode, value, "p_mw", 5)


CONTROLLED = {
    "svc": (True, lambda net: pp.create_svc(net, 1, 100, -1000, 1.0, 145)),
    "ssc": (True, lambda net: pp.create_ssc(net, 1, 0, 5, 1.0)),
    "tcsc": (True, lambda net: pp.create_tcsc(net, 1, 3, 1, -10, 5, 160, controllable=False)),
    "tcsc alone": (False, lambda n: pp.create_tcsc(n, 1, 3, 1, -10, 5, 160, controllable=False)),
    "vsc": (True, lambda net: _converters(net, "vm_pu", 1.0)),
    "vsc as slack": (False, lambda net: _converters(net, "slack", 1.0)),
}


@pytest.mark.parametrize("name", CONTROLLED)
def test_a_controlled_device_is_a_source(name):
    tied, add = CONTROLLED[name]
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 110)
    pp.create_ext_grid(net, 0)
    for ends in [(0, 1), (1, 2), (3, 4), *([(0, 3)] if tied else [])]:
        pp.create_line_from_parameters(net, *ends, 30, 0.0487, 0.13823, 160, 0.664)
    pp.create_loads(net, [2, 4], 10, 5)
    add(net)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = cs.load_network(net)
    ours = [str(w.message) for w in caught if w.category is cs.CertsyncWarning]
    assert ["only a tcsc" in text for text in ours] == ([True] if name == "tcsc alone" else [])
    pp.runpp(net, numba=False, lightsim2grid=False)
    rows = [("vm", bus, None, None, vm, 0.01) for bus, vm in net.res_bus.vm_pu.items()]
    for k, line in net.res_line.iterrows():
        flows = ("p", line.p_from_mw), ("q", line.q_from_mvar)
        rows += [(kind, None, f"line {k}", "from", value, 0.1) for kind, value in flows]
    frame = pd.DataFrame(rows, columns=["kind", "bus", "branch", "side", "value", "sigma"])
    result = cs.estimate(network, cs.read_measurements(frame, network))
    assert result.certificate.certified and result.objective < 1e-6
    assert not network.zero_injection[1]
    assert np.abs(cs.power_flow(network)) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_static_var_compensator_in_case14():
    net = pytest.importorskip("pandapower.networks").case14()
    pp.create_svc(net, 13, 1, -10, 1.04, 140)
    network = cs.load_network(net)
    result = cs.estimate(network, cs.read_measurements(FIELD / "svc.csv", network))
    assert result.certificate.certified and result.chi_square.passed
