"""A historian's table, with one column per meter, beside the list that says what each meter is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from certsync.errors import InputError
from certsync.grid.kinds import KINDS, NUMBERS
from certsync.grid.network import Network, require_network
from certsync.grid.snapshot import Snapshot
from certsync.io.meters.places import OWN, POWER_UNITS, unit_factor
from certsync.io.meters.reader import MeterReader
from certsync.io.meters.switching import STATUS, SwitchingReader
from certsync.io.tables.cells import shown, word
from certsync.io.tables.header import Header, Layout
from certsync.io.tables.reading import Table, read_table
from certsync.io.tables.wide import WideTable
from certsync.io.tables.wide_header import as_name

_LIST = Layout(("kind", "name", "sigma"), (*OWN.optional, "value"), ("sigma",), OWN.units)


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
        require_network(network)
        layout = replace(_LIST, units=POWER_UNITS) if skip_unsupported else _LIST
        listed = read_table(meters, [layout], sheet)
        names = _names(listed)
        listed = _as_meter_table(listed)
        reader = MeterReader(listed, network, skip_unsupported, skip_unusable)
        self._network, self._switching, self.notes = network, SwitchingReader(reader), reader.notes
        self._check(listed, reader)
        statuses = self._switching.rows(listed, (STATUS,))
        self._statuses = [] if statuses is None else np.flatnonzero(statuses).tolist()
        lenient = skip_unusable or skip_unsupported
        self._wide = WideTable(readings, names, set(self._statuses), _is_unit, lenient)
        self._check_units(listed, names)
        places = np.array(names, dtype=object)
        self._table = replace(listed, source=self._wide.source, word="column", places=places)
        self.times = self._wide.times

    def __iter__(self) -> Iterator[Snapshot]:
        for time, row in zip(self.times, self._wide, strict=True):
            snapshot = partial(Snapshot, time, read_for=self._network)
            if row.fault:
                yield snapshot(None, self._wide.error(row.place, row.fault))
                continue
            values = row.values.tolist()
            for position, cell in zip(self._statuses, row.words, strict=True):
                values[position] = cell
            table = replace(self._table, columns=self._table.columns | {"value": values})
            try:
                network, meters = self._switching.read(table)
            except InputError as error:
                column = str(error.source).removeprefix(table.source).removeprefix(", ")
                cause = f"in the {column}, {error.cause}" if column else error.cause
                yield snapshot(None, self._wide.error(row.place, cause))
            else:
                yield snapshot(meters, network=network)

    def _check(self, listed: Table, reader: MeterReader) -> None:
        """A fault of the list is one error, at its own line, and not one in every snapshot."""
        if (rows := self._switching.rows(listed)) is not None:
            self._switching.check(listed.select(rows))
            listed = listed.select(~rows)
        reader.check(listed)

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


def _is_unit(text: str) -> bool:
    for kind in range(len(KINDS)):
        with suppress(ValueError):
            unit_factor(kind, text)
            return bool(word(text, ""))
    return False
