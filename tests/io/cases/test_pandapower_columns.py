"""Flags as numbers, numbers as objects and NaN for a default, as real nets have them."""

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from tests.io.case_texts import assert_same_grid
from tests.io.pandapower_nets import add_meters, pp, solved, voltage_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

TABLES = ["bus", "line", "trafo", "trafo3w", "impedance", "switch"]
TABLES += ["shunt", "ward", "load", "sgen", "gen", "ext_grid"]


@pytest.fixture(scope="module")
def expected():
    return cs.load_network(solved("substation"))


def retyped(kinds, dtype):
    net = solved("substation")
    for table in (net[name] for name in TABLES):
        for column in table.columns:
            if table[column].dtype.kind in kinds:
                table[column] = table[column].astype(dtype)
    return net


@pytest.mark.parametrize(
    ("kinds", "dtype"),
    [("b", int), ("b", float), ("b", "boolean"), ("biuf", object), ("iu", float), ("f", "Float64")],
)
def test_the_types_of_the_columns_do_not_matter(expected, kinds, dtype):
    assert_same_grid(cs.load_network(retyped(kinds, dtype)), expected)


def estimated(net, tmp_path):
    pp.to_json(net, tmp_path / "net.json")
    network = cs.load_network(tmp_path / "net.json")
    meters = cs.read_measurements(tmp_path / "net.json", network)
    return cs.estimate(network, meters, zero_injections=True).voltage


@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
def test_flags_that_a_file_holds_as_numbers_drop_no_bus(tmp_path):
    net = add_meters(solved("substation"))
    for name in TABLES:
        flag = "closed" if name == "switch" else "in_service"
        net[name][flag] = net[name][flag].astype(int)
    np.testing.assert_allclose(estimated(net, tmp_path), voltage_of(net.res_bus), atol=1e-6)


@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
def test_a_closed_switch_whose_impedance_is_nan_is_closed(tmp_path):
    net = add_meters(solved("substation"))
    net.switch["z_ohm"] = net.switch.z_ohm.replace(0, np.nan)
    np.testing.assert_allclose(estimated(net, tmp_path), voltage_of(net.res_bus), atol=1e-6)


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("gen", "slack"),
        ("trafo", "tap_dependency_table"),
        ("trafo", "leakage_reactance_ratio_hv"),
        ("trafo3w", "tap_at_star_point"),
        ("shunt", "step_dependency_table"),
    ],
)
def test_an_empty_column_has_its_default(expected, table, column):
    net = solved("substation")
    net[table][column] = np.nan
    assert_same_grid(cs.load_network(net), expected)


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "in_service", np.nan, "line 7 has neither True nor False for in_service"),
        ("switch", "closed", "False", "switch 0 has neither True nor False for closed"),
        ("trafo3w", "tap_at_star_point", "no", "neither True nor False for tap_at_star_point"),
        ("trafo", "tap_pos", "2,0", "trafo 6 has no number for tap_pos"),
        ("switch", "z_ohm", "low", "switch 0 has no number for z_ohm"),
        ("line", "parallel", np.nan, "line 2 has zero impedance, or a parameter that is no"),
        ("shunt", "step", np.nan, "a shunt has a parameter that is no number"),
    ],
)
def test_a_cell_that_has_no_sure_meaning_is_refused(table, column, value, cause):
    net = solved("substation")
    net[table][column] = value
    with pytest.raises(cs.InputError, match=cause):
        cs.load_network(net)


@pytest.mark.parametrize("option", [{"tdpf": True}, {"calculate_voltage_angles": False}])
def test_an_option_that_is_not_followed_is_named(expected, option):
    net = solved("substation")
    pp.set_user_pf_options(net, **option)
    with pytest.warns(cs.CertsyncWarning, match=f"option {next(iter(option))}.* not followed") as w:
        assert_same_grid(cs.load_network(net), expected)
    assert w[0].filename == __file__


def test_the_temperatures_of_a_tdpf_are_followed_as_the_warning_advises():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 30, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 60)
    settings = {"tdpf": True, "alpha": 0.004, "conductor_outer_diameter_m": 0.017}
    settings |= {"wind_speed_m_per_s": 0.6, "wind_angle_degree": 45.0, "emissivity": 0.5}
    settings |= {"solar_radiation_w_per_sq_m": 900.0, "solar_absorptivity": 0.5}
    for name in ("", "reference_", "air_"):
        settings[f"{name}temperature_degree_celsius"] = 20.0
    net.line = net.line.assign(**settings)
    cold = cs.power_flow(cs.load_network(net))
    pp.runpp(net, numba=False, tdpf=True)
    net.line["temperature_degree_celsius"] = net.res_line.temperature_degree_celsius
    pp.set_user_pf_options(net, consider_line_temperature=True)
    warm = cs.power_flow(cs.load_network(net))
    assert abs(warm - voltage_of(net.res_bus)).max() < 1e-7 < 1e-4 < abs(warm - cold).max()


def test_a_table_that_pandapower_does_not_know_may_hold_devices():
    net = solved("substation")
    assert 20 in cs.load_network(net).passive_buses
    net["electrolyser"] = pd.DataFrame({"bus": [20], "in_service": [True]})
    assert 20 not in cs.load_network(net).passive_buses
