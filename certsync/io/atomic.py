"""Writing files so that a failure leaves the old content in place."""

import errno
import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from certsync.errors import InputError

# The entries by which a process's open files have names. /dev/stdout is a link to one.
_DESCRIPTOR = re.compile(r"(?:/dev|(?P<process>/proc/\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")
_MOST_LINKS = 40


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces `path` if the block succeeds.

    A file that exists keeps its permissions, and a symbolic link is written through. A stream is
    not replaced, nor is a file behind it: it receives the finished content after what it holds.
    """
    name = os.fspath(path)
    temporary = None
    try:
        _require_writable(name)
        target = None if is_stream(name) else Path(os.path.realpath(name))
        temporary = _create(target and target.parent, Path(name).suffix)
        yield temporary
        if target is None:
            _send(temporary, name)
        else:
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        missing = temporary is None and isinstance(error, FileNotFoundError)
        reason = "its folder does not exist" if missing else error.strerror or str(error)
        raise InputError(f"cannot write the file: {reason}", name) from error
    finally:
        if temporary is not None:
            with suppress(OSError):
                temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically, with its line ends as they are."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def is_stream(name: str) -> bool:
    """Whether this names a device, a pipe, or an open descriptor, even one that leads to a file."""
    if _descriptor(name):
        return True
    try:
        return not stat.S_ISREG(os.stat(name).st_mode)
    except FileNotFoundError:
        return False


def _descriptor(name: str) -> re.Match[str] | None:
    """Follow links one by one, as `realpath` would go on to the file behind a descriptor."""
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        name = os.path.join(folder, os.path.basename(name))
        if (found := _DESCRIPTOR.fullmatch(name)) or not os.path.islink(name):
            return found
        name = os.path.join(folder, os.readlink(name))
    return None


def _own_descriptor(name: str) -> int | None:
    found = _descriptor(name)
    if found and found["process"] in (None, os.path.realpath("/proc/self")):
        return int(found["number"])
    return None


def _require_writable(name: str) -> None:
    if not name or "\0" in name:
        raise InputError(f"cannot write to {name!r}: that is not a file name")
    if name.endswith(("/", os.sep)) or os.path.isdir(name):
        raise InputError("cannot write the file: this names a folder", name)
    if (number := _own_descriptor(name)) is not None:
        try:
            os.write(number, b"")
        except OSError as error:
            if error.errno == errno.EBADF:
                raise InputError("cannot write: it is not open for writing", name) from None
    elif os.path.exists(name) and not os.access(name, os.W_OK):
        raise InputError("cannot write the file: it is read-only", name)


def _send(finished: Path, name: str) -> None:
    """Our own descriptor is used as it is: opened anew, it would have a position of its own."""
    for printed in sys.stdout, sys.stderr:
        with suppress(AttributeError, OSError, ValueError):  # absent, broken or closed
            printed.flush()
    number = _own_descriptor(name)
    with (
        suppress(BrokenPipeError),  # the reader, such as `head`, has all that it wants
        open(finished, "rb") as content,
        open(name, "ab") if number is None else open(number, "wb", closefd=False) as sink,
    ):
        shutil.copyfileobj(content, sink)


def _create(folder: Path | None, suffix: str) -> Path:
    """An empty file with the permissions that the umask gives; `tempfile` makes private ones."""
    if folder is None:
        from tempfile import gettempdir

        folder = Path(gettempdir())
    path = folder / f".certsync-{os.urandom(8).hex()}{suffix}"
    path.touch(exist_ok=False)
    return path
