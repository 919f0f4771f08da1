import copy
import json
import random
import sys

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.cli.inputs import load_inputs
from certsync.io.cases import reader
from certsync.io.cases.load import open_case
from certsync.io.cases.pandapower.internals import admittances
from certsync.io.cases.pandapower.json_file import read_net
from certsync.io.cases.reader import Results
from tests.io.pandapower_nets import add_meters, pp, solved, voltage_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def assert_same_power_flow(net):
    """Powers count too: with an xward, our power flow starts from pandapower's voltages."""
    network = cs.load_network(net)
    ours = cs.power_flow(network)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(ours, voltage_of(net.res_bus), atol=1e-7)
    cs.write_state(net, ours, network)
    plain = ~net.bus.index.isin([*net.dcline.from_bus, *net.dcline.to_bus])  # res_bus omits these
    difference = (net.res_bus_est - net.res_bus).loc[net.bus.index[plain], ["p_mw", "q_mvar"]]
    assert difference.groupby(network.bus_node[plain]).sum().abs().max(axis=None) < 1e-5


@pytest.mark.parametrize("name", ["substation", "example_multivoltage"])
def test_the_power_flow_is_pandapower_s(name):
    assert_same_power_flow(solved(name))


def tap_table(net):
    steps = {"step": [0, 2], "voltage_ratio": [1, 1.07], "angle_deg": [0, 2], "vk_percent": [9, 14]}
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "vkr_percent": 0.3, **steps}
    )
    net.trafo.loc[6, ["id_characteristic_table", "tap_dependency_table"]] = 0, True


def out_of_service(net):
    net.trafo3w["in_service"] = net.shunt["in_service"] = net.gen["in_service"] = False


EDITS = {
    "tap table": tap_table,
    "more out of service": out_of_service,
    "impedant switch between fused buses": lambda net: pp.create_switch(net, 3, 5, "b", z_ohm=1),
    "xward": lambda net: pp.create_xward(net, 12, 0.3, 0.1, 0.2, 0.1, 1, 8, 1.01),
    "dead xward": lambda net: pp.create_xward(net, 9, 0.3, 0.1, 0.2, 0.1, 1, 8, 1.01),
    "dc line": lambda net: pp.create_dcline(net, 22, 12, 1, 2, 0.01, 1.01, 0.99),
    "voltage-dependent load": lambda net: pp.create_load(net, 22, 2, const_z_p_percent=60),
    "second island": lambda net: pp.create_ext_grid(net, 9, vm_pu=0.97, va_degree=-20),
    "second slack": lambda net: pp.create_ext_grid(net, 22, va_degree=9),
    "model options": lambda net: pp.set_user_pf_options(net, trafo_model="pi", switch_rx_ratio=1),
    "losses at the star": lambda net: pp.set_user_pf_options(net, trafo3w_losses="star"),
    "open third winding": lambda net: pp.create_switch(net, 30, 3, "t3", closed=False),
    "storage": lambda net: pp.create_storage(net, 22, 0.4, 1),
    "svc out of service": lambda net: pp.create_svc(net, 12, 1, -10, 1, 145, in_service=False),
}


@pytest.mark.parametrize("name", EDITS)
def test_more_elements(name):
    net = solved("substation")
    EDITS[name](net)
    assert_same_power_flow(net)


def test_topology():
    network = cs.load_network(solved("substation"))
    node = dict(zip(network.bus_ids.tolist(), network.bus_node.tolist(), strict=True))
    assert list(node) == [50, 4, 3, 5, 12, 11, 30, 8, 9, 20, 21, 22]
    assert node[3] == node[4] == node[5] and node[8] == node[9] == -1 and node[20] != node[21]
    assert network.auxiliary.sum() == 4  # a star point, two open ends, a line to a dead bus
    assert network.base_mva == 7


def test_the_net_is_left_as_it_was():
    net = add_meters(solved("substation"))
    EDITS["dc line"](net), EDITS["xward"](net)
    before, options = pp.to_json(net), copy.deepcopy(net._options)
    with pytest.warns(cs.CertsyncWarning):
        cs.read_measurements(net, cs.load_network(net))
    assert (pp.to_json(net), net._options) == (before, options)


