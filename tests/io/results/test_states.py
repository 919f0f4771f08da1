import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import certsync as cs
from certsync.io.results.states import state_rows

DATA = Path(__file__).parents[2] / "data"
TABLE = "bus,vm_pu,va_degree\n7,0.98,-90\n10,1.02,0\n20,1,180\n30,0.5,90\n"
VOLTAGE = np.array([0.5j, 1.02, -1, -0.98j])


@pytest.fixture(scope="module")
def network():
    """Buses 30, 10 (the reference), 20 and 7."""
    return cs.load_network(DATA / "awkward.m")


def with_bus_5(network, node):
    return replace(network, bus_ids=[30, 10, 20, 7, 5], bus_node=[0, 1, 2, 3, node])


@pytest.fixture
def read(tmp_path, network):
    def read(text, network=network):
        (tmp_path / "state.csv").write_text(text)
        return cs.read_state(tmp_path / "state.csv", network)

    return read


def test_rows_go_by_label(read):
    np.testing.assert_allclose(read(TABLE), VOLTAGE, atol=1e-15)


def test_the_index_names_the_buses_where_no_column_does(tmp_path, read, network):
    read(TABLE)
    frame = pd.read_csv(tmp_path / "state.csv", index_col=0).rename_axis(None).assign(p_mw=1.0)
    np.testing.assert_allclose(cs.read_state(frame, network), VOLTAGE, atol=1e-15)
    np.testing.assert_allclose(read(frame.to_csv()), VOLTAGE, atol=1e-15)
    np.testing.assert_allclose(read(frame.reset_index(names="bus").to_csv()), VOLTAGE, atol=1e-15)


def test_row_numbers_are_not_taken_for_buses(tmp_path, read, network):
    counted = replace(network, bus_ids=[0, 1, 2, 3])
    read(",vm_pu,va_degree\n3,0.98,-90\n1,1.02,0\n2,1,180\n0,0.5,90", counted)
    frame = pd.read_csv(tmp_path / "state.csv")  # the labels are now in "Unnamed: 0"
    np.testing.assert_allclose(cs.read_state(frame, counted), VOLTAGE, atol=1e-15)
    with pytest.raises(cs.InputError, match="if 'bus_id' numbers the buses, rename it"):
        cs.read_state(frame.rename(columns={"Unnamed: 0": "Bus ID"}), counted)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("20,1,180\n", "", "no voltage for bus 20"),
        ("20,1", "7,1", "line 4: bus 7 is also at line 2"),
        ("20,1", "2,1", "line 4: the network has no bus 2"),
        ("20,1", ",1", "line 4: the row gives no bus"),
        ("20,1,", "20,-1,", "line 4: vm_pu '-1' is not positive"),
        ("20,1,180", "20,,", "line 4: the row gives no vm_pu"),
        ("180", "nan", "line 4: the row gives no va_degree"),
        ("va_degree", "va_rad", "line 1: the header has no column 'va_degree'"),
        ("bus", "node", "no column 'bus'"),
    ],
)
def test_refusals(read, old, new, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(TABLE.replace(old, new))


@pytest.mark.parametrize("row", ["", "5,,", "5,NaN,NaN", "5,0,0", "5,1,3"])
def test_a_bus_out_of_service_has_voltage_0(read, network, row):
    dead = with_bus_5(network, -1)
    voltage = read(TABLE + row, dead)
    assert voltage[4] == 0
    assert state_rows(voltage * 1j, dead)[4] == {"bus": 5, "vm_pu": 0, "va_degree": 0}


def test_fused_buses_must_agree(read, network):
    assert read(TABLE + "5,1.02,360", with_bus_5(network, 1))[4] == 1.02
    with pytest.raises(cs.InputError, match=r"line 6: .* bus 5 to bus 10 \(line 3\)"):
        read(TABLE + "5,1.02,1", with_bus_5(network, 1))


def test_the_reference_bus_has_exactly_the_angle_of_the_case(network):
    turned = replace(network, stored_voltage=network.stored_voltage * np.exp(1j * np.pi / 6))
    rows = state_rows(VOLTAGE * np.exp(2.5j), turned)
    assert rows[1] == {"bus": 10, "vm_pu": 1.02, "va_degree": 30.0}
    assert [row["va_degree"] for row in rows] == pytest.approx([120, 30, -150, -60])


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_round_trip(tmp_path, network, suffix):
    rng = np.random.default_rng(1)
    voltage = rng.uniform(0.9, 1.1, 4) * np.exp(1j * rng.uniform(-3, 3, 4) * [1, 0, 1, 1])
    cs.write_state(tmp_path / f"s{suffix}", voltage, network, {"error": np.arange(4.0)})
    np.testing.assert_allclose(cs.read_state(tmp_path / f"s{suffix}", network), voltage, 2e-15)


def test_extra_columns_are_valid_json_and_text_stays_text(tmp_path, network):
    extra = {"error": np.array([1, np.nan, np.inf, 0]), "name": ["=1+1", "a,b", "007", None]}
    rows = json.loads(json.dumps(state_rows(VOLTAGE, network, extra), allow_nan=False))
    assert [row["error"] for row in rows] == [1, None, None, 0]
    cs.write_state(tmp_path / "s.xlsx", VOLTAGE, network, extra)
    sheet = openpyxl.load_workbook(tmp_path / "s.xlsx").active
    assert (sheet["E2"].value, sheet["E2"].data_type, sheet["E4"].value) == ("=1+1", "s", "007")
    assert sheet["B3"].value == 1.02
    cs.write_state(tmp_path / "s.csv", VOLTAGE, network, extra)
    assert pd.read_csv(tmp_path / "s.csv")["name"][:2].tolist() == ["'=1+1", "a,b"]


@pytest.mark.parametrize(
    ("name", "voltage", "extra", "cause"),
    [
        ("s.xls", VOLTAGE, None, "cannot write a table as .xls"),
        ("s.csv", VOLTAGE[:3], None, "expected 4 bus voltages"),
        ("s.csv", VOLTAGE * np.nan, None, "finite"),
        ("s.csv", VOLTAGE, {"bus": range(4)}, "new name"),
        ("s.csv", VOLTAGE, {"error": [1]}, "one entry per bus"),
    ],
)
def test_a_refused_write_leaves_no_file(tmp_path, network, name, voltage, extra, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.write_state(tmp_path / name, voltage, network, extra)
    assert not list(tmp_path.iterdir())
