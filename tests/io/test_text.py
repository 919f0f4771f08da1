import gzip
import os
import threading

import pytest

from certsync.errors import InputError
from certsync.io import limits
from certsync.io.text import decode, read_bytes, read_text

TEXT = "% Zähler Süd\n1\t2\n\n3\t4\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(mark, f"utf-{name}") for mark in ("", "\ufeff") for name in ("8", "16-le", "16-be")]
    + [("\ufeff", "utf-32-le"), ("\ufeff", "utf-32-be"), ("\ufeff" * 2, "utf-8"), ("", "cp1252")],
)
def test_every_encoding_and_line_end_gives_the_same_text(mark, encoding, end):
    assert decode((mark + TEXT.replace("\n", end)).encode(encoding), "f") == TEXT


@pytest.mark.parametrize(
    ("title", "encoding"),
    [("Сеть", "cp1251"), ("電力系統", "shift_jis"), ("电网…", "gbk"), ("电网一", "utf-16-le")],
)
def test_other_scripts_leave_the_lines_of_numbers_alone(title, encoding):
    assert decode(f"% {title}\n1 2\n3 4".encode(encoding), "f").split("\n")[1:] == ["1 2", "3 4"]


def test_dos_end_of_file_mark_is_dropped():
    assert decode(b"1 2\r\n\x1a", "f") == "1 2\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.encode("utf-16")[:-1], "f, line 4: the UTF-16-.E text is damaged"),
        (TEXT.encode() + bytes(512), "f, line 5: the file is damaged or is not text"),
        (gzip.compress(TEXT.encode()), "f: this is a compressed file"),
    ],
)
def test_what_is_not_text_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        decode(data, "f")


@pytest.mark.parametrize("name", ["absent", ".", "zero\0byte"])
def test_unreadable_path_is_an_input_error(tmp_path, name):
    with pytest.raises(InputError, match="cannot read the file"):
        read_text(tmp_path / name)


def test_size_limit_holds_to_the_byte(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    (tmp_path / "f").write_bytes(b"x" * 10)
    assert read_bytes(tmp_path / "f") == b"x" * 10
    (tmp_path / "f").write_bytes(b"x" * 11)
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(tmp_path / "f")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_size_limit_holds_for_a_pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(b"x" * 11,), daemon=True).start()
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(pipe)
