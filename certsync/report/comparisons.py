"""The summary of a comparison of methods."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from certsync.report import verdict
from certsync.report.display import named
from certsync.report.text import Line, table_lines

if TYPE_CHECKING:
    from certsync.study.compare.run import Record

# Heading: the record's field, and its format.
_COLUMNS = {
    "objective": ("objective", ".8g"),
    "lower bound": ("lower_bound", ".8g"),
    "gap": ("gap", ".1e"),
    "SDP's bound": ("relaxation_bound", ".8g"),
    "error (deg)": ("angle_rmse_degree", ".3g"),
    "error (pu)": ("vm_rmse_pu", ".2g"),
    "iterations": ("iterations", "d"),
    "seconds": ("seconds", ".5f"),
    "fastest": ("seconds_min", ".5f"),
    "slowest": ("seconds_max", ".5f"),
    "runs": ("repeats", "d"),
}


def comparison_summary(records: Sequence["Record"]) -> list[Line]:
    """A row per method, then each remark once, after the methods that it is about."""
    columns = {
        heading: (name, style)
        for heading, (name, style) in _COLUMNS.items()
        if any(getattr(record, name) is not None for record in records)
    }
    if not any(map(bounds_differ, records)):
        columns.pop("SDP's bound", None)
    rows = [
        [record.method, verdict.cell(record)]
        + [_cell(getattr(record, name), style) for name, style in columns.values()]
        for record in records
    ]
    lines = table_lines(["method", "status", *columns], rows, text_columns=2)

    methods_of: dict[str, list[str]] = {}
    for record in records:
        for remark in _remarks(record):
            methods_of.setdefault(remark, []).append(record.method)
    if methods_of:
        lines.append(Line())
    for remark, methods in methods_of.items():
        subject = "all" if len(methods) == len(records) > 2 else ", ".join(methods)
        lines.append(Line(f"{subject}: {remark}"))
    return lines


def record_repr(record: "Record") -> str:
    figures = (
        f"{words}{value:{style}}{unit}"
        for words, value, style, unit in (
            ("objective ", record.objective, ".8g", ""),
            ("gap ", record.gap, ".2g", ""),
            ("", record.seconds, ".2g", " s"),
        )
        if value is not None
    )
    reason = record.reason if record.objective is None else None
    return named(record, repr(record.method), verdict.bare_phrase(record), *figures, reason)


def bounds_differ(record: "Record") -> bool:
    """Whether a relaxation's bound says something that the record's lower bound does not."""
    own, common = record.relaxation_bound, record.lower_bound
    return own is not None and common is not None and abs(own - common) > 1e-8 * common


def _remarks(record: "Record") -> list[str]:
    remarks = [record.reason] if record.reason else []
    for assumed in verdict.ranges(record, verdict.BEST_STATE):
        remarks.append(f"the lower bound covers only {assumed}")
    if span := record.relaxation_vm_range:
        remarks.append(f"the SDP's bound covers only {verdict.magnitude_range(span)}")
    return remarks


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
