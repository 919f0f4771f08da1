"""`estimate` on a table of several times."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support import DATA

FIELD = DATA / "field"
EXPECTED = json.loads((FIELD / "expected.json").read_text())
SQUARE, TWO_TIMES = FIELD / "square.m", FIELD / "square_two_times.csv"
STATES = {
    "2026-03-01 08:00": EXPECTED["square.csv"],
    "2026-03-01 08:15": EXPECTED["square_two_times.csv at 08:15"],
}
CLEAN = pd.read_csv(FIELD / "square.csv", dtype=str)


def assert_state(table, expected):
    for column in "vm_pu", "va_degree":
        np.testing.assert_allclose(pd.DataFrame(table)[column], expected[column], atol=2e-5)


@pytest.fixture
def series(tmp_path):
    """Write these tables as the times 0, 1, ... of one."""

    def series(*tables):
        path = tmp_path / "series.csv"
        pd.concat(t.assign(time=k) for k, t in enumerate(tables)).to_csv(path, index=False)
        return path

    return series


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_two_times_give_two_estimates_and_one_table_of_each_kind(run, tmp_path, workers):
    files = {f"--out{kind}": tmp_path / f"o{kind}.csv" for kind in ("", "-branches", "-meters")}
    outputs = [word for pair in files.items() for word in pair]
    more = "--json", "--standard-errors", "--workers", workers
    status, out, err = run("estimate", SQUARE, TWO_TIMES, *more, *outputs)
    assert status == 0 and "warning" not in err
    snapshots, states = json.loads(out)["snapshots"], pd.read_csv(files["--out"])
    assert [entry["time"] for entry in snapshots] == list(STATES)
    for entry, (time, expected) in zip(snapshots, STATES.items(), strict=True):
        assert entry["objective"] == pytest.approx(expected["objective"], abs=1e-5)
        assert_state(entry["buses"], expected)
        assert_state(states[states.time == time], expected)

    tables = {option: pd.read_csv(path) for option, path in files.items()}
    alone = run("estimate", SQUARE, FIELD / "square.csv", *more[:2], *outputs)[1]
    assert set(snapshots[0]) == {"time", *json.loads(alone)}
    for option, table in tables.items():
        assert table.columns[0] == "time" and list(table.time.unique()) == list(STATES)
        first = table[table.time == table.time[0]].drop(columns="time")
        pd.testing.assert_frame_equal(first, pd.read_csv(files[option]))


def test_the_summary_has_a_row_per_time(run):
    out = run("estimate", SQUARE, TWO_TIMES)[1]
    assert "2 of 2 certified" in out and "34.980244" in out and "29.723833" in out


@pytest.mark.parametrize(
    ("spoiled", "exit_status", "status", "cause"),
    [
        (CLEAN.assign(value=["oops", *CLEAN.value[1:]]), 2, "failed", f"line {len(CLEAN) + 2}"),
        (CLEAN.assign(value=""), 2, "failed", "off"),
        (CLEAN[CLEAN.kind == "vm"], 3, "unobservable", "determine"),
    ],
)
def test_a_bad_snapshot_does_not_stop_the_rest(
    run, series, tmp_path, spoiled, exit_status, status, cause
):
    table, state = series(CLEAN, spoiled, CLEAN[1:]), tmp_path / "state.csv"
    code, out, err = run("estimate", SQUARE, table, "--json", "--out", state)
    first, bad, last = json.loads(out)["snapshots"]
    assert code == exit_status and "error: at time 1: " in err
    assert bad["status"] == status and cause in bad["reason"] and set(bad) == set(first)
    assert first["status"] == last["status"] == "certified"
    assert list(pd.read_csv(state).time.unique()) == [0, 2]
    assert "1 of 3 without an estimate" in run("estimate", SQUARE, table)[1]


def test_an_uncertified_snapshot_exits_1(run):
    status, out, _ = run("estimate", SQUARE, TWO_TIMES, "--tolerance", "1e-300")
    assert status == 1 and "2 of 2 certified" not in out


def test_a_series_without_any_estimate_leaves_the_old_file(run, series, tmp_path):
    (state := tmp_path / "state.csv").write_text("kept")
    assert run("estimate", SQUARE, series(CLEAN[:2], CLEAN[:3]), "--out", state)[0] == 3
    assert state.read_text() == "kept"


def test_a_long_series_shows_progress_and_lists_only_what_needs_a_look(run, series):
    gross = CLEAN.assign(value=["1.1", *CLEAN.value[1:]])
    status, out, err = run("estimate", SQUARE, series(*[CLEAN] * 49, gross), "--remove-bad-data")
    assert status == 0 and "snapshots: 25/50" in err and "25/50" not in out
    assert "49 snapshots are not listed" in out and "\n49 " in out


def test_zero_injections_are_added_at_every_time_and_stay_out_of_the_meter_table(
    run, series, tmp_path
):
    name, written = "feeder_junction_unmetered.csv", tmp_path / "meters.csv"
    table = pd.read_csv(FIELD / name, dtype=str)
    for meters, count in (FIELD / name, 1), (series(table, table), 2):
        given = "estimate", FIELD / "feeder.m", meters, "--json"
        status, _, err = run(*given)
        assert status == 3 and "--zero-injections" in err
        report = json.loads(run(*given, "--zero-injections", "--out-meters", written)[1])
        assert_state(report.get("snapshots", [report])[-1]["buses"], EXPECTED[name])
        assert len(pd.read_csv(written)) == count * len(table)


def test_each_time_keeps_the_frame_of_its_own_angle_meters(run, series, tmp_path):
    phasors, state = pd.read_csv(FIELD / "square_phasors.csv", dtype=str), tmp_path / "state.csv"
    run("estimate", SQUARE, series(CLEAN, phasors, CLEAN), "--out", state)
    names = "square.csv", "square_phasors.csv", "square.csv"
    for (_, table), name in zip(pd.read_csv(state).groupby("time"), names, strict=True):
        assert_state(table, EXPECTED[name])


def test_a_table_of_one_time_reads_as_a_series_and_as_one_estimate(run, series):
    report = json.loads(run("estimate", SQUARE, series(CLEAN), "--json")[1])
    assert report.pop("snapshots") == [{"time": 0} | report]


@pytest.mark.parametrize(
    "words", ["certify state.csv", "compare", "observability", "estimate --proof proof.json"]
)
def test_what_takes_one_snapshot_refuses_several(run, words):
    command, *rest = words.split()
    status, out, err = run(command, SQUARE, TWO_TIMES, *rest)
    assert (status, out) == (2, "") and "2 times" in err and "certsync estimate" in err


@pytest.mark.parametrize("options", ["--workers 0", "--tolerance -1", "--vm-range 2 1"])
def test_a_wrong_setting_is_one_error_and_not_one_per_snapshot(run, options):
    status, out, err = run("estimate", SQUARE, TWO_TIMES, *options.split())
    assert (status, out) == (2, "") and "at time" not in err
