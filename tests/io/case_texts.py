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
