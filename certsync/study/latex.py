"""A table as LaTeX that needs no package."""

import math
import os
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from certsync._arguments import check_arguments
from certsync.errors import InputError
from certsync.io.atomic import write_text
from certsync.study.columns import column_names

Format = str | Callable[[float], str]

_DIGITS = ".3g"
_ESCAPES = str.maketrans(
    {sign: rf"\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[*"}  # at the start of a row, \\ would take these
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def latex_table(
    table: pd.DataFrame,
    path: str | os.PathLike[str] | None = None,
    *,
    headings: Mapping[str, str] | None = None,
    formats: Format | Mapping[str, Format] = _DIGITS,
) -> str:
    """The table as a `tabular`, which is also written to `path`. All its text is escaped.

    `headings` replaces the names of some columns by LaTeX of your own. `formats` is a format such
    as ".2f" or ".0%", or a function of a number, for all floats or by column. NAME_low and
    NAME_high follow NAME in brackets. An index is shown if it has a name.
    """
    check_arguments(latex_table, locals())
    headings = headings or {}
    column_names(table, ())
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    if table.columns.has_duplicates or table.columns.empty:
        raise InputError("the table needs columns, each with a name of its own")
    column_names(table, [*headings, *formats] if isinstance(formats, Mapping) else headings)
    ends = {name: [f"{name}_low", f"{name}_high"] for name in table.columns}
    ends = {name: pair for name, pair in ends.items() if set(pair) <= set(table.columns)}
    shown = [name for name in table.columns if all(name not in pair for pair in ends.values())]

    columns = []
    for name in shown:
        form = formats.get(name, _DIGITS) if isinstance(formats, Mapping) else formats
        cells = [_cell(value, form) for value in table[name]]
        if name in ends:
            for row, (low, high) in enumerate(table[ends[name]].itertuples(index=False)):
                if pd.notna(low) and pd.notna(high):
                    cells[row] += f" [{_cell(low, form)}, {_cell(high, form)}]"
        columns.append([headings.get(name, _escaped(name)), *cells])
    sides = "".join("r" if table[name].dtype.kind in "iuf" else "l" for name in shown)
    head, *body = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    text = "\n".join([*lines, r"\end{tabular}", ""])
    if path is not None:
        write_text(path, text)
    return text


def _escaped(value: object) -> str:
    """LaTeX that prints this text as it is. The levels of a column's name are joined by blanks."""
    text = " ".join(map(str, value)).strip() if isinstance(value, tuple) else str(value)
    text = "".join(c if c.isprintable() else " " for c in text).translate(_ESCAPES)
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # doubled, these make dashes and quotes


def _cell(value: Any, form: Format) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "--"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return _escaped(value)
    if isinstance(value, Integral):
        return _number(str(value))
    if math.isinf(value):
        return r"$\infty$" if float(value) > 0 else r"$-\infty$"
    try:
        return _number(format(value, form) if isinstance(form, str) else form(float(value)))
    except ValueError as error:
        raise InputError(f"cannot format a number by {form!r}: {error}") from None


def _number(text: str) -> str:
    """A formatted number, with a true minus sign and a power of ten."""
    if parts := re.fullmatch(r"([-+]?[\d.]+)e([-+]?\d+)", text):
        return rf"${parts[1]} \times 10^{{{int(parts[2])}}}$"
    return f"$-${_escaped(text[1:])}" if text.startswith("-") else _escaped(text)
