"""An interrupted series loses nothing: it resumes to the very bytes of an uninterrupted one."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import pytest

from certsync.cli import series as command
from certsync.estimation.estimator import Estimator
from certsync.io.results.journal import Journal
from tests.series.historian import LIST, SQUARE, wide
from tests.support import DATA

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

TOTAL, JOURNAL = 260, Path("state.csv.resume")
COMMAND = "estimate", SQUARE, "list.csv", "--readings", "readings.csv", "--out", "state.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LIST.to_csv("list.csv", index=False)
    readings = wide(TOTAL, gaps=0.01)
    readings.loc[3, LIST.name] = None
    readings.to_csv("readings.csv", index=False)
    Path("state.csv").write_text("older")


def assert_resumes(run, *options, saved=range(1, TOTAL)):
    """`options` are those of the interrupted run. It resumes in this process."""
    assert Path("state.csv").read_text() == "older"
    times = [json.loads(line)["time"] for line in JOURNAL.read_text().split("\n")[1:-1]]
    assert len(times) in saved and times == list(pd.read_csv("readings.csv").time[: len(times)])
    status, out, err = run(*COMMAND, "--resume")
    assert f"Resuming after {len(times)} of {TOTAL}" in err
    resumed = status, out, Path("state.csv").read_bytes()
    assert sorted(os.listdir()) == ["list.csv", "readings.csv", "state.csv"]
    assert resumed == (*run(*COMMAND, *options)[:2], Path("state.csv").read_bytes())
    assert status == 2 and f"1 of {TOTAL} without an estimate" in out


@contextmanager
def disk_of(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def interrupt(run, monkeypatch):
    """Run the command with Ctrl-C after so many snapshots."""

    def interrupt(count, *options):
        def add(journal, entry, add=Journal.add):
            add(journal, entry)
            if journal.count == count:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Journal, "add", add)
            assert run(*COMMAND, *options)[0] == 130

    return interrupt


@pytest.mark.slow
@pytest.mark.parametrize(("name", "workers"), [("SIGINT", 1), ("SIGTERM", 2), ("SIGKILL", 2)])
def test_a_signal_leaves_no_process_and_loses_nothing(run, name, workers):
    number, options = getattr(signal, name), ("--workers", str(workers))
    process = subprocess.Popen(
        [sys.executable, "-m", "certsync", *COMMAND, *options, "--json"],
        env=os.environ | {"PYTHONPATH": str(DATA.parent.parent)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        # The JSON is more than the pipe holds, so the command cannot finish before it is read.
        begun = b"".join(process.stdout.readline() for _ in range(10))
        process.send_signal(number)
        rest, err = process.communicate(timeout=60)  # the workers hold these pipes too
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    if name != "SIGKILL":
        assert process.returncode == 128 + number and json.loads(begun + rest)["incomplete"]
        assert b"--resume goes on" in err and b"Traceback" not in err
    assert_resumes(run, *options)


def test_a_full_disk(run):
    run("estimate", SQUARE, DATA / "field/square.csv")  # compiled code is saved beforehand
    with disk_of(100_000):
        status, out, err = run(*COMMAND)
    assert status == 2 and "cannot write" in err and "--resume goes on" in err
    assert f"of {TOTAL} snapshots" in out and "certified" in out
    assert JOURNAL.read_bytes().endswith(b"}\n")
    assert_resumes(run)


def test_a_table_that_cannot_be_written_costs_no_second_run(run, monkeypatch):
    def refuse(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(command.Outputs, "write_series", refuse)
        status, out, _ = run(*COMMAND)
    assert status == 2 and f"{TOTAL - 1} of {TOTAL} certified" in out
    monkeypatch.setattr(Estimator, "estimate", refuse)
    run(*COMMAND, "--resume")
    assert pd.read_csv("state.csv").time.nunique() == TOTAL - 1


@pytest.mark.parametrize(
    "words",
    ["estimate square.csv", "estimate square_two_times.csv", "certify square.csv state.csv"],
)
def test_the_verdict_is_printed_where_no_file_can_be_written(run, words):
    name, meters, *rest = words.split()
    run("estimate", SQUARE, DATA / "field/square.csv", "--out", "state.csv")
    arguments = name, SQUARE, DATA / "field" / meters, *rest, "--out", "other.csv"
    with disk_of(50):
        status, out, err = run(*arguments)
    assert status == 2 and "cannot write" in err and "34.980244" in out
    assert sorted(os.listdir()) == ["list.csv", "readings.csv", "state.csv"]


def test_a_signal_that_compiled_code_turns_into_an_error_is_not_saved_as_one(run, monkeypatch):
    def estimate(*_):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    monkeypatch.setattr(Estimator, "estimate", estimate)
    assert run(*COMMAND)[0] == 143 and not JOURNAL.exists()


@pytest.mark.parametrize("damage", [lambda line: line[:-9], lambda line: line.replace("1", "2")])
def test_a_line_that_is_cut_or_damaged_is_estimated_again(run, interrupt, damage):
    interrupt(140)
    *whole, last = JOURNAL.read_text().splitlines(keepends=True)
    JOURNAL.write_text("".join(whole) + damage(last))
    interrupt(140, "--resume")
    assert_resumes(run, saved=[140])


@pytest.mark.parametrize(
    ("file", "old", "new", "options", "named"),
    [
        ("readings.csv", "15 16:45", "15 16:46", "", "the readings"),
        ("list.csv", "0.002", "0.003", "", "the meters"),
        ("case.m", "0.06", "0.07", "", "the case"),
        ("case.m", "", "", "--prove --vm-range 0.9 1.1", "--prove, --vm-range"),
        ("case.m", "", "", "--out-branches b.csv --skip-unusable", "--skip-unusable, --out-br"),
    ],
)
def test_other_inputs_or_options_are_refused(run, interrupt, file, old, new, options, named):
    shutil.copy(SQUARE, "case.m")
    interrupt(2)
    saved = JOURNAL.read_bytes()
    Path(file).write_text(Path(file).read_text().replace(old, new))
    status, out, err = run("estimate", "case.m", *COMMAND[2:], *options.split(), "--resume")
    assert (status, out) == (2, "") and f"differs in {named}" in err
    assert JOURNAL.read_bytes() == saved and Path("state.csv").read_text() == "older"


def test_starting_over_keeps_the_interrupted_run_until_the_end(run, interrupt):
    interrupt(5)
    saved = JOURNAL.read_bytes()
    interrupt(2)
    assert Path("state.csv.resume.old").read_bytes() == saved
    assert_resumes(run, saved=[2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [("my notes\n", "move the file"), ('{"format": "certsync-series", "version": 2}\n', "later")],
)
def test_a_file_that_is_not_ours_to_resume_stays(run, content, cause):
    JOURNAL.write_text(content)
    status, _, err = run(*COMMAND, "--resume")
    assert status == 2 and cause in err and JOURNAL.read_text() == content


def test_a_journal_of_format_1_is_resumed(run, monkeypatch):
    shutil.copy(DATA / "series_format_1.resume", JOURNAL)
    monkeypatch.setattr(command, "_identity", lambda *_: {})  # the case's digits vary by machine
    tables = DATA / "field/square_list.csv", "--readings", DATA / "field/square_readings.csv"
    status, out, err = run("estimate", SQUARE, *tables, "--out", "state.csv", "--resume")
    assert status == 0 and "after 2 of 3" in err and "34.980244" in out
    resumed = pd.read_csv("state.csv")
    run("estimate", SQUARE, *tables, "--out", "state.csv")
    pd.testing.assert_frame_equal(resumed, pd.read_csv("state.csv"))


def test_two_runs_do_not_share_a_result_and_resuming_needs_one(run):
    with Journal(str(JOURNAL), {}, 1, resume=False):
        assert "another series is writing" in run(*COMMAND)[2]
    assert "--resume needs" in run(*COMMAND[:-2], "--resume")[2]
