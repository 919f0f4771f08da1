"""The XML files of a CGMES model, from zips, folders and lists, within limits on their size."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence

from certsync.errors import InputError
from certsync.io import limits
from certsync.io.text import read_bytes

_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError
_SUFFIXES = ".xml", ".zip"


def xml_files(paths: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """The name, for messages, and the content of each."""
    budget = _Budget()
    for path in paths:
        for file in _files_in(path) if os.path.isdir(path) else [path]:
            data = read_bytes(file)
            budget.spend(len(data), file)
            yield from _unpacked(file, data, budget, depth=0)


class _Budget:
    def __init__(self) -> None:
        self.files = self.size = 0

    def spend(self, size: int, name: str) -> None:
        self.files, self.size = self.files + 1, self.size + size
        if self.size > limits.MAX_MODEL_BYTES:
            cause = (
                f"the model unpacks to more than the limit of {limits.MAX_MODEL_BYTES >> 20} MiB"
            )
            raise InputError(cause, name)
        if self.files > limits.MAX_MODEL_FILES:
            raise InputError(f"the model has over {limits.MAX_MODEL_FILES} files", name)


def _files_in(folder: str) -> list[str]:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(f"cannot read the folder: {error.strerror}", folder) from None
    return [os.path.join(folder, name) for name in names if _is_part(name)]


def _is_part(name: str) -> bool:
    """macOS adds a hidden twin of each file to a zip."""
    return name.lower().endswith(_SUFFIXES) and not os.path.basename(name).startswith(".")


def _unpacked(name: str, data: bytes, budget: _Budget, depth: int) -> Iterator[tuple[str, bytes]]:
    if not (data.startswith(b"PK") or name.lower().endswith(".zip")):
        yield name, data
        return
    if depth == limits.MAX_ZIP_DEPTH:
        raise InputError("the zip files are nested too deeply", name)
    for member, content in _members(name, data, budget):
        yield from _unpacked(member, content, budget, depth + 1)


def _members(name: str, data: bytes, budget: _Budget) -> Iterator[tuple[str, bytes]]:
    """Sizes are judged before anything is unpacked, and no member is read past its stated size."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [info for info in archive.infolist() if _is_part(info.filename)]
            for info in members:
                budget.spend(info.file_size, name)
                if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError("the zip uses an unusual compression: unpack it first", name)
            size = sum(info.file_size for info in members)
            if size > limits.MAX_ZIP_RATIO * len(data) + (1 << 20):
                cause = f"the zip expands {size // len(data):,} times, far more than a model does"
                raise InputError(cause, name)
            for info in members:
                with archive.open(info) as file:
                    yield f"{name}, {info.filename!r:.200}", file.read(info.file_size + 1)
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError) as error:  # the last for a password or a rare feature
        raise InputError(f"the zip is damaged, cut short or locked: {error}", name) from None
