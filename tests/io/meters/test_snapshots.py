"""Tables with times: never averaged, in order, and each as good as a table of its own."""

import datetime as dt
import json
import warnings
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io.meters.snapshots import read_snapshots
from tests.support import DATA

FIELD = DATA / "field"
SERIES = FIELD / "square_two_times.csv"


@pytest.fixture(scope="module")
def network():
    return cs.load_network(FIELD / "square.m")


def numbers(meters):
    return [a.tolist() for a in (meters.kind, meters.site, meters.value, meters.sigma)]


def frame(**times):
    """One meter, whose reading in per unit is its row's number."""
    count = len(next(iter(times.values())))
    rows = {"kind": "p", "bus": 2, "value": 100.0 * np.arange(count), "sigma": 1}
    return pd.DataFrame(times | rows)


def grouped(source, network):
    return [(s.time, s.measurements.value.tolist()) for s in read_snapshots(source, network)]


def test_the_sample_has_two_snapshots_and_is_never_averaged(network):
    first, second = read_snapshots(SERIES, network)
    assert (first.time, second.time) == ("2026-03-01 08:00", "2026-03-01 08:15")
    assert numbers(first.measurements) == numbers(
        cs.read_measurements(FIELD / "square.csv", network)
    )
    assert second.measurements.origin.place.tolist() == list(range(34, 66))
    with pytest.raises(cs.InputError, match=r"line 34: .* 2 times: use read_snapshots"):
        cs.read_measurements(SERIES, network)


def test_a_table_of_one_time_or_of_none_is_one_snapshot(network):
    assert len(cs.read_measurements(frame(time=["8:00", "08:00:00", ""]), network)) == 3
    assert grouped(frame(time=["", ""]), network) == [(None, [0, 1])]
    with pytest.raises(cs.InputError, match="no bus 9"):
        read_snapshots(frame(note=[""]).assign(bus=9), network)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("10|9|9.0|-1", [[3], [1, 2], [0]]),
        ("0,5|0,25|0,5", [[1], [0, 2]]),
        ("1772352000.000000002|1772352000.000000001", [[1], [0]]),
        ("1772352000000000001|1772352000000000000", [[1], [0]]),
        ("10:00|8:00|08:00:00|1:00 PM|12:30 a.m.|24:00", [[4], [1, 2], [0], [3], [5]]),
        ("08:00:00.04|08:00:00,02|08:00:00.020", [[1, 2], [0]]),
        ("2026-03-02|2026-03-01T24:00|2026/3/1 8:00|20260301T0800", [[2, 3], [0, 1]]),
        ("2026-03-01T08:00Z|2026-03-01 09:00+01:00|2026-03-01 08:30 UTC+1", [[2], [0, 1]]),
        ("2026-10-25 02:15+01:00|2026-10-25 02:30+0200|2026-10-24 23:00-01", [[2], [1], [0]]),
        ("1 Apr 2026 08:00|March 2, 2026 8:00 AM|02-Mar-26 08:00", [[1, 2], [0]]),
        ("01/02/2024|13/01/2024|2024-02-01", [[1], [0, 2]]),  # the 13 shows the day
        ("02/01/2024|01/13/2024|01/02/2024", [[2], [1], [0]]),
        ("02/01/2024|01/02/2024|2/1/2024", [[0, 2], [1]]),  # either could be first
        ("01/02/2024|02/01/2024", [[0], [1]]),
        ("01/02/2024|2024-01-02", [[0], [1]]),
        ("01/02/2024 09:00|01/02/2024 08:00", [[1], [0]]),  # whichever day that is
        ("2026-03-01 09:00|2026-03-01 08:00Z|2026-03-01 08:00", [[0], [1], [2]]),
        ("08:00:00.000000002|08:00:00.000000001", [[1], [0]]),
        ("20260301T080000.0000002|20260301T080000.0000001", [[0], [1]]),
        ("11:45-12:00|23:45-00:00|11:45-12:00", [[0, 2], [1]]),
        ("23:45-00:00|11:45-12:00|12:00-12:15", [[1], [2], [0]]),  # no zone is -12:15
        ("2026-03-01 11:00-12:00|2026-03-01 23:00-00:00", [[0], [1]]),
        ("2026-03-01T11-12|2026-03-01T23-00|20260301T1100-1200", [[0], [1], [2]]),
        ("2026-03-01 09:00-05:00|2026-03-01 08:00-05:00", [[1], [0]]),  # zones or intervals
        ("2026-03-01 03:00-05:00|2026-03-01 08:00Z", [[0, 1]]),  # the Z shows a zone
        ("2026-11-01 01:15:00-05:00|2026-11-01 01:30:00-04:00|20261101T053000Z", [[1, 2], [0]]),
        ("08:00-2|09:00-1|08:00:00-2|09:00:00-1|08:00+1|09:00+2", [[k] for k in range(6)]),
        ("2026-10-25 25:00|2026-10-26 01:00", [[0], [1]]),
        ("20260301A01|20260301B01|2026-W10|2026-03-02", [[0], [1], [2], [3]]),
        ("none|line 7|NA|none", [[0, 3], [1], [2]]),
        ("\u00e9t\u00e9|Et\u00e9|e\u0301te\u0301", [[0, 2], [1]]),
        ("peak|night|peak|1_10|11_0", [[0, 2], [1], [3], [4]]),
    ],
)
def test_times_as_people_write_them(network, times, expected):
    times = times.split("|")
    found = grouped(frame(time=times), network)
    assert [rows for _, rows in found] == expected
    assert [str(time) for time, _ in found] == [times[rows[0]] for rows in expected]


