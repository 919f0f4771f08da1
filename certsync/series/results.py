"""The outcomes of a whole series, in words and as tables."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from certsync.errors import InputError, UnobservableError
from certsync.estimation.results import ESTIMATE_TABLES, estimate_columns
from certsync.grid.network import Network
from certsync.report import series, tables, verdict
from certsync.report.display import BriefList, Summary, as_frame, named, require_table
from certsync.report.estimates import EDITED, failure_record, short_record
from certsync.report.text import Line, counted
from certsync.series.outcomes import Outcome

if TYPE_CHECKING:
    import pandas as pd

_MOST_VERDICTS = 4


class Outcomes(BriefList[Outcome]):
    """The list that `estimate_series` returns: one `Outcome` per snapshot."""

    network: Network

    def __repr__(self) -> str:
        verdicts = Counter(map(_verdict, self)).most_common()
        said = [f"{count} {words}" for words, count in verdicts[:_MOST_VERDICTS]]
        if others := sum(count for _, count in verdicts[_MOST_VERDICTS:]):
            said.append(f"{others} others")
        if poor := sum(1 for one in self if one.estimate and not one.estimate.chi_square.passed):
            said.append(f"{poor} FAILED the chi-square test")
        span = f" from {self[0].time} to {self[-1].time}" if self else ""
        return named(self, counted(len(self), "snapshot") + span, *said)

    def summary(self) -> Summary:
        """What `certsync estimate` prints for a series, with its errors and warnings last."""
        if not self:
            return Summary(f"{self.network.name}: no snapshots")
        tally = series.Tally()
        for outcome in self:
            tally.add(outcome.time, record_of(outcome))
        removal = any(one.estimate.remove_bad_data for one in self if one.estimate)
        notes = [*tally.errors.lines("error: "), *tally.warnings.lines("warning: ")]
        return Summary.of([*tally.summary(self.network, len(self), removal), *map(Line, notes)])

    def to_frame(self, table: str = "snapshots") -> "pd.DataFrame":
        """A row per time with its verdict; or the "buses", "branches" or "meters" of all times.

        Those three are the tables of `Estimate.to_frame`, indexed by the time and then by their
        own labels. A snapshot without an estimate has no rows in them.
        """
        require_table(table, "snapshots", *ESTIMATE_TABLES)
        if table == "snapshots":
            rows = [series.snapshot_row(one.time, record_of(one)) for one in self]
            return as_frame(tables.from_rows(series.COLUMNS, rows))
        parts = [(one.time, estimate_columns(one.estimate, table)) for one in self if one.estimate]
        if not parts:
            raise InputError(f"no snapshot has an estimate, so there is no table of {table}")
        return as_frame(tables.stacked(parts), index=2)


def record_of(outcome: Outcome) -> dict[str, Any]:
    """The keys of the snapshot's JSON that tell its verdict."""
    result, error = outcome.estimate, outcome.error
    if result is not None:
        return failure_record("", "edited", EDITED) if result.edited else short_record(result)
    if isinstance(error, UnobservableError):
        return failure_record("", "unobservable", str(error), error.buses)
    return failure_record("", "failed", str(error))


def _verdict(outcome: Outcome) -> str:
    if (result := outcome.estimate) is None:
        return "without an estimate"
    return "edited" if result.edited else verdict.phrase(result.certificate, result.magnitudes)
