"""pandapower's JSON files, read as data.

pandapower's own loader imports the modules that a file names, builds its controller objects, and
follows paths to other files. Here only tables and plain values are decoded.
"""

import copy
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from certsync.errors import InputError
from certsync.io.atomic import write_text
from certsync.io.cases.foreign import describe_json
from certsync.io.cases.reader import CaseFile, parse_json
from certsync.io.quiet import without_log, without_warnings

_SETTINGS = ("name", "version", "format_version", "f_hz", "sn_mva", "sn_kva", "user_pf_options")
_NOT_NEEDED = ("controller", "characteristic", "protection", "group", "output_writer")


def import_pandapower(source: str | None = None) -> Any:
    try:
        import pandapower
    except ImportError as error:
        cause = 'reading this net needs the package pandapower: pip install "pandapower>=3.5"'
        raise InputError(cause, source) from error
    return pandapower


@contextmanager
def calling_pandapower(action: str, source: str | None) -> Iterator[None]:
    """Keep pandapower's log quiet, and turn its exceptions, of whatever class, into InputError."""
    try:
        with without_log("pandapower"), without_warnings():
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"cannot {action} ({type(error).__name__}: {reason})", source) from error


def read_net(path: str | os.PathLike[str]) -> Any:
    """The net in a file from `pandapower.to_json`, without its controllers, groups and geodata."""
    file = path if isinstance(path, CaseFile) else CaseFile(path)
    return _net(_content(file), file.path)


def _net(content: dict[str, Any], source: str) -> Any:
    pandapower = import_pandapower(source)
    with calling_pandapower("read the pandapower net", source):
        net = empty_net()
        for key, entry in content.items():
            if key in _SETTINGS or key == "std_types":
                net[key] = _plain(entry)
            elif not (key in _NOT_NEEDED or key.startswith("_") or key.endswith("_geodata")):
                if _is_table(entry):
                    net[key] = _frame(entry, key, source)
                elif hasattr(net.get(key), "iloc") and not key.startswith("res_"):
                    raise InputError(f"net.{key} is not a table", source)
        pandapower.convert_format(net)
    return net


def copy_with_tables(
    source: CaseFile, path: str | os.PathLike[str], frames: Mapping[str, Any]
) -> None:
    """Copy a net's file with some tables of floats replaced, and all else as it was."""
    document, content = source.json, _content(source)
    for name, frame in frames.items():
        data = frame.astype(object).where(frame.abs() < math.inf, None).to_numpy().tolist()
        table = {"columns": list(frame.columns), "index": frame.index.tolist(), "data": data}
        content[name] = {
            "_module": "pandas.core.frame",
            "_class": "DataFrame",
            "_object": json.dumps(table),
            "orient": "split",
            "dtype": dict.fromkeys(frame.columns, "float64"),
        }
    write_text(path, json.dumps(document, indent=2))


def empty_net() -> Any:
    """Making one takes pandapower far longer than copying it, or than reading most files."""
    return copy.deepcopy(_first_empty_net())


@cache
def _first_empty_net() -> Any:
    return import_pandapower().create_empty_network()


def _content(file: CaseFile) -> dict[str, Any]:
    """The part of a file's JSON that holds the net's entries."""
    document = content = file.json
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        content = document.get("_object")
        if isinstance(content, str):  # older versions nest the text
            content = document["_object"] = parse_json(content, file.path)
    if not (isinstance(content, dict) and _is_table(content.get("bus"))):
        raise InputError(describe_json(document), file.path)
    return content


def _is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _plain(entry: Any) -> Any:
    """A value with pandapower's wrappers around numbers taken off."""
    if not isinstance(entry, dict):
        return entry
    if "_class" not in entry:
        return {key: _plain(value) for key, value in entry.items()}
    name, value = str(entry["_class"]), entry.get("_object")
    if name.startswith("bool"):
        return str(value).lower() in ("true", "1")
    if name.startswith(("int", "uint", "float")) and isinstance(value, str | int | float):
        return float(value) if name.startswith("float") else int(value)
    return None


def _frame(entry: dict[str, Any], name: str, source: str) -> Any:
    import pandas as pd

    try:
        table = json.loads(entry["_object"])
        if entry.get("orient") == "split":
            frame = pd.DataFrame(table["data"], index=table["index"], columns=table["columns"])
        else:
            frame = pd.DataFrame(table)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the table net.{name} is damaged", source) from error
    if frame.index.dtype == object and all(str(label).isdecimal() for label in frame.index):
        frame.index = frame.index.astype("int64")
    dtypes = entry.get("dtype")
    for column in frame.columns:
        dtype = str(dtypes.get(column)) if isinstance(dtypes, dict) else ""
        values = frame[column]
        if column == "geo":
            frame[column] = None
        elif dtype.startswith("float") or (dtype == "bool" and not len(frame)):
            frame[column] = values.astype(dtype)
        elif dtype.startswith(("int", "uint")) and (values.dtype.kind == "i" or not len(frame)):
            frame[column] = values.astype("int64")
        elif dtype.startswith("datetime") and values.dtype.kind in "if":
            frame[column] = pd.to_datetime(values, unit="ms", utc="," in dtype, errors="coerce")
        elif values.dtype == object:
            frame[column] = pd.Series([*map(_plain, values)], index=frame.index, dtype=object)
    return frame