@pytest.mark.parametrize(
    ("times", "first"),
    [
        ([dt.datetime(2026, 3, 1, 10), dt.datetime(2026, 3, 1, 9)], "2026-03-01 09:00:00"),
        ([dt.time(10), dt.time(9)], "09:00:00"),
        ([10, 9], 9),
        ([0.5, 0.25], 0.25),
    ],
)
def test_times_in_workbooks_and_data_frames(tmp_path, network, times, first):
    table = frame(Timestamp=times)
    table.to_excel(tmp_path / "m.xlsx", engine="openpyxl")
    indexed = table.set_index("Timestamp")
    for source in (tmp_path / "m.xlsx", table, indexed, table.set_index("Timestamp", append=True)):
        assert grouped(source, network)[0] == (first, [1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2026-10-25 02:30", periods=2, freq="-45min", tz="+01:00"),
        pd.to_timedelta(["26h", "3h"]),
        pd.PeriodIndex(["2026-03-02", "2026-03-01"], freq="D"),
    ],
)
def test_a_nameless_index_of_times_is_not_averaged_away(network, index):
    table = frame(note=["", ""]).set_index(index)
    assert [rows for _, rows in grouped(table, network)] == [[1], [0]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "times"),
    [("intervals.csv", ["11:45-12:00", "23:45-00:00"]), ("hash_label.csv", ["base", "#peak"])],
)
def test_labels_that_look_like_an_instant_or_a_comment(run, name, times):
    status, out, err = run("estimate", FIELD / "square.m", FIELD / name, "--json")
    snapshots = json.loads(out)["snapshots"]
    assert (status, err, [snapshot["time"] for snapshot in snapshots]) == (0, "", times)
    assert [s["objective"] for s in snapshots] == pytest.approx([34.98, 29.72], abs=0.005)


