"""A net's case compiles what pandapower's power flow makes of the edited net."""

import pickle

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from tests.io.case_texts import assert_same_grid
from tests.io.pandapower_nets import pp, solved, voltage_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def assert_is_the_net(network, net):
    assert_same_grid(network, cs.load_network(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    np.testing.assert_allclose(cs.power_flow(network), voltage_of(net.res_bus), atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_switches_and_branches_in_and_out(seed):
    net, rng = solved("substation"), np.random.default_rng(seed)
    net.gen["in_service"] = False
    for bus, element, et in [
        (30, 3, "t3"),
        (20, 3, "t3"),
        (11, 9, "l"),
        (12, 9, "l"),
        (50, 2, "t"),
    ]:
        pp.create_switch(net, bus, element, et, closed=seed % 2 == 0)
    pp.create_switch(net, 12, 11, "b", closed=False, z_ohm=0.3)
    pp.set_user_pf_options(net, neglect_open_switch_branches=seed == 5)
    case, status = cs.load_network(net).case, {}
    for name in ("switch", "line", "trafo", "trafo3w", "impedance"):
        on = rng.random(len(net[name])) < (0.6 if name == "switch" else 0.85)
        net[name]["closed" if name == "switch" else "in_service"] = on
        status |= {f"{name} {k}": flag for k, flag in zip(net[name].index, on, strict=True)}
    assert_is_the_net(case.changed(status).compile(), net)


STAR = {"tap_at_star_point": True, "tap_step_degree": 0.0}
CHANGERS = [
    ("trafo", {}),
    ("trafo", {"tap_side": "lv"}),
    ("trafo", {"tap_pos": np.nan}),
    ("trafo", {"tap_step_degree": 60.0, "tap_side": "lv"}),
    ("trafo", {"tap_changer_type": "Ideal", "tap_step_degree": 1.0, "tap_step_percent": np.nan}),
    ("trafo", {"tap_dependency_table": True, "id_characteristic_table": 0}),
    ("trafo3w", {}),
    ("trafo3w", {"tap_side": "mv"}),
    ("trafo3w", STAR),
    ("trafo3w", STAR | {"tap_side": "lv"}),
]


def with_changer(name, columns):
    net, index = solved("substation"), 6 if name == "trafo" else 3
    steps = {"step": [2, -3], "voltage_ratio": [1.02, 0.97], "angle_deg": [1, -2]}
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "vkr_percent": 0.3, "vk_percent": [9, 14], **steps}
    )
    for column, value in columns.items():
        net[name].loc[index, column] = value
    return net, index


@pytest.mark.parametrize(("name", "columns"), CHANGERS)
def test_a_tap_at_another_position(name, columns):
    net, index = with_changer(name, columns)
    network = pickle.loads(pickle.dumps(cs.load_network(net)))
    moved = network.case.changed(taps={f"{name} {index}": -3}).compile()
    assert abs(moved.ybus - network.ybus).max() > 1e-3
    net[name].loc[index, "tap_pos"] = -3
    assert_is_the_net(moved, net)


def test_a_position_that_the_tap_table_lacks_is_refused():
    net, _ = with_changer(*CHANGERS[5])
    with pytest.raises(cs.InputError, match="trafo 6 has the tap_pos 1, which"):
        cs.load_network(net).case.changed(taps={"trafo 6": 1})
    net.trafo.loc[6, "tap_pos"] = 1
    with pytest.raises(cs.InputError, match="trafo 6 has the tap_pos 1, which"):
        cs.load_network(net)


def test_one_winding_goes_by_its_side_and_a_transformer_may_lack_a_changer():
    case = cs.load_network(with_changer("trafo", {"tap_changer_type": None})[0]).case
    network = case.changed({"trafo3w 3 lv": False}).compile()
    assert network.buses_at(np.ones(network.n_nodes, bool)) == (50, 4, 3, 5, 12, 11, 20, 21, 22)
    with pytest.raises(cs.InputError, match="trafo 6 has no tap changer"):
        case.changed(taps={"trafo 6": 1})


def test_a_coupler_between_base_voltages_is_followed_but_cannot_be_moved():
    net = solved("substation")
    net.bus.loc[5, "vn_kv"] = 21.0
    network = cs.load_network(net)
    assert_is_the_net(network, net)
    with pytest.raises(cs.InputError, match="one status of 'switch 1' only"):
        network.case.changed({"switch 1": False})


def test_meters_keep_their_ends_while_switches_add_nodes_and_remove_branches():
    network = cs.load_network(solved("substation"))
    rows = [("p", None, "trafo3w 3", "lv"), ("q", None, "line 9", "to"), ("p", 30, None, None)]
    table = pd.DataFrame(rows, columns=["kind", "bus", "branch", "side"]).assign(value=1, sigma=1)
    meters = cs.read_measurements(table, network)
    other = network.case.changed(
        {"switch 17": False, "switch 3": True, "switch 1": False}
    ).compile()
    assert other.n_branches < network.n_branches
    moved = cs.simulate(other, cs.power_flow(other), meters).site
    assert (
        moved.tolist() == cs.read_measurements(table, other).site.tolist() != meters.site.tolist()
    )