def test_a_power_flow_that_fails_does_not_stop_the_conversion():
    net = solved("substation")
    pp.create_load(net, 22, 1e4, const_i_p_percent=1)
    with pytest.warns(cs.CertsyncWarning, match="Estimates are not affected"):
        network = cs.load_network(net)
    assert abs(network.ybus - cs.load_network(solved("substation")).ybus).max() == 0


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "cause"),
    [
        ("line", 9, "length_km", 0.0, "line 9 has zero impedance"),
        ("line", 2, "r_ohm_per_km", np.nan, "line 2 has .* no number"),
        ("line", 2, "to_bus", 13, "line 2 is at a bus that the net lacks"),
        ("load", 1, "bus", 999, "load 1 is at a bus that the net lacks"),
        ("switch", 3, "element", 3, "switch 3 is at a line that the net lacks"),
        ("trafo3w", 3, "sn_mv_mva", np.nan, "trafo3w 3 has no sn_mv_mva"),
        ("bus", 12, "vn_kv", 0.0, "bus 12 has no positive vn_kv"),
        ("ext_grid", 0, "in_service", False, "no ext_grid or slack gen is in service"),
    ],
)
def test_a_faulty_net_is_refused_by_element(table, index, column, value, cause):
    net = solved("substation")
    net[table].loc[index, column] = value
    with pytest.raises(cs.InputError, match=cause):
        cs.load_network(net)


def test_pandapower_s_private_names_still_mean_the_same():
    """If this fails after an upgrade of pandapower, adapt io/cases/pandapower/internals.py."""
    net = solved("substation")
    EDITS["xward"](net), EDITS["dc line"](net)
    net.switch = net.switch.loc[[17]]
    found = admittances(net)
    sizes = {name: y.shape[1] for name, y in found.branches.items()}
    assert sizes == {"line": 6, "trafo": 3, "trafo3w": 3, "impedance": 1, "xward": 1, "switch": 1}
    assert all(np.isfinite(y).all() and y.all() for y in found.branches.values())
    assert net.bus.index[found.bus_shunts != 0].tolist() == [12, 30]
    assert found.star_shunts.tolist() == [0]


@pytest.mark.parametrize(
    ("edit", "note"),
    [
        (lambda net: pp.create_gen(net, 11, 0, vm_pu=1.05), "set points at bus 11 conflict"),
        (lambda net: pp.create_ext_grid(net, 50, 1.02, va_degree=0), "at bus 50 conflict"),
        (lambda net: pp.create_gen(net, 11, 0, vm_pu=np.nan), "gen 1 has no valid vm_pu"),
        (lambda net: pp.create_gen(net, 11, np.nan, vm_pu=0.99), "gen 1 has no valid p_mw"),
    ],
)
def test_set_points_that_conflict_or_are_missing_stop_nothing(edit, note):
    net = add_meters(solved("substation"))
    edit(net)
    with pytest.warns(cs.CertsyncWarning, match=f"{note}. Estimates are not affected"):
        network = cs.load_network(net)
    estimate = cs.estimate(network, cs.read_measurements(net, network))
    for voltage in (estimate.voltage, cs.power_flow(network)):
        np.testing.assert_allclose(voltage, voltage_of(net.res_bus), atol=1e-6)


def test_a_net_without_any_set_point_starts_from_nominal_voltage():
    net = solved("substation")
    net.ext_grid[["vm_pu", "va_degree"]] = net.gen["vm_pu"] = np.nan
    with pytest.warns(cs.CertsyncWarning, match="ext_grid 0 has no valid vm_pu"):
        assert cs.power_flow(cs.load_network(net))[0] == 1


def test_results_are_written_in_pandapower_s_convention():
    net = solved("substation")
    EDITS["xward"](net)
    pp.runpp(net, numba=False)
    cs.write_state(net, voltage_of(net.res_bus) * 1j, cs.load_network(net))
    expected, powers = net.res_bus.copy(), ["p_mw", "q_mvar"]
    expected.loc[3, powers] += expected.loc[5, powers]
    expected.loc[5, powers] = 0
    expected.loc[[8, 9]] = np.nan
    pd.testing.assert_frame_equal(net.res_bus_est, expected, atol=1e-6, check_index_type=False)


def test_res_bus_is_a_state_table():
    net = solved("substation")
    state = cs.read_state(net.res_bus.sort_index(), cs.load_network(net))
    np.testing.assert_allclose(state, voltage_of(net.res_bus), atol=1e-15)


