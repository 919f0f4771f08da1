"""A reader that leaves early, as `head` does, changes neither the files nor the exit status."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import certsync as cs
from certsync import checker
from certsync.cli import main
from tests.support import DATA

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")

COMMANDS = [
    ("estimate three_bus.m three_bus.csv --out out.csv", 0),
    ("certify three_bus.m three_bus.csv flat.csv --out out.csv", 1),
    ("simulate case9 --out out.csv", 0),
    ("compare case9 --methods spectral --plot out.svg", 0),
    ("observability three_bus.m three_bus.csv", 0),
    ("observability three_bus.m three_bus_unobservable.csv", 3),
    ("estimate --help", 0),
]


@pytest.fixture
def samples(tmp_path, monkeypatch):
    for path in DATA.glob("three_bus*"):
        shutil.copy(path, tmp_path)
    (tmp_path / "flat.csv").write_text("bus,vm_pu,va_degree\n1,1,0\n2,1,0\n3,1,0\n")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:  # closing it fails if text is left, as leaving Python would
        yield pipe


def status_of(line, **streams):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as leaving:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        main(line.split())
    return leaving.value.code


@pytest.mark.parametrize("form", ["", " --json"])
@pytest.mark.parametrize(("line", "status"), COMMANDS)
def test_a_closed_pipe_ends_a_command_quietly(
    samples, closed_pipe, run, capsys, line, status, form
):
    assert status_of(line + form, stdout=closed_pipe) == status
    errors, files = capsys.readouterr().err, list(Path().glob("out.*"))
    assert len(files) == ("out." in line) and all(path.stat().st_size for path in files)
    assert run(*(line + form).split())[::2] == (status, errors)


@pytest.mark.parametrize(("case", "status"), [("case9", 0), ("no_such_case", 2), ("--what", 2)])
def test_notes_and_errors_may_go_to_the_closed_pipe_too(samples, closed_pipe, case, status):
    line = f"estimate {case} --out out.csv"
    assert status_of(line, stdout=closed_pipe, stderr=closed_pipe) == status
    assert Path("out.csv").exists() == (status == 0)


def test_a_command_runs_without_any_streams(samples):
    assert status_of("compare case9 --methods spectral", stdout=None, stderr=None) == 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_results_lost_to_a_full_disk_are_an_error(samples, capsys):
    with open("/dev/full", "w") as full:
        assert status_of("estimate three_bus.m three_bus.csv --json", stdout=full) == 2
    assert capsys.readouterr().err.startswith("error: standard output: cannot write: ")


def test_a_whole_process_ends_quietly_on_a_closed_pipe(tmp_path, closed_pipe):
    command = [sys.executable, "-m", "certsync", "estimate", DATA / "three_bus.m"]
    command += [DATA / "three_bus.csv", "--out", tmp_path / "state.csv"]
    done = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 0
    assert all(line.startswith("Compiling") for line in done.stderr.splitlines())
    assert len(cs.read_state(tmp_path / "state.csv", cs.load_network(DATA / "three_bus.m"))) == 3


def test_running_out_of_memory_is_not_a_verdict(run, monkeypatch):
    def read_bytes(path):
        raise MemoryError

    monkeypatch.setattr("certsync.io.cases.matpower.files.read_bytes", read_bytes)
    status, out, err = run("estimate", DATA / "three_bus.m")
    assert (status, out) == (2, "") and "more memory" in err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is full")
@pytest.mark.parametrize("command", ["estimate {} --out best.csv", "certify {} best.csv"])
def test_a_proof_is_written_before_anything_is_printed(samples, run, command):
    files = "three_bus.m three_bus.csv"
    run("estimate", *files.split(), "--out", "best.csv")
    with open("/dev/full", "w") as full:
        assert status_of(command.format(files) + " --proof proof.json", stdout=full) == 2
    assert run("check", *files.split(), "proof.json")[0] == 0


def test_a_figure_that_fails_loses_neither_the_proof_nor_the_verdict(samples, run):
    Path("plot.png").mkdir()
    line = "estimate three_bus.m three_bus.csv --plot plot.png --proof proof.json"
    status, out, err = run(*line.split())
    assert status == 2 and "plot.png" in err and "certified" in out and Path("proof.json").exists()


@pytest.mark.parametrize(
    ("encoding", "month"), [("utf-8", "paź"), ("cp1252", r"pa\u017a"), ("ascii", r"pa\u017a")]
)
def test_labels_reach_any_console_as_plain_text(samples, encoding, month):
    titles, *rows = Path("three_bus.csv").read_text().splitlines()
    times = "1 paź 2026 08:00", "\x1b[2J\x9b31m\u202e"
    rows = [f"{time},{row}" for time in times for row in rows]
    Path("series.csv").write_text("\n".join([f"time,{titles}", *rows]), encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    for line in "estimate three_bus.m series.csv", "estimate --help":
        assert status_of(line, stdout=console, stderr=console) == 0
    assert status_of("estimate --paź", stdout=console, stderr=console) == 2
    text = console.buffer.getvalue().decode(encoding)
    assert f"1 {month} 2026 08:00" in text and r"\x1b[2J\x9b31m\u202e" in text
    assert not {"\x1b", "\x9b", "\u202e"} & set(text)


def checker_alone(stdout):
    command = [sys.executable, "-I", checker.__file__, DATA / "proofs_format_1" / "matrix.json"]
    done = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)
    return done.returncode, done.stderr


def test_the_checker_alone_ends_quietly_on_a_closed_pipe(closed_pipe):
    assert checker_alone(closed_pipe) == (0, "")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is full")
def test_the_checker_alone_reports_a_full_disk_and_does_not_reject():
    with open("/dev/full", "w") as full:
        assert checker_alone(full) == (2, "cannot write the verdict: No space left on device\n")
