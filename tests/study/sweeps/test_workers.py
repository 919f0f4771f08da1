"""One table, whoever computes it and whatever dies on the way."""

import signal
import subprocess
import sys

import pytest
from pandas.testing import assert_frame_equal

import certsync as cs
from certsync.study import load_sweep, sweep
from tests.study.sweep_trials import GRID, REPEATS, crash, crash_beside, estimate
from tests.support import DATA

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")


@pytest.fixture(scope="module")
def expected():
    table = sweep(estimate, GRID, repeats=REPEATS, workers=1)
    assert table.failure.isna().all() and table.rmse.nunique() == 24
    return table


def test_two_workers(expected):
    assert_frame_equal(
        sweep(estimate, GRID, repeats=REPEATS, workers=2), expected, check_exact=True
    )


def test_a_killed_sweep_resumes(expected, tmp_path, monkeypatch):
    (calls := tmp_path / "calls").mkdir()
    monkeypatch.setenv("SWEEP_CALLS", str(calls))
    path = tmp_path / "sweep.jsonl"
    script = (
        "import sys; from certsync.study import sweep; from tests.study.sweep_trials import *;"
        "sweep(estimate, GRID, repeats=REPEATS, workers=1, path=sys.argv[1])"
    )
    killed = subprocess.run([sys.executable, "-c", script, path], cwd=DATA.parent.parent)
    assert killed.returncode == -signal.SIGKILL
    assert len(load_sweep(path)) == 9
    table = sweep(estimate, GRID, repeats=REPEATS, workers=1, path=path)
    assert_frame_equal(table, expected, check_exact=True)
    assert len(list(calls.iterdir())) == 25  # only the trial that was cut short ran twice


def test_a_trial_that_kills_its_worker_is_recorded():
    with pytest.warns(cs.CertsyncWarning, match="1 of 12 trials failed.*killed its worker"):
        table = sweep(crash, {"k": range(12)}, workers=2)
    assert table.square.dropna().tolist() == [k * k for k in range(12) if k != 2]


def local_cluster(workers, threads, calls, **scheduler):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False, **scheduler},
        env={"SWEEP_CALLS": str(calls)},
    )


@pytest.mark.slow
def test_dask_blames_only_the_trial_that_crashed(tmp_path):
    with (
        local_cluster(1, 2, tmp_path, allowed_failures=0) as cluster,
        pytest.warns(cs.CertsyncWarning, match="1 of 4 trials failed.*killed its worker"),
    ):
        table = sweep(crash_beside, {"k": range(4)}, scheduler=cluster.scheduler_address)
    assert table.square.dropna().tolist() == [0, 4, 9]


@pytest.mark.slow
def test_dask_with_a_worker_lost_midway(expected, tmp_path):
    with local_cluster(2, 1, tmp_path) as cluster:
        first = set(cluster.scheduler.workers)
        table = sweep(estimate, GRID, repeats=REPEATS, scheduler=cluster.scheduler_address)
        assert len(first & set(cluster.scheduler.workers)) == 1
    assert_frame_equal(table, expected, check_exact=True)
    assert len(list(tmp_path.iterdir())) > 24
