"""A wide table gives the snapshots of the long table with the same readings."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io import text as text_module
from certsync.io.meters import readings
from certsync.io.meters.reader import MeterReader
from certsync.io.tables import pieces, reading, shelf
from certsync.io.tables import wide as wide_module
from tests.series.historian import LIST, NETWORK, assert_same, long, wide
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*switched off")

WIDE = wide(5, gaps=0.05)
TEXT = WIDE.to_csv(index=False)
HEAD, *ROWS = TEXT.splitlines()
UNITS = "," + ",".join(LIST.kind.map({"vm": "p.u.", "p": "MW", "q": "MVAr"}))
with warnings.catch_warnings(action="ignore"):
    EXPECTED = cs.read_snapshots(long(WIDE), NETWORK)


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_cell(cell):
    """The table with this cell on line 3, under M0."""
    time, _, rest = ROWS[1].split(",", 2)
    return lines(HEAD, ROWS[0], f"{time},{cell},{rest}", *ROWS[2:])


@pytest.fixture
def read(tmp_path):
    def read(content, listed=LIST, **options):
        path = tmp_path / "readings.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        listed.to_csv(tmp_path / "list.csv", index=False)
        return cs.read_snapshots(tmp_path / "list.csv", NETWORK, readings=path, **options)

    return read


@pytest.fixture(params=["whole", "in pieces"])
def any_size(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(reading, "_LARGE_BYTES", 0)
        monkeypatch.setattr(reading, "_PIECE_ROWS", 20)
        monkeypatch.setattr(text_module, "_CHUNK_BYTES", 101)
        monkeypatch.setattr(wide_module, "_BATCH_CELLS", 40)
        monkeypatch.setattr(pieces, "_BIN_ROWS", 70)
        monkeypatch.setattr(shelf, "_IN_MEMORY", 100)


FORMS = {
    "clean": TEXT,
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "Windows": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a code page, and old line ends": f"Zähler\n{TEXT}".replace("\n", "\r").encode("cp1252"),
    "quoted": WIDE.to_csv(index=False, quoting=1),
    "a title": lines("Export,from the historian", "Time,2026-03-14", "", HEAD, *ROWS),
    "newest first": lines(HEAD, *reversed(ROWS)),
    "columns in another order": WIDE[WIDE.columns[::-1]].to_csv(index=False),
    "another case, and padding": lines(HEAD.swapcase().replace(",", " , "), *ROWS),
    "a row of units": lines(HEAD, UNITS, *ROWS),
    "units in the titles": lines(HEAD.replace("M4,", "M4 [MW],"), *ROWS),
    "two exports": lines(HEAD, *ROWS[:2], "", "# second day", HEAD, *ROWS[2:]),
    "a saved index of times": TEXT.removeprefix("time"),
    "times under another title": TEXT.replace("time", "Zeit"),
    "date and time": "date," + TEXT.replace(" ", ","),
    "null": WIDE.to_csv(index=False, na_rep="null"),
}


@pytest.mark.filterwarnings("error:^(?!.*switched off):certsync.CertsyncWarning")
@pytest.mark.parametrize("form", FORMS)
def test_forms_that_are_read_alike(read, any_size, form):
    assert_same(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (WIDE.to_csv(index=False, na_rep="I/O Timeout"), "line 3, 5, 6: .*I/O Timeout.*bad qual"),
        (lines(HEAD, *ROWS, "Total" + ROWS[0][16:]), "line 7: the row sums up"),
        (lines(HEAD, *ROWS, "Printed on Monday"), "line 7: the row has text"),
        (lines(HEAD, *ROWS, ROWS[-1]), "line 7: the row repeats"),
        (lines(HEAD, "# " + ROWS[0], *ROWS), "line 2: the row begins with #"),
        (WIDE.assign(wind=3).to_csv(index=False), "not read: 'wind'"),
    ],
)
def test_what_is_left_out_is_named(read, content, warning):
    with pytest.warns(cs.CertsyncWarning, match=warning):
        assert_same(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (TEXT.replace("M4,", "M4x,"), 1, "no column for 'M4'.*no name for 'M4x'"),
        (TEXT.replace("M4,", "M5,"), 1, "two columns 'M5'"),
        (TEXT.replace("M4,", "M4 (kW),"), 1, "'M4' is said to be in kW.*line 6"),
        (lines(HEAD, UNITS.replace("MW", "kW"), *ROWS), 2, "'M4' is said to be in kW"),
        (WIDE.drop(columns="time").to_csv(index=False), 1, "no column 'time'"),
        (WIDE.assign(time=0.5).to_csv(index=False).replace("time", "wind"), 1, "no column 'time'"),
        (with_cell("1,02"), 3, "34 cells"),
        (lines(HEAD, ROWS[0], ROWS[1][16:]), 3, "no time"),
        (TEXT + WIDE[WIDE.columns[::-1]].to_csv(index=False), 7, "other columns"),
        (lines(HEAD), None, "no readings"),
        (TEXT.replace("M", "N"), None, "no header with the names"),
    ],
)
def test_what_is_refused(read, content, line, cause):
    with warnings.catch_warnings(action="ignore"), pytest.raises(cs.InputError, match=cause) as e:
        read(content)
    assert e.value.source.endswith("readings.csv") and e.value.line == line


def test_a_table_in_the_wrong_place_is_told_where_it_goes():
    for alone in WIDE, LIST:
        with pytest.raises(cs.InputError, match="a column per meter, give that as --readings"):
            cs.read_snapshots(alone, NETWORK)
    with pytest.raises(cs.InputError, match="the meters are a list of that table's columns"):
        cs.read_snapshots(WIDE, NETWORK, readings=LIST)
    with pytest.raises(cs.InputError, match="no column 'sigma'") as refusal:
        cs.read_snapshots(long(WIDE).drop(columns="sigma"), NETWORK)
    assert "--readings" not in refusal.value.cause


@pytest.mark.parametrize(("cell", "cause"), [("1.0x", "not a number"), ("-1", "not a positive")])
def test_a_bad_cell_spoils_only_its_snapshot(read, any_size, cell, cause):
    snapshots = read(with_cell(cell))
    error = snapshots.pop(1).error
    assert error.line == 3 and re.search(f"column '?M0.*{cause}", error.cause)
    assert_same(snapshots, EXPECTED[:1] + EXPECTED[2:])


def test_a_cell_that_is_no_number_is_a_gap_on_request(read):
    with pytest.warns(cs.CertsyncWarning, match="line 3: .*no number"):
        assert_same(read(with_cell("?"), skip_unusable=True), read(with_cell("")))


def test_a_row_that_is_cut_short_is_not_read_unless_on_request(read):
    cut = TEXT.rsplit(",", 2)[0]
    *whole, last = read(cut)
    assert_same(whole, EXPECTED[:-1])
    assert last.error.line == 6 and "31 cells, the header 33" in last.error.cause
    with pytest.warns(cs.CertsyncWarning, match="line 6: .*too few cells"):
        assert_same(read(cut, skip_unusable=True), read(cut + ",,"))


def test_an_hour_that_comes_twice_is_not_averaged(read):
    times = ["2026-10-25 02:00", "2026-10-25 02:30"] * 2 + ["2026-10-25 03:00"]
    with pytest.warns(cs.CertsyncWarning, match="line 4, 5: .*clocks"):
        snapshots = read(WIDE.assign(time=times).to_csv(index=False))
    assert [snapshot.time for snapshot in snapshots] == times
    assert_same(snapshots, EXPECTED, times=False)


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("name", "M0", "also at line 2"),
        ("name", "", "no name"),
        ("bus", 9, "no bus 9"),
        ("sigma", np.nan, "no sigma"),
        ("value", 1.0, "gives no values"),
    ],
)
def test_a_fault_of_the_list_is_one_error_at_its_own_line(read, column, cell, cause):
    listed = LIST.copy()
    listed.loc[2, column] = cell
    with pytest.raises(cs.InputError, match=f"list.csv, line 4: .*{cause}"):
        read(TEXT, listed)


def test_frames_and_a_workbook_that_holds_both_tables(tmp_path):
    dated = WIDE.assign(time=pd.to_datetime(WIDE.time))
    with pd.ExcelWriter(path := tmp_path / "both.xlsx") as book:
        LIST.to_excel(book, sheet_name="list", index=False)
        dated.to_excel(book, sheet_name="readings", index=False)
    mixed = WIDE.assign(M3=WIDE.M3.astype(str), M4=WIDE.M4.astype("Float64"))
    for listed, table in (path, path), (LIST, dated.set_index("time")), (LIST, mixed):
        snapshots = list(cs.stream_snapshots(listed, NETWORK, readings=table))
        assert_same(snapshots, EXPECTED, times=False)
        assert [pd.Timestamp(snapshot.time) for snapshot in snapshots] == list(dated.time)


def test_more_columns_than_a_meter_table_may_have(read):
    listed = pd.concat([LIST] * 40, ignore_index=True).assign(name=range(40 * len(LIST)))
    values = np.tile(wide(1).iloc[0, 1:], (2, 40))
    snapshots = read(pd.DataFrame(values).to_csv(), listed)
    assert [len(snapshot.measurements) for snapshot in snapshots] == [1280] * 2


@pytest.mark.parametrize("order", ["by time", "by meter", "shuffled"])
def test_a_long_table_in_any_order(tmp_path, any_size, order):
    table = long(WIDE)
    if order == "by meter":
        table = table.iloc[np.argsort(table.index % len(LIST), kind="stable")]
    elif order == "shuffled":
        table = table.sample(frac=1, random_state=0)
    table.loc[table.index[::7], "time"] += ":00"  # another spelling of the same times
    table.to_csv(path := tmp_path / "long.csv", index=False)
    snapshots = cs.read_snapshots(path, NETWORK)
    assert_same(snapshots, cs.read_snapshots(table, NETWORK))
    assert [snapshot.time[:16] for snapshot in snapshots] == list(WIDE.time)
    read_from = table.iloc[snapshots[3].measurements.origin.place - 2]
    assert set(read_from.time.str[:16]) == {WIDE.time[3]}


def test_the_shortcut_for_plain_lists_agrees_with_the_reader(monkeypatch):
    table = pd.read_csv(DATA / "field/square_phasors.csv")
    listed = table.drop(columns="value").assign(name=[f"M{k}" for k in range(len(table))])
    rng, shape = np.random.default_rng(0), (200, len(table))
    odd = rng.choice([np.nan, np.nan, 0, -1, 1e-3, 1.7, 400, 1e40], shape)
    values = np.where(rng.random(shape) < 1.5 / len(table), odd, table.value)
    frame = pd.DataFrame(values, columns=list(listed.name)).assign(time=range(len(values)))
    careful, read = [], MeterReader.read
    monkeypatch.setattr(MeterReader, "read", lambda *given: careful.append(1) or read(*given))
    results = []
    for shortcut in readings.plain_list, lambda *_, **__: None:
        monkeypatch.setattr(readings, "plain_list", shortcut)
        with warnings.catch_warnings(record=True, action="always") as caught:
            snapshots = cs.read_snapshots(listed, NETWORK, readings=frame)
        columns = [
            (m.site, m.value, m.sigma, m.origin.place) for s in snapshots if (m := s.measurements)
        ]
        errors = [str(snapshot.error) for snapshot in snapshots]
        results.append((columns, errors, sorted(str(each.message) for each in caught)))
    np.testing.assert_equal(*results)
    assert 220 < len(careful) < 350
