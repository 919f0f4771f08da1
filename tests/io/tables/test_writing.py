"""Labels come back as they were typed, text stays text, and a full disk gives one message."""

import csv
import gc
import sys
import tempfile

import openpyxl
import pytest

import certsync as cs
from certsync.io.tables import workbook
from certsync.io.tables.writing import write_series, write_table
from tests.support import DATA

HARMLESS = ["-0.50", "-15min", "+1h 30", "-00:15", "+1e-3", "-,7", "-1 days +23:45:00", "-"]
FORMULAS = ["=1", "@A1", "-A1", "-1+1", "-1 +A1", "+1*2", "-2+cmd|' /C x'!A0", "-SUM(1)", "\t=1"]
AWKWARD = [1772352000000000001, "a\uffffb", "\ufffe", "\x1b[31mred", "_x001B_", "007", "paź"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_times_come_back_as_they_were_typed(tmp_path, suffix):
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    labels, path = HARMLESS[:-1] + AWKWARD, tmp_path / f"table{suffix}"
    meter = {"kind": ["vm"], "bus": [1], "value": [1.0], "sigma": [0.1]}
    write_series(path, [(label, meter) for label in labels])
    snapshots = cs.read_snapshots(path, cs.load_network(DATA / "three_bus.m"))
    assert [snapshot.time for snapshot in snapshots] == labels


def test_only_what_could_run_gets_an_apostrophe(tmp_path):
    write_table(path := tmp_path / "table.csv", {"label": [*HARMLESS, *FORMULAS, "a\r=1"]})
    with open(path, newline="", encoding="utf-8") as file:
        _, *cells = (cell for (cell,) in csv.reader(file))
    assert cells == [*HARMLESS, *(f"'{text}" for text in FORMULAS), "a\n=1"]


def test_a_workbook_holds_text_and_long_integers_as_text(tmp_path):
    labels = [*HARMLESS, *FORMULAS, "#N/A", 10**15 + 1]
    write_table(path := tmp_path / "table.xlsx", {"label": [*labels, "\ud800"]})
    cells = openpyxl.load_workbook(path).active["A"][1:]
    assert [(c.value, c.data_type) for c in cells] == [(str(x), "s") for x in [*labels, "?"]]


def test_a_table_too_long_for_a_sheet_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_SHEET_ROWS", 3)
    write_table(tmp_path / "fits.xlsx", {"a": [1, 2]})
    with pytest.raises(cs.InputError, match="more rows than a sheet holds"):
        write_table(tmp_path / "long.xlsx", {"a": [1, 2, 3]})


@pytest.mark.parametrize(("rows", "room"), [(3, 100), (3, 3000), (2000, 3000)])
@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_a_full_disk_gives_one_error_and_leaves_nothing(tmp_path, monkeypatch, suffix, rows, room):
    resource = pytest.importorskip("resource")
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    columns = {f"column {k}": [row / 7 for row in range(rows)] for k in range(9)}
    write_table(path := tmp_path / f"table{suffix}", columns)
    old, unraisable = path.read_bytes(), []
    monkeypatch.setattr(sys, "unraisablehook", unraisable.append)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(cs.InputError, match="cannot write the file"):
            write_table(path, columns)
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not unraisable and list(tmp_path.iterdir()) == [path] and path.read_bytes() == old
