"""Our estimates against pandapower's own power flow and estimator."""

import json

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.cli import main
from certsync.io.cases.pandapower.json_file import read_net
from tests.io.pandapower_nets import add_meters, pp, solved, voltage_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:::pandapower"),
    pytest.mark.filterwarnings("ignore:.*at the bus of an xward"),
]

NETS = ["substation", "case14", "case118", "case1354pegase", "example_multivoltage"]


def ours(net):
    network = cs.load_network(net)
    return cs.estimate(network, cs.read_measurements(net, network))


def theirs(net):
    from pandapower.estimation import estimate

    net["res_xward_est"] = net.res_xward.copy()  # version 3.5 fails for want of this table
    assert estimate(net, tolerance=1e-8)["success"]
    return net.res_bus_est.loc[net.bus.index]


def assert_close(voltage, results, per_unit=1e-5, degrees=1e-3):
    expected = voltage_of(results)
    live = results.vm_pu.notna().to_numpy()
    assert np.abs(np.abs(voltage) - np.abs(expected)).max() < per_unit
    assert np.abs(np.angle(voltage[live] / expected[live], deg=True)).max() < degrees


@pytest.mark.parametrize("name", NETS)
def test_noiseless_meters_give_the_power_flow(name):
    net = add_meters(solved(name))
    result = ours(net)
    assert result.certificate.certified
    assert_close(result.voltage, net.res_bus, 1e-8, 1e-6)


@pytest.mark.parametrize("name", NETS)
def test_noisy_meters_give_pandapower_s_estimate(name):
    net = add_meters(solved(name), seed=0)
    if name == "case1354pegase":  # pandapower keeps a dense matrix of meters by meters
        net.measurement = net.measurement.query("element_type == 'bus' or index % 10 == 0")
    result = ours(net)
    assert result.certificate.certified and result.chi_square.passed
    assert_close(result.voltage, theirs(net))
    assert np.abs(result.voltage - voltage_of(net.res_bus)).max() > 1e-4  # the noise tells


def test_res_bus_est_is_written_on_request_and_as_pandapower_writes_it():
    net = add_meters(solved("case14"), seed=1)
    result = ours(net)
    assert not len(net.get("res_bus_est", ()))
    cs.write_state(net, result.voltage, cs.load_network(net))
    written = net.res_bus_est.copy()
    pd.testing.assert_frame_equal(written, theirs(net), atol=1e-6, check_index_type=False)
    with pytest.raises(cs.InputError, match="not loaded from this net"):
        cs.write_state(solved("substation"), result.voltage, cs.load_network(net))


def test_injections_with_the_wrong_sign_are_pointed_out():
    net = add_meters(solved("case14"), seed=0)
    table = net.measurement
    table.loc[table.element_type.eq("bus") & table.measurement_type.ne("v"), "value"] *= -1
    result = ours(net)
    assert not result.chi_square.passed
    assert any("sign" in warning for warning in result.warnings)


def test_unknown_loads_do_not_matter():
    net = add_meters(solved("substation"))
    net.load["p_mw"] = net.load["q_mvar"] = net.gen["p_mw"] = np.nan
    assert_close(ours(net).voltage, net.res_bus, 1e-8, 1e-6)


def test_iron_losses_and_a_tap_on_either_side_are_kept():
    net = solved("substation")
    net.trafo.loc[6, ["tap_side", "pfe_kw", "i0_percent"]] = "lv", 500.0, 2.5
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net.res_trafo.pl_mw[6] > 0.45
    result = ours(add_meters(net))
    assert result.objective < 1e-8
    assert_close(result.voltage, net.res_bus, 1e-8, 1e-6)


def test_the_command_on_a_json_file(tmp_path, monkeypatch, capsys):
    def run(*options):
        with pytest.raises(SystemExit) as stop:
            main(["estimate", "net.json", *options])
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    net = add_meters(solved("substation"), seed=0)
    expected = ours(net).voltage
    pp.create_measurement(net, "va", "bus", 1, 0.1, 12, index=99)
    pp.to_json(net, "net.json")

    status, output, _ = run("--json")
    buses = pd.DataFrame(json.loads(output)["buses"]).set_index("bus")
    assert status == 0 and buses.va_degree[12] == pytest.approx(1)

    status, output, error = run("--skip-unsupported", "--json", "--out", "solved.json")
    assert status == 0 and "left out 1 meter" in error
    buses = pd.DataFrame(json.loads(output)["buses"]).set_index("bus")
    for results in (buses, read_net("solved.json").res_bus_est):
        np.testing.assert_allclose(voltage_of(results.loc[net.bus.index]), expected, atol=1e-9)
