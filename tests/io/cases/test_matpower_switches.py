import numpy as np
import pytest

import certsync as cs
from tests.support import DATA

CASE = (DATA / "field/closed_switch.m").read_text()


@pytest.fixture
def load(tmp_path):
    def load(code=""):
        (tmp_path / "case.m").write_text(CASE + code)
        return cs.load_network(tmp_path / "case.m")

    return load


def test_a_closed_switch_acts_as_a_very_short_branch(load):
    network = load("mpc.bus(3, 6) = 9;")
    short = load("mpc.bus(3, 6) = 9; mpc.switch = []; mpc.branch(3, [1 2 4 11]) = [1 3 1e-8 1];")
    truth = cs.power_flow(network)
    assert truth[0] == truth[2]
    np.testing.assert_allclose(truth, cs.power_flow(short), atol=1e-7)
    result = cs.estimate(network, cs.simulate(network, truth, "all", sigma_power=0))
    np.testing.assert_allclose(result.voltage, truth, atol=1e-7)


@pytest.mark.parametrize(
    ("code", "nodes"),
    [
        ("", [0, 1, 0]),
        ("mpc.switch(5) = 0;", [0, 1, 2]),
        ("mpc.switch(7) = 0;", [0, 1, 2]),
        ("mpc.switch(1:2) = [3 2];", [0, 1, 1]),
        ("mpc.switch(2, :) = [3 2 0 0 1 0 1];", [0, 0, 0]),
        ("mpc.switch(2, :) = [3 2 0 0 1 0 1]; mpc.bus(3, 2) = 4;", [0, 1, -1]),
    ],
)
def test_which_buses_are_fused(load, code, nodes):
    assert load(code).bus_node.tolist() == nodes


def test_the_reference_and_its_generator_may_be_any_of_the_fused_buses(load):
    network = load("mpc.bus([1 3], 2) = [2; 3]; mpc.bus(3, 9) = 30; mpc.gen(6) = 1.05;")
    assert cs.power_flow(network)[0] == pytest.approx(1.05 * np.exp(1j * np.pi / 6))


def test_injections_of_fused_buses_add_up(load, tmp_path):
    network = load()
    (tmp_path / "meters.csv").write_text("kind,bus,value,sigma\np,1,60,3\np,3,-50,4\n")
    meters = cs.read_measurements(tmp_path / "meters.csv", network)
    assert (*meters.site, *meters.value, *meters.sigma) == pytest.approx((0, 0.1, 0.05))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc.switch(2) = 9;", "line 8: row 1 of the switch table names bus 9"),
        ("mpc.switch(5) = 2;", "has the state 2, not 0 or 1"),
        ("mpc.switch(7) = NaN;", "has the status NaN"),
        ("mpc.switch = [1 3 1];", "has 3 columns and needs 7"),
        ("mpc.switch = [mpc.switch mpc.switch];", "are its ';' missing"),
        ("mpc.switch = my_switches();", "so switch is not known"),
    ],
)
def test_a_faulty_switch_table_is_refused(load, code, cause):
    with pytest.raises(cs.InputError, match=cause):
        load(code)
