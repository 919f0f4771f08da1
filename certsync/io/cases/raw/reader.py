"""A RAW or RAWX file as a `Case`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from certsync.errors import InputError
from certsync.grid.case import Case
from certsync.io.cases.balance import checked
from certsync.io.cases.raw.elements import add_devices, add_lines, add_shunts
from certsync.io.cases.raw.grid import Grid
from certsync.io.cases.raw.text import NOUNS, UNREAD, read_tables, require_version
from certsync.io.cases.raw.transformers import add_transformers
from certsync.io.cases.reader import Reader
from certsync.io.cases.records import Records, from_json
from certsync.io.text import read_text

# Tables of RAWX that hold settings of solvers, or details of what is read elsewhere
_SETTINGS = "gauss newton adjust tysl solver rating ntermdcbus ntermdclink iatransfer loadtype"
_HINT = "a branch is FROM-TO-CIRCUIT, such as 1-2-1, with its buses in the file's order"


class RawReader(Reader):
    def case(self) -> Case:
        path = self.source.path
        return _case(read_tables(read_text(path), path), path)


class RawxReader(Reader):
    def case(self) -> Case:
        return _case(_json_tables(self.source.json, self.source.path), self.source.path)


def _case(tables: dict[str, Records], path: str) -> Case:
    with np.errstate(all="ignore"):  # compiling names an element whose numbers overflow
        grid = Grid(tables, path)
        add_lines(grid)
        add_transformers(grid)
        add_shunts(grid)
        add_devices(grid)
    name = os.path.splitext(os.path.basename(path))[0]
    words = {"side_by_bus": True}
    return checked(grid.parts.case(name, grid.base, words, branch_hint=_HINT, solved=grid.solved))


def _json_tables(document: Any, path: str) -> dict[str, Records]:
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise InputError("this is not a RAWX file: it has no network with a caseid", path)
    tables = {name: Records(noun, {}, 0, path) for name, noun in NOUNS.items()}
    unknown = []
    for name, table in network.items():
        if name in UNREAD or name in _SETTINGS.split():
            continue
        if not isinstance(table, dict):
            raise InputError(f"{name[:40]!r} is not a table with fields and data", path)
        rows = table.get("data", [])
        if isinstance(rows, list) and rows and not isinstance(rows[0], list):
            rows = [rows]
        if name in tables:
            read = from_json(name, rows, table.get("fields"), path)
            tables[name] = replace(read, columns={k.lower(): v for k, v in read.columns.items()})
        elif rows:
            unknown.append(name)
    if len(tables["caseid"]) != 1:
        raise InputError("the caseid table must have one row", path)
    require_version(tables["caseid"].number("rev", 35)[0], path, None)
    if unknown:
        raise InputError(f"the table {unknown[0][:40]!r} is unknown, and may change the grid", path)
    return tables
