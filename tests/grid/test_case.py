"""Compiling a case with other statuses and taps equals loading the edited case."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.grid.case import case_of
from tests.io.case_texts import assert_same_grid, awkward_dict
from tests.support import DATA, simulated

SWITCHED = (DATA / "field/closed_switch.m").read_text()


def edited(tmp_path, code):
    (tmp_path / "edited.m").write_text(code)
    return cs.load_network(tmp_path / "edited.m")


@pytest.mark.parametrize("seed", range(5))
def test_statuses_and_ratios_of_a_matpower_case(tmp_path, seed):
    rng, start = np.random.default_rng(seed), "mpc = loadcase('case57'); mpc.branch(1:9, 11) = 0;"
    network = edited(tmp_path, start)
    status = {row: bool(rng.random() < 0.8) for row in range(1, 81)}
    rows = 1 + np.flatnonzero(network.taps.ratio)
    taps = {int(row): float(rng.uniform(0.9, 1.1)) for row in rows[::2]}
    code = [f"mpc.branch({row}, 11) = {int(on)};" for row, on in status.items()]
    code += [f"mpc.branch({row}, 9) = {ratio!r};" for row, ratio in taps.items()]
    expected = edited(tmp_path, "\n".join([start, *code]))
    assert_same_grid(network.case.changed(status, taps).compile(), expected)


def test_a_switch_of_a_matpower_case(tmp_path):
    closed, opened = edited(tmp_path, SWITCHED), edited(tmp_path, SWITCHED + "mpc.switch(5) = 0;")
    assert (closed.n_nodes, opened.n_nodes) == (2, 3)
    assert_same_grid(closed.case.changed({"switch 1": False}).compile(), opened)
    assert_same_grid(opened.case.changed({"switch 1": True}).compile(), closed)


def test_a_topology_that_comes_back_is_known_again():
    case = cs.load_network("case14").case
    other = case.changed({3: False}, {8: 1.0})
    assert other.topology != case.topology != case.changed(taps={8: 1.0}).topology
    assert other.changed({"3": True}, {8: 0.978}).topology == case.topology


@pytest.mark.parametrize(
    ("status", "taps", "cause"),
    [
        ({21: True}, {}, "no branch or switch 21"),
        ({}, {21: 1.0}, "no branch 21"),
        ({}, {1: 1.0}, "branch 1 has no tap changer"),
        ({}, {8: 0.0}, "gives branch 8 no positive ratio"),
        ({}, {8: np.nan}, "gives branch 8 no positive ratio"),
    ],
)
def test_what_cannot_be_set_is_refused(status, taps, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.load_network("case14").case.changed(status, taps)


def test_a_dead_branch_without_an_impedance_is_refused_only_once_it_is_closed():
    tables = awkward_dict()
    tables["branch"][0, [2, 3, 10]] = 0
    case = cs.load_network(tables).case
    with pytest.raises(cs.InputError, match="branch 1 has zero impedance"):
        case.changed({1: True}).compile()


def test_an_edited_or_a_hand_built_network_has_no_case_to_compile():
    network = cs.load_network("case14")
    assert case_of(network) is network.case and case_of(copy.deepcopy(network)) is not None
    assert case_of(replace(network, y_ff=1.01 * network.y_ff)) is None
    assert case_of(replace(network, case=None)) is None


COPIES = [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


@pytest.mark.parametrize("copied", COPIES)
def test_a_used_network_and_its_meters_refuse_edits_in_every_copy(copied):
    network, meters, _ = simulated("case9", sigma_vm=0.004)
    before = cs.estimate(network, meters).objective
    network, meters = copied(network), copied(meters)
    arrays = [network.y_ff, network.shunt, network.in_service, network.site_node]
    arrays += [network.ybus.data, network.yf.data, network.site_admittance.data]
    arrays += [network.taps.ratio, network.case.branches.y, meters.value, meters.sigma, meters.site]
    for array in arrays:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(ValueError, match="read-only"):
        network.ybus.data = network.ybus.data / 2
    assert cs.estimate(network, meters).objective == pytest.approx(before)
    halved = {name: getattr(network, name) / 2 for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
    assert cs.estimate(replace(network, **halved), meters).objective != pytest.approx(before)
