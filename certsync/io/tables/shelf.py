"""A place on disk for what has been read, until its turn comes."""

import pickle
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from certsync.errors import InputError

_IN_MEMORY = 4 << 20  # bytes; so little needs no disk


class Shelf:
    """Objects in a temporary file that has no name, and so goes with its process."""

    def __init__(self) -> None:
        self._file, self._end = SpooledTemporaryFile(_IN_MEMORY), 0  # noqa: SIM115
        weakref.finalize(self, _close, self._file)

    def put(self, item: Any) -> int:
        """The place by which to get it back."""
        place = self._end
        with _temporary():
            self._file.seek(place)
            self._end += self._file.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        return place

    def get(self, place: int) -> Any:
        with _temporary():
            self._file.seek(place)
            return pickle.load(self._file)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # on a full disk, what is still buffered cannot be written
        file.close()


@contextmanager
def _temporary() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot keep the table's rows in a temporary file: {error.strerror}"
        raise InputError(f"{cause}. Set TMPDIR to a folder with more room") from None
