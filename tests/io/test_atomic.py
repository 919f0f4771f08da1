import os
import stat
import subprocess
import sys
import threading

import pytest

import certsync as cs
from certsync.errors import InputError
from certsync.io.atomic import atomic_path, write_text
from certsync.study import sweep
from tests.support import DATA

needs_proc = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")


def test_a_failure_keeps_the_old_file_and_leaves_nothing_behind(tmp_path):
    path = tmp_path / "state.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("state.csv", "old")]


def test_the_temporary_file_has_the_suffix_that_writers_choose_a_format_by(tmp_path):
    with atomic_path(tmp_path / "figure.pdf") as temporary:
        assert temporary.suffix == ".pdf"


def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    plain, new, old = (tmp_path / name for name in ("plain", "new", "old"))
    plain.write_text("")
    old.write_text("")
    old.chmod(0o640)
    write_text(new, "é\n")
    write_text(old, "")
    assert new.read_bytes() == b"\xc3\xa9\n"
    assert new.stat().st_mode == plain.stat().st_mode
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "file")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "file").read_text() == "new"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_filled_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "content")
    assert os.read(reader, 100) == b"content"
    os.close(reader)
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"), [("absent/a.csv", "folder does not exist"), (".", "names a folder")]
)
def test_an_unwritable_path_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause) as caught:
        write_text(tmp_path / name, "")
    assert caught.value.source == str(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_may_be_closed_before_all_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")

    def head():
        with open(pipe, "rb") as reader:
            lines.append(reader.readline())

    lines, reading = [], threading.Thread(target=head, daemon=True)
    reading.start()
    write_text(pipe, "row\n" * 1_000_000)
    reading.join()
    assert lines == [b"row\n"]


@needs_proc
@pytest.mark.parametrize("mode", ["ab", "wb"], ids=[">>", ">"])
@pytest.mark.parametrize(
    "folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd", "/proc/self/../self/fd/."]
)
def test_the_file_behind_a_descriptor_keeps_what_comes_before_and_after(tmp_path, folder, mode):
    with open(tmp_path / "job.log", mode, buffering=0) as log:
        (tmp_path / "folder").symlink_to(folder)
        (tmp_path / "near").symlink_to(f"folder/{log.fileno()}")
        (tmp_path / "far.csv").symlink_to(tmp_path / "near")
        log.write(b"before ")
        write_text(f"{folder}/{log.fileno()}", "direct ")
        write_text(tmp_path / "far.csv", "linked ")
        log.write(b"after")
    assert (tmp_path / "job.log").read_text() == "before direct linked after"


@needs_proc
def test_the_log_of_another_process_is_added_to(tmp_path):
    (path := tmp_path / "job.log").write_text("before ")
    waiting = [sys.executable, "-Sc", "input(); print(end='after')"]
    with open(path, "ab") as log:
        child = subprocess.Popen(waiting, stdin=subprocess.PIPE, stdout=log)
    with child:
        write_text(f"/proc/{child.pid}/fd/1", "ours ")
        child.communicate(b"\n")
    assert path.read_text() == "before ours after"


@needs_proc
def test_a_descriptor_that_is_open_for_reading_is_refused(tmp_path):
    (path := tmp_path / "meters.csv").write_text("input")
    with open(path) as file, pytest.raises(InputError, match="not open for writing"):
        write_text(f"/dev/fd/{file.fileno()}", "output")
    assert path.read_text() == "input"


@needs_proc
@pytest.mark.parametrize(
    ("option", "name", "beginning"),
    [
        ("--out", "log", b"bus,vm_pu"),
        ("--out", "log.xlsx", b"PK"),
        ("--out-branches", "log.tsv", b"branch\t"),
        ("--out-meters", "log.csv", b"kind,"),
        ("--proof", "log.json", b"{"),
        ("--plot", "log.svg", b"<?xml"),
    ],
)
def test_every_output_of_the_command_adds_to_a_log(run, tmp_path, option, name, beginning):
    (path := tmp_path / "job.log").write_bytes(b"before\n")
    with open(path, "ab") as log:
        (tmp_path / name).symlink_to(f"/dev/fd/{log.fileno()}")
        files = DATA / "three_bus.m", DATA / "three_bus.csv"
        assert run("estimate", *files, option, tmp_path / name)[0] == 0
    assert path.read_bytes().startswith(b"before\n" + beginning)


@needs_proc
def test_standard_output_gets_a_table_after_what_was_printed(capfd):
    network = cs.load_network(DATA / "three_bus.m")
    print("before")
    cs.write_state("/dev/stdout", [1, 1, 1], network)
    print("after")
    lines = capfd.readouterr().out.split()
    assert (lines[:2], lines[5:]) == (["before", "bus,vm_pu,va_degree"], ["after"])


@needs_proc
def test_a_sweep_which_reads_its_file_again_refuses_a_stream(tmp_path):
    with open(tmp_path / "job.log", "ab") as log, pytest.raises(InputError, match="ordinary file"):
        sweep(lambda rng: {}, {}, path=f"/dev/fd/{log.fileno()}", workers=1, progress=False)
