"""Files that are only appended to, so that an interruption loses at most their last line."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from certsync.errors import InputError


def append(file: BinaryIO, data: bytes) -> None:
    """An unbuffered file may take less than it is given."""
    while data:
        data = data[file.write(data) :]


def lock(file: BinaryIO, name: str, writer: str) -> None:
    """Keep a second `writer` out, where the file system can. The lock ends with the process."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another {writer} is writing this file", name) from None
        except OSError:
            return


@contextmanager
def writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the file: {error.strerror}", name) from None
