"""power-grid-model's input data, as JSON or as its dict of arrays, in watts, volts and ohms."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from certsync.errors import InputError
from certsync.grid.case import Case
from certsync.io.cases.pgm.components import APPLIANCES, BRANCHES, read_case
from certsync.io.cases.pgm.sensors import SENSORS, meter_frame
from certsync.io.cases.reader import CaseFile, OwnMeters, Reader
from certsync.io.cases.records import Records, from_json
from certsync.io.meters.places import OWN

_READ = "node", "link", "three_winding_transformer", "shunt", *BRANCHES, *APPLIANCES, *SENSORS
_IDLE = "fault", "transformer_tap_regulator", "voltage_regulator"  # in its own estimator too


class PgmReader(Reader):
    @property
    def _name(self) -> str:
        return self.source.path if isinstance(self.source, CaseFile) else "input data"

    @cached_property
    def _tables(self) -> dict[str, Records]:
        is_file = isinstance(self.source, CaseFile)
        document = self.source.json if is_file else _as_json(self.source)
        return _tables(document, self._name)

    @cached_property
    def _case(self) -> Case:
        with np.errstate(all="ignore"):  # compiling names an element whose numbers overflow
            name = os.path.splitext(os.path.basename(self._name))[0]
            return read_case(self._tables, name, self._name)

    @cached_property
    def _meters(self) -> OwnMeters | None:
        if not any(len(self._tables[name]) for name in SENSORS):
            return None
        with np.errstate(all="ignore"):
            return OwnMeters(meter_frame(self._tables, self._case), OWN, f"{self._name}, sensors")

    def case(self) -> Case:
        return self._case

    def meters(self) -> OwnMeters | None:
        return self._meters


def _tables(document: Any, source: str) -> dict[str, Records]:
    if not isinstance(document, dict):
        raise InputError("this is not power-grid-model's input data", source)
    if document.get("is_batch") or document.get("type", "input") != "input":
        kind = "a batch" if document.get("is_batch") else f"of the type {document['type']!r:.40}"
        raise InputError(f"this power-grid-model data is {kind}: give its input data", source)
    data, attributes = document.get("data", document), document.get("attributes", {})
    if not isinstance(data, dict) or not isinstance(attributes, dict):
        raise InputError("the data and the attributes must each be a JSON object", source)
    for name, rows in data.items():
        if rows and name not in _READ + _IDLE:
            why = "describes an unbalanced grid" if name.startswith("asym_") else "is unknown"
            raise InputError(f"the component {name[:40]!r} {why}, and cannot be read", source)
    tables = {n: from_json(n, data.get(n, []), attributes.get(n, []), source) for n in _READ}
    seen: set[int] = set()
    for table in tables.values():
        table.require_new(table.whole("id"), seen, "id")
    return tables


def _as_json(data: Mapping[Any, Any]) -> dict[str, Any]:
    """Arrays by row or by column. NaN and an integer type's least value stand for no value."""
    document = {}
    for component, table in data.items():
        names = table if isinstance(table, Mapping) else np.asarray(table).dtype.names or ()
        columns = {}
        for name in names:
            values = np.asarray(table[name])
            blank = np.iinfo(values.dtype).min if values.dtype.kind == "i" else np.nan
            missing = (values == blank) | (values != values)
            columns[getattr(name, "value", name)] = np.ma.array(values, mask=missing).tolist()
        rows = zip(*columns.values(), strict=False)
        document[getattr(component, "value", component)] = [
            dict(zip(columns, row, strict=True)) for row in rows
        ]
    return document
