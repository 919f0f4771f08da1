"""Tables of flows and of estimated readings, for one time or a series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io.meters.snapshots import read_snapshots
from certsync.io.results.columns import branch_columns, estimated_meter_columns
from certsync.io.results.states import state_columns
from certsync.io.tables.writing import write_series, write_table
from tests.support import DATA

VOLTAGE = np.array([1.02, 0.99 - 0.04j, 0.98 - 0.05j, 1 - 0.03j])
CURRENT = (VOLTAGE[0] - VOLTAGE[1]) / (0.01 + 0.06j)  # into the from end of branch 1
KA = abs(CURRENT) * 100 / (np.sqrt(3) * 110)
MVA = 100 * VOLTAGE[0] * CURRENT.conjugate()


@pytest.fixture(scope="module")
def network():
    return cs.load_network(DATA / "field" / "square.m")


def test_the_branch_table_has_currents_where_base_voltages_are_known(tmp_path, network):
    write_table(tmp_path / "b.csv", branch_columns(VOLTAGE, network))
    table = pd.read_csv(tmp_path / "b.csv")
    assert ",".join(table) == "branch,p_from_mw,q_from_mvar,p_to_mw,q_to_mvar,i_from_ka,i_to_ka"
    assert table.iloc[0, [0, 1, 2, 5]].tolist() == pytest.approx([1, MVA.real, MVA.imag, KA])
    assert list(branch_columns(VOLTAGE, replace(network, base_kv=[0] * 4))) == list(table)[:5]
    partly = branch_columns(VOLTAGE, replace(network, base_kv=[110, 0, 0, 0]))
    assert (partly["i_from_ka"][0], partly["i_to_ka"][0]) == (pytest.approx(KA), None)


def test_each_estimate_is_in_its_meter_s_unit_and_beside_its_angle(network):
    meters = cs.Measurements([0, 1, 4, 5], [0, 4, 4, 9], [1, 0.7, 0.7, -3], [0.1] * 4)
    columns = estimated_meter_columns(VOLTAGE, network, meters, [1, -2, np.nan, 3], removed=[1])
    assert columns["unit"] == ["pu", "MW", "kA", "deg"]
    angle = np.angle(CURRENT, deg=True) - 180
    assert angle < -180 and columns["estimate"] == pytest.approx([1.02, MVA.real, KA, angle])
    assert (columns["normalized_residual"], columns["removed"]) == ([1, -2, None, 3], [0, 1, 0, 0])


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_series_of_meter_tables_reads_back(tmp_path, network, suffix):
    snapshots = read_snapshots(DATA / "field" / "square_two_times.csv", network)
    parts = (
        (s.time, estimated_meter_columns(VOLTAGE, network, s.measurements, np.zeros(32)))
        for s in snapshots
    )
    write_series(tmp_path / f"m{suffix}", parts)
    back = read_snapshots(tmp_path / f"m{suffix}", network)
    assert [(s.time, s.measurements.value.tolist()) for s in back] == [
        (s.time, s.measurements.value.tolist()) for s in snapshots
    ]


def test_a_series_of_states_is_one_tidy_table(tmp_path, network):
    states = {"=peak": VOLTAGE, "01/02/2024": 0.9 * VOLTAGE}
    write_series(tmp_path / "s.csv", ((t, state_columns(v, network)) for t, v in states.items()))
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table) == ["time", "bus", "vm_pu", "va_degree"]
    assert table.time.tolist() == ["'=peak"] * 4 + ["01/02/2024"] * 4
    np.testing.assert_allclose(cs.read_state(table[4:], network), 0.9 * VOLTAGE)


def test_a_series_that_fails_leaves_the_old_file(tmp_path):
    write_series(tmp_path / "s.csv", [])
    with pytest.raises(cs.InputError, match="same columns"):
        write_series(tmp_path / "s.csv", [(1, {"a": [1]}), (2, {"b": [1]})])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["time\n"]
