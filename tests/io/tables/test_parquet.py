"""A Parquet file gives what the same table gives as text, and is written so that pandas agrees."""

import sys

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io.tables import parquet
from certsync.io.tables.writing import write_series, write_table
from tests.support import DATA

pq = pytest.importorskip("pyarrow.parquet")

CASE, METERS = DATA / "three_bus.m", DATA / "three_bus.csv"
TIMES = pd.date_range("2026-03-01 08:00:00.000000001", periods=6, freq="15min", tz="UTC")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(parquet, "_PIECE_CELLS", 30)


@pytest.fixture
def network():
    return cs.load_network(CASE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.parquet"


def long_table(times=TIMES):
    one = pd.read_csv(METERS, comment="#")
    return pd.concat(
        [one.assign(time=time, value=one.value * (1 + k / 1000)) for k, time in enumerate(times)],
        ignore_index=True,
    )


def contents(snapshots):
    return [
        (s.time, s.measurements.site.tolist(), s.measurements.value.tolist()) for s in snapshots
    ]


SAVED = {
    "plain": lambda frame: frame,
    "times as the index": lambda frame: frame.set_index("time"),
    "a nameless index": lambda frame: frame.set_index("time").rename_axis(None),
    "nullable types": lambda frame: frame.convert_dtypes(),
    "categories": lambda frame: frame.astype({"kind": "category", "side": "category"}),
    "latest first": lambda frame: frame.sort_values("time", ascending=False, kind="stable"),
}


@pytest.mark.parametrize(
    ("form", "times"),
    [*((form, TIMES) for form in SAVED), ("plain", [1772352000000000001 + k for k in range(6)])],
)
def test_a_long_table_in_pieces(network, path, tmp_path, form, times):
    long_table(times).to_csv(tmp_path / "table.csv", index=False)
    SAVED[form](long_table(times)).to_parquet(path, row_group_size=17)
    expected = contents(cs.read_snapshots(tmp_path / "table.csv", network))
    assert len(expected) == 6 and contents(cs.read_snapshots(path, network)) == expected


@pytest.mark.parametrize("index", [TIMES, pd.RangeIndex(10, 70, 10, name="snapshot")])
def test_a_wide_table_in_pieces(network, path, monkeypatch, index):
    monkeypatch.setattr(parquet, "_BAND", 3)
    long = long_table(index)
    listed = long[long.time == index[0]].drop(columns=["time", "value"])
    listed["name"] = [f"meter 4.{k}" if k else "meter 4" for k in range(len(listed))]
    wide = pd.DataFrame(long.value.to_numpy().reshape(6, -1), index, listed["name"].tolist())
    wide.astype({"meter 4": "category"}).to_parquet(path, row_group_size=5)
    found = cs.read_snapshots(listed, network, readings=path)
    assert contents(found) == contents(cs.read_snapshots(long, network))


@pytest.mark.parametrize(("index", "place"), [(True, "index 40"), (False, "row 40")])
def test_an_error_names_its_row_in_the_whole_file(network, path, index, place):
    frame = long_table()
    frame.loc[40, "kind"] = "volts"
    frame.to_parquet(path, index=None if index else False)
    (error,) = (s.error for s in cs.read_snapshots(path, network) if s.error)
    assert f"table.parquet, {place}: " in str(error)


def test_only_a_stored_index_names_the_buses(network, path):
    state = pd.DataFrame({"vm_pu": [1, 0.9, 0.8], "va_degree": 0.0}, pd.RangeIndex(3, 0, -1))
    state.to_parquet(path)
    np.testing.assert_array_equal(cs.read_state(path, network), [0.8, 0.9, 1])
    state.to_parquet(path, index=False)
    with pytest.raises(cs.InputError, match="no column 'bus'"):
        cs.read_state(path, network)


def test_the_command_reads_and_writes_it(network, path, tmp_path, run):
    cs.write_measurements(path, cs.read_measurements(METERS, network), network)
    long_table().to_parquet(series := tmp_path / "series.parquet")
    for source in path, series:
        for suffix in "csv", "parquet":
            outputs = [tmp_path / f"{name}.{suffix}" for name in ("state", "meters")]
            assert (
                run("estimate", CASE, source, "--out", outputs[0], "--out-meters", outputs[1])[0]
                == 0
            )
        for output in outputs:
            text = pd.read_csv(output.with_suffix(".csv"), float_precision="round_trip")
            stored = pd.read_parquet(output).fillna(np.nan)
            pd.testing.assert_frame_equal(stored, text, check_exact=True)


def test_a_column_gets_the_type_that_holds_all_of_its_cells(path):
    early = {"late": [None] * 9, "number": [1] * 9, "flag": [True] * 9, "long": [2**60 + 1] * 9}
    last = {"late": ["=to"], "number": [0.1], "flag": [None], "long": [0.5]}
    write_series(path, [(1, early), ("peak\ud800", last)])
    assert pq.read_table(path).slice(8).to_pydict() == {
        "time": ["1", "peak?"],
        "late": [None, "=to"],
        "number": [1.0, 0.1],
        "flag": [True, None],
        "long": [str(2**60 + 1), "0.5"],
    }
    write_series(path, [])
    assert pq.read_table(path).to_pydict() == {"time": []}


def test_damage_is_named(network, path):
    write_table(path, {"bus": [1, 2, 3], "vm_pu": [1.0, 0.99, 0.98], "va_degree": [0.0] * 3})
    data, number = path.read_bytes(), np.float64(0.99).tobytes()[:6]
    assert number in data
    for damaged in data[:-20], data.replace(number, bytes(6)):
        path.write_bytes(damaged)
        with pytest.raises(cs.InputError, match="Parquet file is damaged"):
            cs.read_state(path, network)


def test_a_text_may_begin_with_the_mark_of_the_format(network, path):
    path.write_text("PAR1\tsubstation\n" + METERS.read_text())
    assert len(cs.read_measurements(path, network))


def test_without_the_extra_the_message_names_it_before_any_work(path, run, monkeypatch):
    long_table().to_parquet(path)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    for arguments in [path], [METERS, "--out", path]:
        status, out, err = run("estimate", CASE, *arguments)
        assert (status, out) == (2, "") and 'pip install "certsync-psse[parquet]"' in err
