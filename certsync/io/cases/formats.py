"""The one place that tells the formats of cases apart."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from certsync.io.cases.reader import CaseFile, Reader


@dataclass(frozen=True)
class Format:
    noun: str  # a case of this format, in a sentence
    reader: str  # "module:class", which is imported on first use
    takes_file: Callable[[CaseFile], bool]  # which may be a folder
    takes_object: Callable[[Any], bool] = lambda _: False
    has_meters: bool = False  # a case may hold its own, so it may be given as a meter table
    result_suffix: str | None = None  # of an output that is a copy of the case with its results

    def takes(self, source: Any) -> bool:
        return (
            self.takes_file(source) if isinstance(source, CaseFile) else self.takes_object(source)
        )

    def open(self, source: Any) -> Reader:
        module, _, name = self.reader.partition(":")
        return getattr(import_module(module, __package__), name)(source)


def _is_net(given: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(given).__mro__)


def _is_rawx(file: CaseFile) -> bool:
    return file.suffix == ".rawx" or (file.suffix == ".json" and b'"caseid"' in file.head)


def _is_pgm_file(file: CaseFile) -> bool:
    if file.suffix != ".json" or os.path.isdir(file) or not isinstance(file.json, dict):
        return False
    return {"type", "data"} <= file.json.keys() or "node" in file.json


def _is_cgmes(file: CaseFile) -> bool:
    if os.path.isdir(file):
        return any(path.suffix.lower() in (".xml", ".zip") for path in Path(file).glob("*.*"))
    return file.suffix in (".xml", ".zip")


def _is_list_of_paths(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return is_list and all(isinstance(path, str | os.PathLike) for path in given)


# The first that takes a source reads it. The last two take what is left, and say what it is not.
FORMATS = (
    Format("a RAW file", ".raw.reader:RawReader", lambda file: file.suffix == ".raw"),
    Format("a RAWX file", ".raw.reader:RawxReader", _is_rawx),
    Format("a CGMES model", ".cgmes.reader:CgmesReader", _is_cgmes, _is_list_of_paths),
    Format(
        "power-grid-model's input data",
        ".pgm.reader:PgmReader",
        takes_file=_is_pgm_file,
        takes_object=lambda given: isinstance(given, Mapping) and "node" in given,
        has_meters=True,
    ),
    Format(
        "a pandapower net",
        ".pandapower.reader:NetReader",
        takes_file=lambda file: file.suffix == ".json" and not os.path.isdir(file),
        takes_object=_is_net,
        has_meters=True,
        result_suffix=".json",
    ),
    Format(
        "a MATPOWER case",
        ".matpower.files:MatpowerReader",
        takes_file=lambda file: not os.path.isdir(file),
        takes_object=lambda given: isinstance(given, Mapping),
    ),
)


def format_of(source: Any) -> Format | None:
    """The format of a path or of an object."""
    source = _as_source(source)
    return next((entry for entry in FORMATS if entry.takes(source)), None)


def reader_of(source: Any) -> Reader | None:
    if isinstance(source, Reader):
        return source
    source = _as_source(source)
    entry = format_of(source)
    return entry.open(source) if entry else None


def reader_with_meters(source: Any) -> Reader | None:
    """The reader of a source that is given as meters, if it is a case rather than a table."""
    if isinstance(source, Reader):
        return source
    source = _as_source(source)
    entries = (entry for entry in FORMATS if entry.has_meters and entry.takes(source))
    return next((entry.open(source) for entry in entries), None)


def formats_written_as(path: str) -> list[Format]:
    """The formats for which an output of this name is a copy of the case with its results."""
    return [entry for entry in FORMATS if entry.result_suffix == CaseFile(path).suffix]


def _as_source(given: Any) -> Any:
    is_path = isinstance(given, str | os.PathLike) and not isinstance(given, CaseFile)
    return CaseFile(given) if is_path else given
