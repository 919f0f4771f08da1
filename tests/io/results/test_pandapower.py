import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.flows import branch_flows
from certsync.io.cases.load import open_case
from certsync.io.cases.reader import Results
from tests.io.pandapower_nets import pp, solved

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def assert_results_are_the_power_flow_s(net):
    for name in ("line", "trafo", "trafo3w", "impedance"):
        ours, theirs = net[f"res_{name}_est"], net[f"res_{name}"]
        pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-6, check_index_type=False)


@pytest.mark.parametrize("name", ["substation", "example_multivoltage"])
def test_a_saved_net_has_the_flows_of_pandapower_s_power_flow(name, tmp_path):
    net, path = solved(name), tmp_path / "net.json"
    net.res_shunt_est = net.res_shunt.copy()  # as from an earlier estimate
    pp.to_json(net, path)
    network = cs.load_network(net)
    open_case(path).save_results(path, Results(network, cs.power_flow(network)))
    saved = pp.from_json(path)
    assert_results_are_the_power_flow_s(saved)
    assert saved.res_shunt_est.isna().all(axis=None)
    impedant = saved.switch.z_ohm > 0
    np.testing.assert_allclose(
        saved.res_switch_est[impedant], saved.res_switch[impedant], atol=1e-6
    )


def test_branches_go_by_their_elements():
    net = solved("substation")
    network = cs.load_network(net)
    flows = pd.DataFrame(vars(branch_flows(network, cs.power_flow(network)))).set_index("branch")
    assert flows.index.is_unique
    assert flows.p_from_mw["line 2"] == pytest.approx(net.res_line.p_from_mw[2])
    assert flows.i_to_ka["trafo3w 3 lv"] == pytest.approx(net.res_trafo3w.i_lv_ka[3])
