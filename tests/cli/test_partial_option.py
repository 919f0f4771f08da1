"""`--partial`, from the refusal to the proof."""

import json

import pandas as pd

from tests.support import DATA

DARK = DATA / "three_bus.m", DATA / "three_bus_unobservable.csv"


def test_every_output_leaves_out_the_dark_bus(run, tmp_path):
    status, _, err = run("estimate", *DARK)
    assert status == 3 and "--partial" in err
    files = {name: tmp_path / f"{name}.csv" for name in ("out", "out-branches", "out-meters")}
    files |= {"proof": tmp_path / "proof.json", "plot": tmp_path / "plot.svg"}
    options = [word for name, path in files.items() for word in (f"--{name}", path)]
    status, out, err = run("estimate", *DARK, "--partial", "--json", "--standard-errors", *options)
    record = json.loads(out)
    assert (status, record["unobservable_buses"], record["warning_codes"]) == (0, [3], ["partial"])
    assert list(record["buses"][2].values()) == [3, None, None, None, None]
    assert None not in record["buses"][1].values() and "bus 3" in err
    assert pd.read_csv(files["out-branches"]).p_from_mw.isna().tolist() == [False, True, True]
    assert files["plot"].exists()

    status, out, _ = run("check", *DARK, files["proof"], "--json")
    assert status == 0 and json.loads(out)["buses"][2]["vm_pu"] is None
    assert run("certify", *DARK, files["out"])[0] == 2
    status, out, _ = run("certify", *DARK, files["out"], "--partial")
    assert status == 0 and "bus 3, which the meters do not determine" in out
    assert run("estimate", *DARK, "--partial", "--start", files["out"])[0] == 0


def test_each_snapshot_has_its_own_dark_buses(run, tmp_path):
    tables = [pd.read_csv(path, comment="#") for path in (DATA / "three_bus.csv", DARK[1])]
    series, state = tmp_path / "series.csv", tmp_path / "state.csv"
    pd.concat([table.assign(time=k) for k, table in enumerate(tables)]).to_csv(series, index=False)
    for options, expected in ((), 3), (("--partial",), 0):
        status, out, _ = run("estimate", DARK[0], series, "--json", "--out", state, *options)
        assert status == expected
        assert [one["unobservable_buses"] for one in json.loads(out)["snapshots"]] == [[], [3]]
    assert pd.read_csv(state).vm_pu.isna().tolist() == [False] * 5 + [True]
    assert "1 of 2 leave out unobservable buses" in run("estimate", DARK[0], series, "--partial")[1]
