"""The summary of a series of snapshots."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from certsync.grid.network import Network
from certsync.report import verdict
from certsync.report.text import Line, table_lines

if TYPE_CHECKING:
    from certsync.series.outcomes import Outcome

_MOST_ROWS, _MOST_MESSAGES, _MOST_TIMES = 24, 8, 3
_HEADER = "time", "status", "chi-square", "objective", "gap"


def series_summary(network: Network, outcomes: Sequence["Outcome"]) -> list[Line]:
    """A tally of the verdicts and a table. A long series lists only what needs a look."""
    total, span = len(outcomes), f"from {outcomes[0].time} to {outcomes[-1].time}"
    lines = [Line(f"{network.name}: {network.n_buses} buses, {total} snapshots {span}")]
    for line, count in Counter(map(_verdict, outcomes)).most_common():
        lines.append(Line(f"{count} of {total} {line.text}", line.tone))
    estimates = [(o.time, o.estimate) for o in outcomes if o.estimate]
    if poor := sum(not result.chi_square.passed for _, result in estimates):
        lines.append(Line(f"{poor} of {total} FAILED the chi-square test", "doubtful"))
    reasons = ((time, why) for time, result in estimates if (why := result.certificate.reason))
    lines += map(Line, by_text(reasons, prefix="Not certified "))

    listed = outcomes if total <= _MOST_ROWS else list(filter(_needs_a_look, outcomes))
    if shown := listed[:_MOST_ROWS]:
        removal = any(result.remove_bad_data for _, result in estimates)
        header = (*_HEADER, "removed") if removal else _HEADER
        rows = (_row(outcome)[: len(header)] for outcome in shown)
        lines += [Line(), *table_lines(header, rows, text_columns=3)]
    if hidden := total - len(shown):
        fine = "" if len(listed) > _MOST_ROWS else ", all certified and none with a bad fit"
        lines.append(Line(f"{hidden} snapshots are not listed{fine}; --json and --out give all."))
    return lines


def by_text(messages: Iterable[tuple[object, str]], prefix: str = "") -> list[str]:
    """Each distinct message once, after the `prefix` and its times."""
    times_of = defaultdict(list)
    for time, text in messages:
        times_of[text].append(str(time))
    lines = []
    for text, times in list(times_of.items())[:_MOST_MESSAGES]:
        more = f" and {len(times) - _MOST_TIMES} more" if len(times) > _MOST_TIMES else ""
        lines.append(f"{prefix}at time {', '.join(times[:_MOST_TIMES])}{more}: {text}")
    if len(times_of) > _MOST_MESSAGES:
        lines.append(f"and {len(times_of) - _MOST_MESSAGES} more; --json gives all")
    return lines


def _verdict(outcome: "Outcome") -> Line:
    if (result := outcome.estimate) is None:
        return Line("without an estimate", "doubtful")
    certificate = result.certificate
    return Line(verdict.phrase(certificate, result.magnitudes), verdict.tone(certificate))


def _needs_a_look(outcome: "Outcome") -> bool:
    result = outcome.estimate
    if result is None or not result.certificate.certified:
        return True
    return not result.chi_square.passed or bool(result.removed)


def _row(outcome: "Outcome") -> list[str]:
    if (result := outcome.estimate) is None:
        return [str(outcome.time), "no estimate", "", "", "", ""]
    certificate = result.certificate
    return [
        str(outcome.time),
        verdict.cell(certificate),
        verdict.fit_words(result.chi_square),
        f"{certificate.objective:.8g}",
        f"{certificate.gap:.2g}",
        str(len(result.removed)),
    ]
