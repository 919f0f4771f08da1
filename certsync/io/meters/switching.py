"""Rows of the kinds `status` and `tap`, which give a snapshot a topology of its own."""

import math
import re
from functools import cache, cached_property

import numpy as np

from certsync._arrays import BoolArray
from certsync.errors import InputError
from certsync.grid.case import Case, case_of
from certsync.grid.labels import Label, Names
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.snapshot import KEPT_TOPOLOGIES
from certsync.io.meters.places import OWN, SWITCHING_KINDS
from certsync.io.meters.reader import MeterReader
from certsync.io.meters.sites import look_up
from certsync.io.tables.cells import (
    Cell,
    Notation,
    Unreadable,
    as_cell,
    is_number,
    shown,
    whole_number,
    word,
)
from certsync.io.tables.reading import Table

STATUS, TAP = SWITCHING_KINDS

_STATUSES: dict[Cell, float] = {
    **dict.fromkeys(("1", "in", "on", "closed", "true", as_cell(True)), 1.0),
    **dict.fromkeys(("0", "out", "off", "open", "false", as_cell(False)), 0.0),
    "": math.nan,
}
_ZERO_OR_ONE = re.compile(r"[01][.,]0*")
_AS_IN_CASE = "a status or a tap that has no value, so the case's own holds"

Settings = dict[tuple[str, Label], float]  # by kind and element


class SwitchingReader:
    """Reads the rows of each snapshot for the network that its statuses and taps make."""

    def __init__(self, reader: MeterReader) -> None:
        self._given, self._own = reader, reader.table.layout == OWN
        self._readers: dict[bytes, MeterReader] = {}  # by topology, the last used last
        self._last: tuple[Settings, MeterReader] = {}, reader
        self._kind, self._element = cache(_kind_name), cache(self._find_element)

    def read(self, table: Table) -> tuple[Network, Measurements]:
        reader = self._given
        if (rows := self.rows(table)).any():
            reader = self.reader_for(table.select(rows), table)
            table = table.select(~rows)
            require_meters(table)
        return reader.network, reader.read(table)

    def rows(self, table: Table, names: tuple[str, ...] = SWITCHING_KINDS) -> BoolArray:
        """Those of these kinds."""
        cells = table.columns[self._given.subject[0]]
        spellings = {cell for cell in set(cells) if self._kind(cell) in names}
        if not spellings:
            return np.zeros(len(cells), dtype=bool)
        return np.fromiter(map(spellings.__contains__, cells), bool)

    def check(self, rows: Table) -> None:
        """Refuse what is wrong with rows of these kinds, whatever their values."""
        rows.map(self._element, *self._given.subject)
        rows.map(_refuse_sigma, rows.layout.decimals[1])

    def _settings(self, table: Table, rows: Table) -> Settings:
        self.check(rows)
        elements, settings = rows.map(self._element, *self._given.subject), Settings()
        for row, (element, cell) in enumerate(zip(elements, rows.columns["value"], strict=True)):
            try:
                value = _status(cell) if element[0] == STATUS else _tap(cell, table)
            except ValueError as error:
                raise rows.error(row, str(error)) from None
            if math.isnan(value):
                self._given.notes.leave_out(rows, np.array([row]), _AS_IN_CASE)
            elif settings.setdefault(element, value) != value:
                first = rows.place(elements.index(element))
                raise rows.error(row, f"this {element[0]} contradicts the one at {first}")
        return settings

    def reader_for(self, rows: Table, table: Table) -> MeterReader:
        """The reader for the network that these rows of a snapshot's table make."""
        settings = self._settings(table, rows) if len(rows) else {}
        if settings != self._last[0]:
            try:
                self._last = settings, self._reader_of(self._changed(settings))
            except InputError as error:
                self._blame(rows, settings)
                raise rows.error(0, f"with these statuses and taps, {error.cause}") from None
        return self._last[1]

    def _blame(self, rows: Table, settings: Settings) -> None:
        """Refuse the first row that the case does not take."""
        for row, element in enumerate(rows.map(self._element, *self._given.subject)):
            try:
                self._changed({element: settings[element]} if element in settings else {})
            except InputError as error:
                raise rows.error(row, error.cause) from None

    def _reader_of(self, case: Case) -> MeterReader:
        if (topology := case.topology) == self._case.topology:
            return self._given
        reader = self._readers.pop(topology, None) or self._given.on(case.compile())
        self._readers[topology] = reader
        if len(self._readers) > KEPT_TOPOLOGIES:
            del self._readers[next(iter(self._readers))]
        return reader

    def _changed(self, settings: Settings) -> Case:
        status = {label: bool(on) for (kind, label), on in settings.items() if kind == STATUS}
        taps = {label: value for (kind, label), value in settings.items() if kind == TAP}
        return self._case.changed(status, taps)

    @cached_property
    def _case(self) -> Case:
        if (case := case_of(self._given.network)) is None:
            raise ValueError(
                "statuses and taps need a network as load_network gave it, and this one was built "
                "or edited by hand"
            )
        return case

    def _find_element(
        self, kind: Cell, first: Cell, second: Cell, side: Cell, *rest: Cell
    ) -> tuple[str, Label]:
        """The kind, and the element's own label, by whatever name the row knows it."""
        name, labels = self._kind(kind), self._case.labels
        if not self._own:
            second = f"{word(first, 'element_type')} {whole_number(second, 'element')}"
        elif word(first, "bus") or not word(second, "branch"):
            raise ValueError(f"a {name} names its element in the column 'branch', and no bus")
        fitting = [(n, f) for n in (labels.switches, labels.branches) if (f := _find(n, second))]
        if not fitting:
            hint = labels.branches.hint or "use its own labels"
            raise ValueError(f"the case has no branch or switch {shown(second)}: {hint}")
        if len(fitting) > 1:
            raise ValueError(f"{shown(second)} names both a branch and a switch: give its label")
        ((names, found),) = fitting
        label = names.labels[found[0]].item()
        if winding := word(side, "side"):
            if len(found) == 1:
                raise ValueError(f"a {name} is that of the whole element: leave its side empty")
            label = f"{label} {winding}"
        return name, label


def require_meters(table: Table) -> None:
    if not len(table):
        raise InputError("the table has statuses or taps, but no meters", table.source)


def _find(names: Names, cell: Cell) -> list[int]:
    """A switch may go by text where the branches have numbers, and the other way round."""
    if names.numbered and not is_number(cell):
        return names.find(word(cell, "branch"))
    return look_up(names, cell, "branch")[1]


def _kind_name(cell: Cell) -> str:
    return "" if isinstance(cell, Unreadable) else word(cell, "")


def _status(cell: Cell) -> float:
    """1 for in, 0 for out, or NaN for an empty cell."""
    if cell in _STATUSES:
        return _STATUSES[cell]
    if (text := word(cell, "the status")) in _STATUSES:
        return _STATUSES[text]
    if _ZERO_OR_ONE.fullmatch(text):
        return float(text[0])
    raise ValueError(f"the status {shown(cell)} is neither 1 (in, or closed) nor 0 (out, or open)")


def _tap(cell: Cell, table: Table) -> float:
    """The table's other numbers settle what 1,025 is."""
    try:
        return Notation(frozenset(), grouped=False).number(cell, "the tap")
    except ValueError:
        cells = (c for name in table.layout.decimals for c in table.columns[name])
        return Notation.of(set(cells), table.point_by_default).number(cell, "the tap")


def _refuse_sigma(cell: Cell) -> None:
    if word(cell, "sigma").strip("0.,"):
        raise ValueError("a status or a tap is taken as it is given: leave its sigma empty")
