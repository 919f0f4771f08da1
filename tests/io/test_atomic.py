import os
import stat
import threading

import pytest

from certsync.errors import InputError
from certsync.io.atomic import atomic_path, write_text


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