@pytest.mark.parametrize("minutes", [5, 15, 30, 60, 120])
@pytest.mark.parametrize("form", ["%H:%M", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M"])
def test_no_two_intervals_of_a_day_are_one(network, minutes, form):
    edges = pd.date_range("2026-03-01", "2026-03-02", freq=f"{minutes}min")
    times = [f"{start:{form}}-{end:%H:%M}" for start, end in pairwise(edges)]
    for part in times, times[: len(times) // 2] + times[-1:]:
        assert [time for time, _ in grouped(frame(time=part), network)] == part


@pytest.mark.filterwarnings("ignore:.*no meter is read twice")
@pytest.mark.parametrize("times", [["1.1", "1.2", "1.10"], ["1E1", "10"], ["010", "0010"]])
def test_spellings_of_a_number_are_one_time_unless_they_read_the_same_meter(network, times):
    table = frame(time=times)
    with pytest.warns(cs.CertsyncWarning, match=f"'{times[0]}' and '{times[-1]}' are one number"):
        assert [str(time) for time, _ in grouped(table, network)] == times
    assert grouped(table.assign(bus=range(1, len(times) + 1)), network)[0][1] == [0, len(times) - 1]


@pytest.mark.parametrize("convert", [int, Decimal])
def test_long_numbers_in_a_data_frame_keep_their_digits(network, convert):
    times = pd.Series([convert(10**20 + 1), convert(10**20)], dtype=object)
    assert grouped(frame(time=times), network) == [(10**20, [1]), (10**20 + 1, [0])]


def test_a_date_and_a_clock_in_two_columns_make_one_time(network):
    table = frame(date=["2026-03-02", "2026-03-01", "2026-03-01"], time=["8:00", "9:00", "8:00"])
    assert grouped(table, network) == [
        ("2026-03-01 8:00", [2]),
        ("2026-03-01 9:00", [1]),
        ("2026-03-02 8:00", [0]),
    ]


@pytest.mark.parametrize("name", ["Date", "datetime", "time_step", "Time (UTC)", "Date/Time"])
def test_other_names_for_a_time_count_where_a_meter_repeats(network, name):
    table = frame(**{name: ["2026-03-02", "2026-03-01"]})
    assert len(read_snapshots(table, network)) == 2
    assert len(cs.read_measurements(table.assign(bus=[2, 3]), network)) == 2


def test_two_time_columns_must_agree(network):
    table = frame(snapshot=[1, 2, 1], time=["9:00", "8:00", "9:00"])
    assert grouped(table, network) == [("8:00", [1]), ("9:00", [0, 2])]
    with pytest.raises(cs.InputError, match="'time' and 'snapshot' divide the rows"):
        read_snapshots(table.assign(time=["9:00", "8:00", "9:01"]), network)


def scans(**labels):
    """The sample's meters, once for each label."""
    table = pd.read_csv(FIELD / "square.csv")
    parts = [table.assign(**row) for row in pd.DataFrame(labels).to_dict("records")]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("labels", "advice"),
    [
        ({"time": ["01:30", "02:30", "02:30"]}, "index 32, nearly .* clocks were set back"),
        ({"time": ["", "1"]}, "its own value"),
        ({"Zeit": ["8:00", "8:15"]}, "named 'time'. Not read: 'zeit'"),
        ({"date": ["2026-03-01"] * 2, "hour": [8, 9]}, "Not read: 'hour'"),
    ],
)
def test_snapshots_that_hide_are_not_averaged_in_silence(network, labels, advice):
    with pytest.warns(cs.CertsyncWarning, match=advice) as caught:
        read_snapshots(scans(**labels), network)
    assert len(caught) == 1 and "averaged into one state" in str(caught[0].message)


def test_nor_are_those_that_only_a_heading_an_index_or_an_untitled_column_tells_apart(
    tmp_path, network
):
    table, text = pd.read_csv(FIELD / "square.csv"), (FIELD / "square.csv").read_text()
    sources = [pd.concat({"base": table, "peak": table}), pd.concat([table, table])]
    for k, between in enumerate(["# peak\n", "\n", text.partition("\n")[0] + "\n"]):
        sources.append(tmp_path / f"{k}.csv")
        sources[-1].write_text(text + between + text.partition("\n")[2])
    sources.append(tmp_path / "untitled.xlsx")
    scans(**{"": ["base", "peak"]}).to_excel(sources[-1], index=False, engine="openpyxl")
    for source in sources:
        with pytest.warns(cs.CertsyncWarning, match="averaged into one state"):
            cs.read_measurements(source, network)


def test_repeats_raise_no_doubt_if_they_are_few_or_nothing_could_tell_them_apart(network):
    table = scans(source=["scada", "pmu"])
    with pytest.warns(cs.CertsyncWarning, match="Not read: 'source'"):
        cs.read_measurements(table, network)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(cs.read_measurements(table.head(48), network)) == 48
        assert len(cs.read_measurements(table.drop(columns="source"), network)) == 64


def test_stamps_of_single_readings_are_pointed_out(network):
    table = pd.read_csv(FIELD / "square.csv").assign(timestamp=np.arange(32) % 3)
    with pytest.warns(cs.CertsyncWarning, match="3 times, but no meter is read twice"):
        assert len(read_snapshots(table, network)) == 3


@pytest.mark.parametrize(("zone", "suffix"), [(None, ""), ("UTC", "+00:00")])
def test_the_dates_in_a_pandapower_file_stay_dates(tmp_path, zone, suffix):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    for _ in range(2):
        pp.create_measurement(net, "v", "bus", 1, 0.01, 0)
    net.measurement["time"] = pd.date_range("2026-03-01 08:00", periods=2, freq="h", tz=zone)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    times = [snapshot.time for snapshot in read_snapshots(path, cs.load_network(path))]
    assert times == [f"2026-03-01 0{hour}:00:00{suffix}" for hour in (8, 9)]


def test_a_row_of_no_snapshot_is_refused(network):
    with pytest.raises(cs.InputError, match="index 1: the row gives no time"):
        read_snapshots(frame(time=[1, None, 2]), network)


def test_a_bad_row_spoils_only_its_snapshot_and_warnings_are_gathered(tmp_path, network):
    rows = ["1,p,2,,1", "1,p,3,5,1", "2,p,9,5,1", "3,p,2,x,1", "4,p,2,,1", "4,p,3,6,1", "5,p,2,,1"]
    (tmp_path / "m.csv").write_text("\n".join(["time,kind,bus,value,sigma", *rows]))
    with pytest.warns(cs.CertsyncWarning, match=r"\(line 2, 6\): switched off") as caught:
        snapshots = read_snapshots(tmp_path / "m.csv", network)
    assert len(caught) == 1
    assert [s.measurements and s.measurements.value[0] for s in snapshots] == [
        *(0.05, None, None, 0.06, None)
    ]
    assert [s.error.line for s in snapshots[1:3]] == [4, 5]
    assert "switched off" in snapshots[4].error.cause


def test_shuffled_rows_give_the_same_meters_in_the_same_order(network):
    table = pd.read_csv(SERIES)
    shuffled = table.sample(frac=1, random_state=0)
    first, second = (s.measurements for s in read_snapshots(shuffled, network))
    assert numbers(first)[:2] == numbers(second)[:2]
    alone = cs.read_measurements(table[32:], network)
    assert numbers(second.select(np.argsort(second.origin.place))) == numbers(alone)


def test_a_state_table_of_several_times_is_refused(network):
    table = pd.DataFrame({"time": 1, "bus": [1, 2, 3, 4], "vm_pu": 1.0, "va_degree": 0.0})
    assert cs.read_state(table, network).tolist() == [1] * 4
    for several in (table.assign(time=[1, 1, 2, 2]), pd.concat([table, table.assign(time=2)])):
        with pytest.raises(cs.InputError, match="2 times: a state is the rows of one time"):
            cs.read_state(several, network)
