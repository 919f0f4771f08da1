"""Estimates from current and angle meters, against pandapower's power flow and estimator."""

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from experiments.soundness.model import objective
from tests.io.pandapower_nets import LINE, SIDES, add_meters, pp, solved, voltage_of

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def town():
    """A ring at 20 kV behind two transformers that shift by 150 degrees, and one down to 0.4 kV."""
    net = pp.create_empty_network(sn_mva=5)
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus, tap in (1, 2), (2, 1):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV", tap_pos=tap)
    pp.create_transformer(net, 4, 5, "0.63 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 3, 4], [3, 4, 2], [3.0, 2.0, 6.0], LINE)
    pp.create_loads(net, [1, 3, 4, 5], [3, 6, 4, 0.4], q_mvar=[1, 2, 1, 0.1])
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def metered(name, kinds, seed=None):
    """The net with V, P and Q everywhere, and these other kinds from pandapower's power flow."""
    net, rows = add_meters(town() if name == "town" else solved(name), seed), []
    rows += [("va", "bus", bus, None, va, 0.05) for bus, va in net.res_bus.va_degree[::2].items()]
    for table in "line", "trafo":
        flows = net[f"res_{table}"]
        for side in SIDES[table]:
            lag = np.degrees(np.arctan2(flows[f"q_{side}_mvar"], flows[f"p_{side}_mw"]))
            for k, current in flows[f"i_{side}_ka"].items():
                rows.append(("i", table, k, side, current, 0.01 * current))
                rows.append(("ia", table, k, side, flows[f"va_{side}_degree"][k] - lag[k], 0.3))
    new = pd.DataFrame(rows, columns=net.measurement.columns[:6]).query(
        "measurement_type in @kinds"
    )
    if seed is not None:
        new["value"] += np.random.default_rng(seed + 1).normal(size=len(new)) * new.std_dev
    net.measurement = pd.concat([net.measurement, new], ignore_index=True)
    return net


@pytest.mark.parametrize("name", ["town", "case14"])
def test_noiseless_phasors_give_the_power_flow(name):
    net = metered(name, ["va", "i", "ia"])
    net.measurement = net.measurement.query("measurement_type not in ['p', 'q']")
    network = cs.load_network(net)
    result = cs.estimate(network, cs.read_measurements(net, network))
    np.testing.assert_allclose(result.voltage, voltage_of(net.res_bus), atol=1e-7)


@pytest.mark.parametrize("name", ["town", "case14"])
@pytest.mark.parametrize("kinds", [["i"], ["va"], ["va", "i"], ["va", "i", "ia"]], ids="+".join)
def test_we_agree_with_pandapower_or_fit_better(name, kinds):
    """pandapower holds the slack's angle in spite of `va`, and does not use `ia`."""
    from pandapower.estimation import estimate

    net = metered(name, kinds, seed=0)
    network = cs.load_network(net)
    meters = cs.read_measurements(net, network)
    result = cs.estimate(network, meters)
    assert estimate(net, init="results", tolerance=1e-8)["success"]
    theirs = voltage_of(net.res_bus_est.loc[net.bus.index])
    apart = np.abs(result.voltage - theirs).max()
    ours, their_fit = (objective(network, meters, v) for v in (result.voltage, theirs))
    assert result.chi_square.passed and apart < 0.005
    assert ours < their_fit if "va" in kinds else apart < 1e-5
