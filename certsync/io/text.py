"""Users' files as bytes and as text."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager

from certsync.errors import InputError
from certsync.io import limits

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
# By the memory that parsing takes: a list or a key counts as more than one plain value.
_JSON_WEIGHTS = {b",": 1, b"[": 2, b":": 3}
_CHUNK_BYTES = 1 << 18


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file or a pipe, within the limit on size."""
    source, limit = os.fspath(path), limits.MAX_FILE_BYTES
    data = bytearray()
    with _reading(source), open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        while size <= limit and (chunk := file.read(1 << 20)):
            data += chunk
            size = max(size, len(data))
    if size > limit:
        raise InputError(f"the file is larger than the limit of {limit >> 20} MiB", source)
    return bytes(data)


def first_bytes(path: str, count: int = 4096) -> bytes:
    with _reading(path), open(path, "rb") as file:
        return file.read(count)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file: {reason}", source) from None


def decode(data: bytes, source: str, *, is_json: bool = False) -> str:
    """Text without a byte-order mark, and with "\\n" for every line end.

    What is neither UTF-8, UTF-16 nor UTF-32 is read as Windows-1252. A wrong guess among code
    pages garbles only letters outside ASCII, and no number or keyword has those.
    """
    _refuse_archive(data, source)
    (_check_values if is_json else check_lines)(data, source)
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding).count("\n") + 1
            raise InputError(f"the {encoding} text is damaged or cut short", source, line) from None
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return _tidy(text, source)


class TextFile:
    """What `decode` makes of an ordinary file of any size, in chunks of whole lines.

    Each iteration reads the file again.
    """

    def __init__(self, path: str) -> None:
        self._path, head = path, first_bytes(path)
        _refuse_archive(head, path)
        self._encoding = _wide_encoding(head) or ("utf-8" if self._is_utf8() else "cp1252")
        self._start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0

    def __iter__(self) -> Iterator[str]:
        errors = "replace" if self._encoding == "cp1252" else "strict"
        decoder, rest, lines = codecs.getincrementaldecoder(self._encoding)(errors), "", 0
        try:
            for data in self._bytes(self._start):
                rest += decoder.decode(data)
                # The last "\r" may be the beginning of "\r\n".
                if end := rest.rfind("\n") + 1 or rest.rstrip("\r").rfind("\r") + 1:
                    chunk, rest = _tidy(rest[:end], self._path, lines), rest[end:]
                    lines += chunk.count("\n")
                    yield chunk
                if len(rest) > limits.MAX_LINE_BYTES:
                    raise _long_line(self._path, lines + 1)
            yield _tidy(rest + decoder.decode(b"", final=True), self._path, lines)
        except UnicodeDecodeError:
            cause = f"the {self._encoding} text is damaged or cut short, at or below this line"
            raise InputError(cause, self._path, lines + 1) from None

    def _bytes(self, start: int) -> Iterator[bytes]:
        with _reading(self._path), open(self._path, "rb") as file:
            file.seek(start)
            yield from iter(lambda: file.read(_CHUNK_BYTES), b"")

    def _is_utf8(self) -> bool:
        try:
            for _ in codecs.iterdecode(self._bytes(0), "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
        return True


def _refuse_archive(data: bytes, source: str) -> None:
    if data.startswith(_ARCHIVES):
        raise InputError("this is a compressed file or an archive: unpack it first", source)


def _tidy(text: str, source: str, lines_above: int = 0) -> str:
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if "\r" in text:  # "\r\r\n" is a Windows line end that was converted once more
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := text.find("\0")) >= 0:
        cause = "the file is damaged or is not text: it holds a zero byte"
        raise InputError(cause, source, lines_above + text.count("\n", 0, position) + 1)
    return text


def read_text(path: str | os.PathLike[str]) -> str:
    source = os.fspath(path)
    return decode(read_bytes(path), source, is_json=source.lower().endswith(".json"))


def check_lines(data: bytes, source: str) -> None:
    """Refuse a huge line: readers split one whole, into objects of many times its size."""
    start, limit = 0, limits.MAX_LINE_BYTES
    while len(data) - start > limit:
        end = max(data.rfind(mark, start, start + limit + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            line = (data.count(b"\n", 0, start) or data.count(b"\r", 0, start)) + 1
            raise _long_line(source, line)
        start = end + 1


def _long_line(source: str, line: int) -> InputError:
    cause = f"the line is longer than the limit of {limits.MAX_LINE_BYTES >> 20} MiB"
    return InputError(cause + ": give each row a line of its own", source, line)


def _check_values(data: bytes, source: str) -> None:
    """Refuse JSON that would swell when parsed, counting also the JSON nested in its strings."""
    limit, count = limits.MAX_JSON_VALUES, 0
    for mark, weight in _JSON_WEIGHTS.items():
        if (count := count + weight * data.count(mark)) > limit:
            raise InputError(f"the JSON holds more values than the limit of {limit:,}", source)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 by its mark, or UTF-16 by the zero half of each ASCII character."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None
