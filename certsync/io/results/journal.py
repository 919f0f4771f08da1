"""The finished snapshots of a series, kept until its tables are complete.

The file holds JSON lines, and is only appended to. docs/reference/series-reference.md gives the
format.
"""

import hashlib
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from tempfile import TemporaryFile
from time import monotonic
from typing import Any, BinaryIO, Self

from certsync import __version__
from certsync.errors import CertsyncWarning, InputError
from certsync.io.appending import append, lock, writing

FORMAT, VERSION = "certsync-series", 1
SUFFIX = ".resume"

Entry = dict[str, Any]

_SYNC_SECONDS = 5.0  # a power cut loses at most so much work
_LONGEST_HEADER = 1 << 20
_OPENING = json.dumps({"format": FORMAT}).encode()[:-1]


class Journal:
    """The entries of a series in order. Without a `path` they last as long as this process.

    `identity` says by name what the entries depend on, and only the same may `resume` them. Their
    `run_length` then holds for the rest.
    """

    def __init__(
        self, path: str | None, identity: dict[str, Any], run_length: int, *, resume: bool
    ) -> None:
        self.path, self._name = path, path or "a temporary file in TMPDIR"
        self.count, self.run_length = 0, run_length
        self._identity = json.loads(json.dumps(identity))
        self._start = self._end = 0  # of the whole entries
        self._synced = monotonic()
        with writing(self._name):
            self._file = self._open()
            try:
                self._take_over(resume)
            except BaseException:
                self._file.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """The file stays only if the work failed, and it holds something."""
        self._file.close()
        if self.path and failure is None:
            _remove(self.path + ".old")
        if self.path and (failure is None or not self.count):
            _remove(self.path)

    def add(self, entry: Entry) -> None:
        header = b"" if self._end else self._header()
        data = header + _sealed(entry)
        with writing(self._name):
            try:
                append(self._file, data)
                if self.path and monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    self._synced = monotonic()
            except BaseException:
                self._file.truncate(self._end)
                raise
        self._start += len(header)
        self._end, self.count = self._end + len(data), self.count + 1

    def entries(self) -> Iterator[Entry]:
        return map(json.loads, self._lines(self._start))

    def _open(self) -> BinaryIO:
        if self.path is None:
            return TemporaryFile("a+b", buffering=0)
        return open(self.path, "a+b", buffering=0)

    def _take_over(self, resume: bool) -> None:
        """Go on from what the file holds, or set that aside."""
        if self.path is None:
            return
        lock(self._file, self.path, "series")
        first = next(self._lines(0, _LONGEST_HEADER), b"")
        if not (first.startswith(_OPENING) or _OPENING.startswith(first)):
            raise InputError(
                "a series keeps its progress under this name: move the file", self.path
            )
        if first.endswith(b"\n") and resume:
            self._resume(first)
        elif first.endswith(b"\n"):
            note = (
                f"starting over, as --resume is not given. Until the end, {self.path}.old keeps "
                "the interrupted run: to go on from that, remove the .old from its name"
            )
            warnings.warn(note, CertsyncWarning, stacklevel=2)
            self._file.close()
            os.replace(self.path, self.path + ".old")
            self._file = self._open()
            lock(self._file, self.path, "series")
        self._file.truncate(self._end)

    def _resume(self, first: bytes) -> None:
        try:
            header = json.loads(first)
            if header["version"] != VERSION:
                raise InputError(f"format {header['version']} needs a later certsync", self._name)
            saved, release = dict(header["identity"]), header["certsync"]
            self.run_length = max(int(header["run_length"]), 1)
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError):
            raise InputError("the file is damaged: run without --resume", self._name, 1) from None
        if other := [name for name, now in self._identity.items() if saved.get(name, now) != now]:
            cause = (
                f"cannot resume, as the interrupted run differs in {', '.join(other)}. Give it the "
                "same inputs and options, or start over without --resume"
            )
            raise InputError(cause, self._name)
        if release != __version__:
            note = f"{self._name} was written by certsync {release}, and this is {__version__}"
            warnings.warn(note, CertsyncWarning, stacklevel=2)
        self._start = self._end = len(first)
        for line in self._lines(self._start):
            if not _is_whole(line):  # cut short or damaged: it and the rest are estimated again
                break
            self._end, self.count = self._end + len(line), self.count + 1

    def _header(self) -> bytes:
        header = {"format": FORMAT, "version": VERSION, "certsync": __version__}
        header |= {"run_length": self.run_length, "identity": self._identity}
        return json.dumps(header).encode() + b"\n"

    def _lines(self, start: int, longest: int = -1) -> Iterator[bytes]:
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(start)
            yield from iter(lambda: reader.readline(longest), b"")


def fingerprint(path: str) -> str:
    """The SHA-256 of an ordinary file. A pipe cannot be read again, and equals nothing."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return f"unknown {os.urandom(8).hex()}"


def _sealed(entry: Entry) -> bytes:
    body = json.dumps(entry, separators=(",", ":")).encode()[1:] + b"\n"
    return _seal(body) + body


def _seal(body: bytes) -> bytes:
    return b'{"crc":"%08x",' % zlib.crc32(body)


def _is_whole(line: bytes) -> bool:
    width = len(_seal(b""))
    return line.endswith(b"\n") and line[:width] == _seal(line[width:])


def _remove(path: str) -> None:
    """Only a file of this format, or an empty one."""
    with suppress(OSError):
        with open(path, "rb") as file:
            ours = _OPENING.startswith(file.read(len(_OPENING)))
        if ours:
            os.unlink(path)
