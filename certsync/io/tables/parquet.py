"""Parquet files, through pyarrow, which is an optional extra."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from certsync.errors import InputError
from certsync.io.tables.shelf import Shelf

_PIECE_CELLS, _BUFFER_BYTES = 200_000, 1 << 14
_BAND = 16  # columns that are read together
_BEGINNING = re.compile(rb"PAR[1E].{0,64}[\x00-\x08\x15]", re.DOTALL)  # a title may begin PAR1 too


def is_parquet(head: bytes) -> bool:
    return bool(_BEGINNING.match(head))


class ParquetFile:
    """A file by its name, or by its `content` if that has been read, as from a pipe."""

    def __init__(self, name: str, content: bytes | None = None) -> None:
        self._name, self._arrow = name, _import_arrow(name)
        with self._reading():
            self._file = self._arrow.parquet.ParquetFile(
                self._arrow.OSFile(name) if content is None else self._arrow.BufferReader(content),
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            self.rows: int = self._file.metadata.num_rows
            index = (self._file.schema_arrow.pandas_metadata or {}).get("index_columns")
            self.has_index = bool(index)  # whether pandas has stored the labels of the rows
            self._range = None
            if index and isinstance(span := index[0], dict):
                self._range = range(span["start"], span["stop"], span["step"]), span["name"]
                self.has_index = len(self._range[0]) == self.rows  # unless rows were dropped since

    def whole(self) -> Any:
        with self._reading():
            return self._frame(self._file.read(use_threads=False), 0)

    def pieces(self) -> Iterator[Any]:
        """At least one DataFrame, of consecutive rows."""
        if not self.rows:
            yield self.whole()
            return
        first, step = 0, _PIECE_CELLS // max(len(self._file.schema_arrow), 1) + 1
        with self._reading():
            for batch in self._batches(step):
                yield self._frame(batch, first)
                first += len(batch)

    def _batches(self, step: int) -> Iterator[Any]:
        """A reader holds a megabyte or two for each column, so many columns are read in bands."""
        file, schema = self._file, self._file.schema_arrow
        names = schema.names
        if len(names) <= _BAND or len(set(names)) < len(names):
            yield from file.iter_batches(step, use_threads=False)
            return
        for group in range(file.num_row_groups):
            shelf, bands = Shelf(), []
            for k in range(0, len(names), _BAND):
                batches = file.iter_batches(step, [group], names[k : k + _BAND], use_threads=False)
                bands.append([shelf.put(batch.columns) for batch in batches])
            for places in zip(*bands, strict=True):
                columns = list(chain.from_iterable(map(shelf.get, places)))
                yield self._arrow.RecordBatch.from_arrays(columns, schema=schema)

    def _frame(self, rows: Any, first: int) -> Any:
        frame = rows.to_pandas(use_threads=False, integer_object_nulls=True)
        if self._range and self.has_index:  # pyarrow applies a range only to the whole file
            labels, title = self._range
            frame.index = labels[first : first + len(frame)]
            frame.index.name = title
        return frame

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # pyarrow's, and pandas's on metadata that make no sense
            reason = str(error).partition("\n")[0][:200]
            cause = f"the Parquet file is damaged, cut short or encrypted ({reason})"
            raise InputError(cause, self._name) from error


def write_parquet(path: Path, rows: Iterator[Sequence[Any]], name: str) -> None:
    """The first row has the titles. The rest wait on a shelf until each column's type is known."""
    arrow = _import_arrow(name)
    titles, shelf, places = next(rows), Shelf(), []
    found: list[set[type]] = [set() for _ in titles]
    while batch := list(islice(rows, _PIECE_CELLS // len(titles) + 1)):
        columns = list(zip(*batch, strict=True))
        for types, cells in zip(found, columns, strict=True):
            types |= _types(cells)
        places.append(shelf.put(columns))
    schema = arrow.schema(zip(map(_text, titles), map(_common_type, found), strict=True))
    with (
        open(path, "wb") as file,
        arrow.parquet.ParquetWriter(file, schema, write_page_checksum=True) as writer,
    ):
        for columns in map(shelf.get, places):
            arrays = [
                arrow.array(map(_text, cells) if kind == "string" else cells, kind)
                for cells, kind in zip(columns, schema.types, strict=True)
            ]
            writer.write_table(arrow.table(arrays, schema=schema))


class _Long(int):
    """Stands for the integers that a float cannot hold."""


def _types(cells: Iterable[Any]) -> set[type]:
    types = set(map(type, cells)) - {type(None)}
    if int in types and (largest := max(abs(c) for c in cells if type(c) is int)) > 2**53:
        types.add(_Long if largest < 2**63 else str)
    return types


def _common_type(types: set[type]) -> str:
    """The type that loses nothing of these. Text is the last resort."""
    if types == {bool}:
        return "bool"
    if types and types <= {int, _Long}:
        return "int64"
    return "float64" if types <= {int, float} else "string"


def _text(cell: Any) -> str | None:
    return None if cell is None else str(cell).encode(errors="replace").decode()


def _import_arrow(name: str) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        cause = 'Parquet needs the package pyarrow: pip install "certsync-psse[parquet]"'
        raise InputError(cause, name) from None
    return pyarrow
