import json

import numpy as np
import pytest

import certsync as cs
from certsync.grid.measurements import VM, Measurements, P, Q
from certsync.grid.zero_injections import with_zero_injections
from certsync.io.meters.files import meter_rows
from tests.support import DATA, load

FEEDER = (DATA / "field/feeder.m").read_text()  # bus 3 is a junction
GEN = "mpc.gen(2, :) = [3 {} 0 0 0 1 100 {} 0 0];"


def empty_buses(network):
    return network.buses_at(network.zero_injection)


@pytest.mark.parametrize(
    ("code", "buses"),
    [
        ("", (3,)),
        ("mpc.bus(3, 5:6) = [1 2];", (3,)),  # a shunt
        ("mpc.bus(3, 4) = 0.1;", ()),
        (GEN.format(0, 1), ()),
        (GEN.format(5, 1) + "mpc.bus(3, 3) = 5;", ()),
        (GEN.format(5, 0) + "mpc.bus(3, 2) = 2;", (3,)),
        ("mpc.dcline = [6 3 1 0 0];", ()),
        ("mpc.dcline = [6 3 0 9 9];", (3,)),
        ("mpc.dcline = my_lines();", ()),
        ("mpc.dcline = [];", (3,)),
        ("mpc.storage = [3 zeros(1, 15) 1];", ()),
        ("mpc.storage = [3 ones(1, 15) 0];", (3,)),
        ("mpc.convdc = [1 3 2 1];", ()),
        ("mpc.branch(2, 11) = 0;", ()),  # bus 3 now stands for its island's supply
    ],
)
def test_which_buses_of_a_case_are_empty(tmp_path, code, buses):
    (tmp_path / "case.m").write_text(FEEDER + code)
    assert empty_buses(cs.load_network(tmp_path / "case.m")) == buses


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_which_buses_of_a_net_are_empty():
    from tests.io.pandapower_nets import LINE, pp, solved

    net = solved("substation")  # bus 4 has no load in service, but is fused with loads
    for bus in pp.create_buses(net, 8, 20, index=range(60, 68)):
        pp.create_line(net, 12, bus, 1, LINE)
    pp.create_shunt(net, 60, 0.1)
    pp.create_sgen(net, 61, 1, in_service=False)
    pp.create_sgen(net, 62, 0)
    pp.create_storage(net, 63, 0, 1)
    pp.create_ward(net, 64, 0, 0, 0.1, 0)
    pp.create_xward(net, 65, 0, 0, 0, 0, 1, 8, 1)
    pp.create_dcline(net, 66, 67, 0, 0, 0, 1, 1)
    assert empty_buses(cs.load_network(net)) == (20, 60, 61)


def test_an_unmetered_junction_becomes_observable():
    network, meters = load("field/feeder.m", "field/feeder_junction_unmetered.csv")
    assert not cs.observability(network, meters).observable
    completed = with_zero_injections(network, meters)
    *own, p, q = meter_rows(completed, network)
    assert own == meter_rows(meters, network)
    for row, kind in ((p, "p"), (q, "q")):
        assert [row[k] for k in ("kind", "bus", "value", "sigma", "line")] == [kind, 3, 0, 0, None]
    expected = json.loads((DATA / "field/expected.json").read_text())
    expected = expected["feeder_junction_unmetered.csv"]
    voltage = cs.estimate(network, completed).voltage
    np.testing.assert_allclose(np.abs(voltage), expected["vm_pu"], atol=1e-6)
    assert len(with_zero_injections(network, completed)) == len(completed)


@pytest.mark.parametrize(
    ("kind", "value", "added"), [(VM, 1, [P, Q]), (P, 0.02, [Q]), (Q, -0.02, [P]), (P, -0.05, [])]
)
def test_a_lone_meter_gets_its_partner_unless_it_shows_a_load(kind, value, added):
    network = cs.load_network(DATA / "field/feeder.m")
    completed = with_zero_injections(network, Measurements([kind], [2], [value], [0.01]))
    assert completed.kind.tolist() == [kind, *added]


def test_a_case_with_no_empty_bus_is_reported():
    with pytest.warns(cs.CertsyncWarning, match="case33bw has no bus"):
        with_zero_injections(cs.load_network("case33bw"), Measurements([VM], [0], [1], [0]))
