"""A historian's table, with one column per meter, beside the list that says what each meter is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from certsync.errors import InputError
from certsync.grid.kinds import KINDS, NUMBERS
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import KEPT_TOPOLOGIES, Snapshot
from certsync.io.meters.places import OWN, POWER_UNITS, unit_factor
from certsync.io.meters.plain import plain_list
from certsync.io.meters.reader import MeterReader
from certsync.io.meters.switching import STATUS, SwitchingReader, require_meters
from certsync.io.tables.cells import Cell, shown, word
from certsync.io.tables.header import Header
from certsync.io.tables.reading import Table, read_table
from certsync.io.tables.wide import Row, WideTable
from certsync.io.tables.wide_header import as_name

_LIST = replace(
    OWN,
    required=("kind", "name", "sigma"),
    optional=(*OWN.optional, "value"),
    decimals=("sigma",),
    hint=". With --readings (readings=), the meters are a list of that table's columns",
)


class WideSeries:
    """Each row of the wide table is read as the list would be, with that row for its values."""

    def __init__(
        self,
        meters: Any,
        readings: Any,
        network: Network,
        skip_unsupported: bool,
        skip_unusable: bool,
        sheet: str | None,
    ) -> None:
        layout = replace(_LIST, units=POWER_UNITS) if skip_unsupported else _LIST
        listed = read_table(meters, [layout], sheet)
        names = _names(listed)
        listed = _as_meter_table(listed)
        reader = MeterReader(listed, network, skip_unsupported, skip_unusable)
        self._network, self._switching, self.notes = network, SwitchingReader(reader), reader.notes
        self._sets = self._switching.rows(listed)  # the rows that are no meters
        # A fault of the list is one error, at its own line, and not one in every snapshot.
        self._switching.check(listed.select(self._sets))
        require_meters(listed.select(~self._sets))
        reader.check(listed.select(~self._sets))

        is_status = self._switching.rows(listed, (STATUS,))
        worded, lenient = np.flatnonzero(is_status).tolist(), skip_unusable or skip_unsupported
        self._wide = WideTable(readings, names, worded, _is_unit, lenient)
        self._check_units(listed, names)
        places = np.array(names, dtype=object)
        table = replace(listed, source=self._wide.source, word="column", places=places)
        self._meters, self._settings = table.select(~self._sets), table.select(self._sets)
        self._statuses = np.flatnonzero(is_status[self._sets]).tolist()  # among the settings
        self._plain = lru_cache(KEPT_TOPOLOGIES + 1)(partial(plain_list, table=self._meters))
        self.times, self.size = self._wide.times, len(self._wide.times) * len(names)

    def __iter__(self) -> Iterator[Snapshot]:
        for time, row in zip(self.times, self._wide, strict=True):
            try:
                network, meters = self._read(row)
            except InputError as error:
                column = str(error.source).removeprefix(self._wide.source).removeprefix(", ")
                cause = f"in the {column}, {error.cause}" if column else error.cause
                placed = self._wide.error(row.place, cause)
                yield Snapshot(time, None, placed, read_for=self._network)
            else:
                yield Snapshot(time, meters, None, network, read_for=self._network)

    def _read(self, row: Row) -> tuple[Network, Measurements]:
        if row.fault:
            raise InputError(row.fault, self._wide.source)
        cells, values = row.values[self._sets].tolist(), row.values[~self._sets]
        for position, cell in zip(self._statuses, row.words, strict=True):
            cells[position] = cell
        settings = _with_values(self._settings, cells)
        reader = self._switching.reader_for(settings, settings)
        plain = self._plain(reader)
        if plain is None or (meters := plain.read(values)) is None:
            meters = reader.read(_with_values(self._meters, values.tolist()))
        return reader.network, meters

    def _check_units(self, listed: Table, names: list[str]) -> None:
        for row, text, line in self._wide.units:
            kind = NUMBERS.get(word(listed.columns["kind"][row], "kind"))
            if kind is None:  # a status or a tap
                continue
            given = listed.column("unit")[row]
            with suppress(ValueError):
                if unit_factor(kind, text) == unit_factor(kind, given):
                    continue
            cause = (
                f"the column {shown(names[row])} is said to be in {text}, but the list has it in "
                f"{given if word(given, '') else KINDS[kind].unit} ({listed.source}, "
                f"{listed.place(row)}): give its unit in the list's column 'unit'"
            )
            raise InputError(cause, self._wide.source, line)


def _names(listed: Table) -> list[str]:
    if not len(listed):
        raise InputError("the list has no meters", listed.source)
    names, first = list(map(as_name, listed.columns["name"])), dict[str, int]()
    for row, (name, value) in enumerate(zip(names, listed.column("value"), strict=True)):
        if not name:
            raise listed.error(row, "the meter has no name, by which to find its column")
        if first.setdefault(name, row) != row:
            raise listed.error(
                row, f"the name {shown(name)} is also at {listed.place(first[name])}"
            )
        if as_name(value):
            cause = (
                "beside a table of readings, the list gives no values: remove its column 'value'"
            )
            raise listed.error(row, cause)
    return names


def _as_meter_table(listed: Table) -> Table:
    """The list with its sigmas as numbers, and with no values yet."""
    (sigma,) = listed.decimals(unbounded="sigma")
    columns = {
        name: listed.columns[name] for name in ("kind", *OWN.optional) if name in listed.columns
    }
    columns |= {"value": [np.nan] * len(listed), "sigma": sigma.tolist()}
    return replace(listed, header=Header(OWN, tuple(columns), None), columns=columns, is_whole=True)


def _with_values(table: Table, values: list[Cell]) -> Table:
    return replace(table, columns=table.columns | {"value": values})


def _is_unit(text: str) -> bool:
    for kind in range(len(KINDS)):
        with suppress(ValueError):
            unit_factor(kind, text)
            return bool(word(text, ""))
    return False