@pytest.fixture
def path(tmp_path):
    net = add_meters(solved("substation"))
    tap_table(net)
    pp.runpp(net, numba=False)
    pp.control.ConstControl(net, "load", "p_mw", [0])
    pp.to_json(net, tmp_path / "net.json")
    return tmp_path / "net.json"


def test_a_file_gives_the_network_and_meters_of_its_net(path):
    net, network = pp.from_json(path), cs.load_network(path)
    reference = cs.load_network(net)
    assert network.name == "net"
    assert network.bus_ids.tolist() == reference.bus_ids.tolist()
    assert abs(network.site_admittance - reference.site_admittance).max() == 0
    meters = cs.read_measurements(path, network)
    assert meters.value.tolist() == cs.read_measurements(net, reference).value.tolist()


def test_a_command_reads_its_file_once(path, monkeypatch):
    reads, read_text = [], reader.read_text
    monkeypatch.setattr(reader, "read_text", lambda p: reads.append(p) or read_text(p))
    inputs = load_inputs(str(path), None)
    inputs.reader.save_results(path, Results(inputs.network, cs.power_flow(inputs.network)))
    assert inputs.simulation is None and len(reads) == 1


def test_a_net_whose_meters_are_all_switched_off_is_simulated(tmp_path):
    net = add_meters(solved("substation"))
    net.measurement["value"] = np.nan
    pp.to_json(net, tmp_path / "net.json")
    assert load_inputs(str(tmp_path / "net.json"), None).simulation is not None


def test_saved_results_keep_the_rest_of_the_file(path):
    network = cs.load_network(path)
    open_case(path).save_results(path, Results(network, cs.power_flow(network)))
    net = pp.from_json(path)
    assert type(net.controller.object[0]).__name__ == "ConstControl"
    np.testing.assert_allclose(voltage_of(net.res_bus_est), voltage_of(net.res_bus), atol=1e-7)


def test_a_file_cannot_have_a_module_imported_or_another_file_read(path, tmp_path, monkeypatch):
    (tmp_path / "named_by_a_net.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(path.read_text())
    content = document["_object"]
    named = {"_module": "named_by_a_net", "_class": "Thing", "_object": "{}"}
    buses = json.loads(content["bus"]["_object"])
    buses["data"][0][0] = content["extra"] = content["name"] = named
    content["bus"]["_object"] = json.dumps(buses)
    path.write_text(json.dumps(document))
    assert cs.load_network(path).n_buses == 12
    assert "named_by_a_net" not in sys.modules

    (tmp_path / "buses.json").write_text(content["bus"]["_object"])
    content["bus"]["_object"] = str(tmp_path / "buses.json")
    path.write_text(json.dumps(document))
    with pytest.raises(cs.InputError, match=r"net\.bus is damaged"):
        read_net(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"bus": ', "line 2: this is not valid JSON"),
        ('{"bus": [1]}', "not a net saved by pandapower"),
        ("[]", "not a net saved by pandapower"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["cut short", "other object", "list", "deep"],
)
def test_other_json_is_refused(tmp_path, text, cause):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(cs.InputError, match=cause):
        read_net(tmp_path / "net.json")


def test_a_damaged_file_gives_a_network_or_our_own_error(path):
    rng, text, refused = random.Random(0), path.read_text(), 0
    for name in ("bus", "line", "trafo", "trafo3w", "switch", "shunt", "load", "measurement"):
        document = json.loads(text)
        table = json.loads(document["_object"][name]["_object"])
        cells = rng.choice([table["index"], table["columns"], *table["data"][:2]])
        cells[rng.randrange(len(cells))] = rng.choice([None, "x", -1, 1e308, [1], {}, 10**30])
        document["_object"][name]["_object"] = json.dumps(table)
        path.write_text(json.dumps(document))
        try:
            net = read_net(path)
            network = cs.load_network(net)
            assert np.isfinite(cs.read_measurements(net, network).value).all()
            assert np.isfinite(network.ybus.data).all()
        except cs.InputError:
            refused += 1
    assert 0 < refused < 8


def test_the_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(cs.InputError, match=r'net\.json: .* pip install "pandapower'):
        read_net(path)
