"""The summary of a series of snapshots, gathered in memory that does not grow with them."""

import math
from collections import Counter
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from certsync.grid.network import Network
from certsync.report import verdict
from certsync.report.text import Line, table_lines

_MOST_ROWS, _MOST_MESSAGES, _MOST_TIMES = 24, 8, 3
_HEADER = "time", "status", "chi-square", "objective", "gap"
_FIGURES = "objective", "lower_bound", "gap", "tolerance"
COLUMNS = (
    *("time", "status", *_FIGURES, "proved", "vm_low_pu", "vm_high_pu", "angle_range_degree"),
    *("magnitudes", "chi_square_passed", "p_value", "removed_meters", "unobservable_buses"),
    *("reason", "warnings"),
)
_NO_ESTIMATE = Line("without an estimate", "doubtful")


def snapshot_row(time: object, record: Mapping[str, Any]) -> dict[str, Any]:
    """A snapshot's record as a row of `COLUMNS`, with NaN for a figure that it lacks."""
    test, (low, high) = record["chi_square"] or {}, record["vm_range"] or (None, None)
    figures = {key: record[key] for key in (*_FIGURES, "angle_range_degree")}
    figures |= {"vm_low_pu": low, "vm_high_pu": high, "p_value": test.get("p_value")}
    return {
        "time": time,
        **{key: record[key] for key in ("status", "magnitudes", "reason")},
        **{key: math.nan if value is None else value for key, value in figures.items()},
        "proved": bool(record["proved"]),
        "chi_square_passed": test.get("passed"),
        "removed_meters": len(record["removed"]),
        "unobservable_buses": len(record["unobservable_buses"]),
        "warnings": "\n".join(record["warnings"]),
    }


class Messages:
    """The first few distinct texts, each with the first few of its times."""

    def __init__(self) -> None:
        self._times: dict[str, list[str]] = {}
        self._counts, self._others = Counter[str](), 0

    def add(self, time: object, text: str) -> None:
        if text not in self._times and len(self._times) == _MOST_MESSAGES:
            self._others += 1
            return
        self._counts[text] += 1
        if len(times := self._times.setdefault(text, [])) < _MOST_TIMES:
            times.append(str(time))

    def lines(self, prefix: str = "") -> list[str]:
        lines = []
        for text, times in self._times.items():
            more = f" and {rest} more" if (rest := self._counts[text] - len(times)) else ""
            lines.append(f"{prefix}at time {', '.join(times)}{more}: {text}")
        if self._others:
            lines.append(f"and {self._others} more; --json or to_frame() gives all")
        return lines


class Tally:
    """Takes each snapshot's record, as `estimate_record` or `failure_record` makes it."""

    def __init__(self) -> None:
        self.count, self.errors, self.warnings = 0, Messages(), Messages()
        self._verdicts, self._reasons = Counter[Line](), Messages()
        self._poor_fits = self._partial = self._to_look_at = 0
        self._first_rows: list[list[str]] = []
        self._notable_rows: list[list[str]] = []
        self._last_time: object = None

    def add(self, time: object, record: Mapping[str, Any]) -> None:
        self.count, self._last_time = self.count + 1, time
        if record["chi_square"] is None:
            self._verdicts[_NO_ESTIMATE] += 1
            self.errors.add(time, record["reason"])
            row, is_fine = [str(time), "no estimate", "", "", "", ""], False
        else:
            row, is_fine = self._add_estimate(time, SimpleNamespace(**record))
        if len(self._first_rows) < _MOST_ROWS:
            self._first_rows.append(row)
        if not is_fine:
            self._to_look_at += 1
            if len(self._notable_rows) < _MOST_ROWS:
                self._notable_rows.append(row)

    def _add_estimate(self, time: object, result: Any) -> tuple[list[str], bool]:
        """Its row, and whether it needs no look."""
        test: Any = SimpleNamespace(**result.chi_square)
        self._verdicts[Line(verdict.phrase(result, result.magnitudes), verdict.tone(result))] += 1
        if not test.passed:
            self._poor_fits += 1
        if getattr(result, "unobservable_buses", None):
            self._partial += 1
        if result.reason:
            self._reasons.add(time, result.reason)
        for warning in result.warnings:
            self.warnings.add(time, warning)
        figures = f"{result.objective:.8g}", f"{result.gap:.2g}", str(len(result.removed))
        row = [str(time), verdict.cell(result), verdict.fit_words(test), *figures]
        return row, result.status == "certified" and test.passed and not result.removed

    def summary(self, network: Network, total: int, removal: bool) -> list[Line]:
        """The verdicts and a table. A long series lists only what needs a look.

        `total` counts the snapshots that were to come. With `removal`, bad meters were looked for.
        """
        count, span = self.count, f"from {self._first_rows[0][0]} to {self._last_time}"
        which = f"{count}" if count == total else f"the first {count} of {total}"
        lines = [Line(f"{network.name}: {network.n_buses} buses, {which} snapshots {span}")]
        for line, number in self._verdicts.most_common():
            lines.append(Line(f"{number} of {count} {line.text}", line.tone))
        if poor := self._poor_fits:
            lines.append(Line(f"{poor} of {count} FAILED the chi-square test", "doubtful"))
        if partial := self._partial:
            lines.append(Line(f"{partial} of {count} leave out unobservable buses", "doubtful"))
        lines += map(Line, self._reasons.lines(prefix="Not certified "))

        if shown := self._first_rows if count <= _MOST_ROWS else self._notable_rows:
            header = (*_HEADER, "removed") if removal else _HEADER
            rows = (row[: len(header)] for row in shown)
            lines += [Line(), *table_lines(header, rows, text_columns=3)]
        if hidden := count - len(shown):
            fine = (
                "" if self._to_look_at > _MOST_ROWS else ", all certified and none with a bad fit"
            )
            rest = "--json, --out or to_frame() gives all"
            lines.append(Line(f"{hidden} snapshots are not listed{fine}; {rest}."))
        return lines
