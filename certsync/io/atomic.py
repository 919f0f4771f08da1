"""Writing files so that a failure leaves the old content in place."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from certsync.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces `path` if the block succeeds.

    A file that exists keeps its permissions, and a symbolic link is written through. A device or
    a pipe, such as /dev/stdout, is not replaced: it receives the finished content.
    """
    name = os.fspath(path)
    temporary = None
    try:
        mode = _existing_mode(name)
        stream = mode is not None and not stat.S_ISREG(mode)
        target = Path(name if stream else os.path.realpath(name))
        temporary = _create(None if stream else target.parent, Path(name).suffix)
        yield temporary
        if stream:
            with (
                suppress(BrokenPipeError),  # the reader, such as `head`, has all that it wants
                open(temporary, "rb") as content,
                open(target, "wb") as sink,
            ):
                shutil.copyfileobj(content, sink)
        else:
            if mode is not None:
                temporary.chmod(stat.S_IMODE(mode))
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


def _existing_mode(name: str) -> int | None:
    if not name or "\0" in name:
        raise InputError(f"cannot write to {name!r}: that is not a file name")
    if name.endswith(("/", os.sep)) or os.path.isdir(name):
        raise InputError("cannot write the file: this names a folder", name)
    try:
        mode = os.stat(name).st_mode
    except FileNotFoundError:
        return None
    if not os.access(name, os.W_OK):
        raise InputError("cannot write the file: it is read-only", name)
    return mode


def _create(folder: Path | None, suffix: str) -> Path:
    """An empty file with the permissions that the umask gives; `tempfile` makes private ones."""
    if folder is None:
        from tempfile import gettempdir

        folder = Path(gettempdir())
    path = folder / f".certsync-{os.urandom(8).hex()}{suffix}"
    path.touch(exist_ok=False)
    return path
