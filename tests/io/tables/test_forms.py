"""Forms that spreadsheets give a table: times once per block, totals, degree signs, Strict XML."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import certsync as cs
from certsync.io.tables import reading
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("error")

TITLES = "kind,bus,value,sigma"
METERS = ["vm,1,1.01,0.004", "p,2,-50,1", "p,3,-80,1"]


@pytest.fixture(scope="module")
def network():
    return cs.load_network(DATA / "three_bus.m")


@pytest.fixture(params=["text", "pieces", "workbook", "frame"])
def saved(request, tmp_path, monkeypatch):
    """Some lines of CSV, in each kind of source."""

    def saved(*lines):
        text = "\n".join(lines) + "\n"
        if request.param == "frame":
            return pd.read_csv(io.StringIO(text))
        if request.param == "workbook":
            return book(tmp_path, [[cell or None for cell in line.split(",")] for line in lines])
        if request.param == "pieces":
            monkeypatch.setattr(reading, "_LARGE_BYTES", 0)
            monkeypatch.setattr(reading, "_PIECE_ROWS", 1)
            monkeypatch.setattr("certsync.io.text._CHUNK_BYTES", 47)
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return path

    return saved


def book(folder, rows, **options):
    made = openpyxl.Workbook(**options)
    for row in rows:
        made.active.append(row)
    made.save(path := folder / "table.xlsx")
    return path


def blocks(heads, rest=""):
    """The meters once for each head, which stands in the first row only. Bus 2 tells them apart."""
    return [
        f"{rest if k else head},{meter.replace('-50', f'-5{number}')}"
        for number, head in enumerate(heads)
        for k, meter in enumerate(METERS)
    ]


def summary(snapshots):
    return [(s.time, len(s.measurements), round(100 * s.measurements.value[1])) for s in snapshots]


def test_a_time_holds_until_the_next(network, saved):
    table = saved(f"time,{TITLES}", *blocks(["08:15", "08:00", "08:30", "08:45"]))
    assert summary(cs.read_snapshots(table, network)) == [
        ("08:00", 3, -51),
        ("08:15", 3, -50),
        ("08:30", 3, -52),
        ("08:45", 3, -53),
    ]
    with pytest.raises(cs.InputError, match="has 4 times"):
        cs.read_measurements(table, network)


@pytest.mark.parametrize("second", ["2026-03-01", ""])
def test_a_date_holds_too(network, saved, second):
    heads = ["2026-03-01,00:00", f"{second},12:00", "2026-03-02,00:00"]
    table = saved(f"date,time,{TITLES}", *blocks(heads, rest=","))
    assert summary(cs.read_snapshots(table, network)) == [
        ("2026-03-01 00:00", 3, -50),
        ("2026-03-01 12:00", 3, -51),
        ("2026-03-02 00:00", 3, -52),
    ]


@pytest.mark.parametrize(
    "times",
    ["1,1,1,,2,2", "1,2,1,,1,2", "1,,2,,1,", ",1,,,2,", "1,2,3,,,"],
    ids=["a slip", "sorted by meter", "a time again", "centred", "empty ones sorted last"],
)
def test_an_empty_time_is_not_guessed_in_any_other_form(network, saved, times):
    rows = map(",".join, zip(times.split(","), METERS * 2, strict=True))
    with pytest.raises(cs.InputError, match="the row gives no time"):
        cs.read_snapshots(saved(f"time,{TITLES}", *rows), network)


@pytest.mark.parametrize(
    "total", [",Total,,,-260,", ",,TOTAL:,,-260,4", "Grand Total,,,,-260,", ",2 Total,,,-130,"]
)
def test_a_total_is_skipped_with_a_warning(network, saved, total):
    rows = [f"A,{time},{meter}" for time in ("min", "max") for meter in METERS]
    with pytest.warns(cs.CertsyncWarning, match=r"skipped 1 row \((line 8|index 6)\): it sums up"):
        snapshots = cs.read_snapshots(saved(f"area,time,{TITLES}", *rows, total), network)
    assert summary(snapshots) == [("min", 3, -50), ("max", 3, -50)]


def test_a_meter_that_lacks_its_kind_is_no_total(network, saved):
    with pytest.raises(cs.InputError, match="gives no kind"):
        cs.read_measurements(saved(f"{TITLES},side", *METERS, ",2,-20,1,total"), network)


def test_a_state_with_degree_signs_and_an_average(network, saved):
    rows = ["bus,vm_pu,va_degree", "1,1,0°", "2,1,90 °", "3,1,-90º"]
    with pytest.warns(cs.CertsyncWarning, match="it sums up"):
        state = cs.read_state(saved(*rows, "Average,1,0"), network)
    np.testing.assert_allclose(state, [1, 1j, -1j])
    with pytest.raises(cs.InputError, match="vm_pu '1°' has a degree sign"):
        cs.read_state(saved(*rows[:3], "3,1°,1"), network)


def test_a_degree_sign_is_read_on_angles_in_degrees_alone(network, saved):
    titles = f"{TITLES},unit"
    meters = cs.read_measurements(saved(titles, "va,1,12.02°,0.05°,", "va,2,-9°,1,deg"), network)
    np.testing.assert_allclose(np.degrees([meters.value, meters.sigma]), [[12.02, -9], [0.05, 1]])
    for row in "p,2,12.02°,1,", "va,2,0.2°,1,rad", "vm,2,1,0.1°,":
        with pytest.raises(cs.InputError, match=r"(line 3|index 1): .* is not an angle in degrees"):
            cs.read_measurements(saved(titles, "va,1,1°,1,", row), network)


def listed(*kinds):
    return pd.DataFrame({"name": ["a", "b"], "kind": kinds, "bus": [1, 2], "sigma": "0.1"})


def test_a_wide_table_with_degree_signs_and_a_total(network, saved):
    table = saved("time,a,b", "08:00,5,12.02°", "08:15,6,-9°", "Total,11,")
    with pytest.warns(cs.CertsyncWarning, match="sums up"):
        snapshots = cs.read_snapshots(listed("p", "va"), network, readings=table)
    angles = np.degrees([snapshot.measurements.value[1] for snapshot in snapshots])
    np.testing.assert_allclose(angles, [12.02, -9])
    with pytest.raises(cs.InputError, match="'b' is said to be in °, but the list has it in MW"):
        cs.read_snapshots(listed("va", "p"), network, readings=saved("time,a,b", "1,5,12°"))


def test_a_row_beside_the_table_is_not_skipped_in_silence(network, tmp_path):
    rows = [line.split(",") for line in (TITLES, *METERS)]
    rows[1].append("checked")
    path = book(tmp_path, [*rows, [], [None] * 4 + [" "], [None] * 5 + ["q", 2, -20, 1]])
    with pytest.warns(cs.CertsyncWarning, match=r"1 row \(line 7\): its cells all lie right of"):
        assert len(cs.read_measurements(path, network)) == 3


def test_a_strict_open_xml_workbook(network, tmp_path):
    times = [datetime.datetime(2026, 3, 1, 8, minute) for minute in (0, 15)]
    rows = [[time, *meter.split(",")] for time in times for meter in METERS]
    path = book(tmp_path, [f"time,{TITLES}".split(","), *rows], iso_dates=True)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    usual = r"schemas.openxmlformats.org/(spreadsheetml|drawingml|officeDocument)/2006/"
    assert "T08:15:00<" in parts["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            part = part.replace("T08:15:00<", "T08:14:59.99999979045242400<")
            part = part.replace("<workbook ", '<workbook conformance="strict" ')
            archive.writestr(name, re.sub(usual, r"purl.oclc.org/ooxml/\1/", part))
    assert summary(cs.read_snapshots(path, network)) == [(str(time), 3, -50) for time in times]
