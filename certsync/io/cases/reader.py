"""What a format provides: a `Reader`, and its entry in `formats.FORMATS`."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from certsync._arrays import ComplexArray
from certsync.errors import InputError
from certsync.grid.case import Case
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.text import read_text

if TYPE_CHECKING:
    from certsync.io.tables.header import Layout


class CaseFile(os.PathLike[str]):
    """The path of a case, which is parsed once however many formats look at it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fsdecode(path)
        self.suffix = os.path.splitext(self.path)[1].lower()

    def __fspath__(self) -> str:
        return self.path

    @cached_property
    def head(self) -> bytes:
        """The first 4 KiB. None are taken from a pipe, which can be read only once."""
        with suppress(OSError, ValueError):
            if os.path.isfile(self.path):
                with open(self.path, "rb") as file:
                    return file.read(4096)
        return b""

    @cached_property
    def json(self) -> Any:
        return parse_json(read_text(self.path), self.path)


def parse_json(text: str, source: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error.msg}", source, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or a number is too long", source) from None


@dataclass(frozen=True, eq=False)
class OwnMeters:
    """The meters that a case holds itself, as a DataFrame in one of the meter tables' layouts."""

    frame: Any
    layout: "Layout"
    name: str  # in messages


@dataclass(frozen=True, eq=False)
class Results:
    """A state to be written, with `write_state`'s meaning for each field."""

    network: Network
    voltage: ComplexArray
    extra_columns: Mapping[str, Any] | None = None
    measurements: Measurements | None = None


class Reader(ABC):
    """One case in one format. `source` is a `CaseFile`, or an object of the user's program."""

    def __init__(self, source: Any) -> None:
        self.source = source

    @abstractmethod
    def case(self) -> Case:
        """Raises InputError, with the file and the cause, for what is not read with certainty."""

    def meters(self) -> OwnMeters | None:
        """For a format whose entry says `has_meters`."""
        return None

    def require_network(self, network: Network, source: str | None = None) -> None:
        """Refuse to match this case's meters or results with a network of other buses."""
        if set(self.bus_labels()) != set(network.bus_ids.tolist()):
            raise InputError("the network was not loaded from this net: their buses differ", source)

    def bus_labels(self) -> list[Any]:
        return self.case().labels.buses.labels.tolist()

    def save_results(self, path: str | os.PathLike[str], results: Results) -> None:
        """Copy the file with its results filled in, for a format with a `result_suffix`."""
        raise InputError("this format holds no results; use .csv", os.fspath(path))

    def fill_results(self, results: Results) -> None:
        """Put the results into the user's object."""
        raise InputError(f"expected a path or a pandapower net, got {type(self.source).__name__}")
