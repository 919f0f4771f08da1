"""`--out-branches` and `--out-meters`, and field inputs read through the command."""

import json

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from tests.support import DATA, load

FIELD = DATA / "field"
SQUARE = FIELD / "square.m", FIELD / "square.csv"


def test_the_meter_table_adds_up_to_the_objective_and_agrees_with_the_flows(run, tmp_path):
    files = tmp_path / "meters.csv", tmp_path / "branches.csv"
    out = run("estimate", *SQUARE, "--json", "--out-meters", files[0], "--out-branches", files[1])[
        1
    ]
    meters, branches = pd.read_csv(files[0]), pd.read_csv(files[1], index_col="branch")
    misfit = (meters.value - meters.estimate) / meters.sigma
    assert (misfit**2).sum() == pytest.approx(json.loads(out)["objective"])
    assert (meters.normalized_residual.abs() >= misfit.abs()).all()
    flows = meters.dropna(subset="branch")
    assert len(flows)
    for row in flows.itertuples():
        column = f"{row.kind}_{row.side}_{'mw' if row.kind == 'p' else 'mvar'}"
        assert branches.loc[row.branch, column] == pytest.approx(row.estimate)
    assert json.loads(run("estimate", SQUARE[0], files[0], "--json")[1])["objective"] == (
        pytest.approx(json.loads(out)["objective"])
    )


def test_a_removed_meter_is_marked_and_python_gives_the_same_residuals(run, tmp_path):
    table, written = tmp_path / "table.csv", tmp_path / "meters.csv"
    given = pd.read_csv(SQUARE[1])
    given.loc[6, "value"] += 40 * given.sigma[6]
    given.to_csv(table, index=False)
    run("estimate", SQUARE[0], table, "--remove-bad-data", "--out-meters", written)
    rows = pd.read_csv(written)
    assert rows.removed[6] == 1 and rows.normalized_residual[6] == pytest.approx(40, abs=4)
    _, out, err = run("estimate", SQUARE[0], written)
    assert "chi-square   FAILED" in out and "the column 'removed' is not read" in err

    network, meters = load(SQUARE[0], table)
    fit = cs.meter_estimates(network, meters, cs.estimate(network, meters, remove_bad_data=True))
    np.testing.assert_allclose(fit.normalized_residual, rows.normalized_residual)
    np.testing.assert_allclose(fit.estimate / meters.sigma, rows.estimate / rows.sigma)
    np.testing.assert_allclose(fit.estimate + fit.residual, meters.value)


@pytest.mark.parametrize("name", ["flows.json", "flows.xls", "missing/flows.csv", "state.csv"])
def test_a_file_that_cannot_be_written_is_refused_before_any_is(run, tmp_path, name):
    outputs = "--out", tmp_path / "state.csv", "--out-branches", tmp_path / name
    status, out, err = run("estimate", *SQUARE, *outputs)
    assert (status, out) == (2, "") and name in err and not list(tmp_path.iterdir())


def test_meters_that_are_off_are_left_out_with_one_warning(run):
    status, out, err = run("estimate", SQUARE[0], FIELD / "square_meters_off.csv", "--json")
    assert status == 0 and err.count("warning") == 1 and "34, 35, 36" in err
    assert json.loads(out)["buses"] == json.loads(run("estimate", *SQUARE, "--json")[1])["buses"]


def test_buses_behind_a_closed_switch_share_one_voltage(run):
    status, out, _ = run("estimate", FIELD / "closed_switch.m", "--json")
    one, two, three = ((bus["vm_pu"], bus["va_degree"]) for bus in json.loads(out)["buses"])
    assert status == 0 and one == three != two


def test_a_placeholder_dispatch_is_named_with_the_way_on(run, tmp_path):
    simulate = "simulate", FIELD / "placeholder_dispatch.m", "--out", tmp_path / "meters.csv"
    status, _, err = run(*simulate)
    assert status == 2 and "1,000 MW" in err and "--scale-generation" in err
    assert run(*simulate, "--scale-generation")[0] == 0
    assert run("estimate", simulate[1], simulate[3])[0] == 0
