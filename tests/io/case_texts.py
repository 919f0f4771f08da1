"""One small case as text and as tables, for the tests of the case readers."""

from dataclasses import fields

import numpy as np

from tests.support import DATA

AWKWARD = (DATA / "awkward.m").read_text()


def awkward_dict(**changes):
    lines = AWKWARD.replace(";", "").splitlines()
    rows = {"bus": lines[5:9], "gen": lines[11:12], "branch": lines[14:20]}
    return {"baseMVA": 100.0} | {k: np.loadtxt(v, ndmin=2) for k, v in rows.items()} | changes


def assert_same(network, expected):
    records = {"taps", "case"}
    for name in {field.name for field in fields(expected)} - {"name", "passive_buses"} - records:
        np.testing.assert_array_equal(getattr(network, name), getattr(expected, name), name)
    np.testing.assert_array_equal(network.taps.ratio, expected.taps.ratio)


def assert_same_grid(network, expected):
    """The same buses, branches and numbers, whatever the order of the nodes."""
    assert network.bus_ids.tolist() == expected.bus_ids.tolist()
    assert network.labels.branches.labels.tolist() == expected.labels.branches.labels.tolist()
    ours, theirs = (np.hstack([n.bus_node, n.from_node, n.to_node]) for n in (network, expected))
    assert network.n_nodes == expected.n_nodes and ((ours < 0) == (theirs < 0)).all()
    node = np.full(network.n_nodes + 1, -1)
    node[theirs] = ours
    assert (node[theirs] == ours).all() and len(set(node)) == len(node)
    for name in ("y_ff", "y_ft", "y_tf", "y_tt"):
        np.testing.assert_allclose(getattr(network, name), getattr(expected, name), rtol=1e-12)
    for name in ("shunt", "node_type", "injection", "stored_voltage", "zero_injection"):
        values = getattr(network, name)[node[:-1]]
        np.testing.assert_allclose(values, getattr(expected, name), atol=1e-12, err_msg=name)
    for name in ("ratio", "position"):
        np.testing.assert_allclose(getattr(network.taps, name), getattr(expected.taps, name))
