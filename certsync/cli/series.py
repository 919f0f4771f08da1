"""`estimate` on a table of several times: the run, its summary, its JSON and its exit status."""

import json
from collections import Counter, defaultdict
from typing import Any

from certsync.cli import BAD_INPUT, UNOBSERVABLE
from certsync.cli.console import note, say, say_json, say_table
from certsync.cli.estimates import estimate_json, verdict_words
from certsync.cli.inputs import Series
from certsync.cli.outputs import Outputs
from certsync.errors import UnobservableError
from certsync.estimation.results import Estimate
from certsync.io.tables.time_columns import Time
from certsync.series.run import Outcome, estimate_series

_MOST_ROWS, _MOST_MESSAGES, _MOST_TIMES = 24, 8, 3
_NULL_WITHOUT_A_STATE = (
    *("simulated", "objective", "lower_bound", "gap", "tolerance", "proved", "unique"),
    *("vm_range", "angle_range_degree", "magnitudes", "chi_square"),
    *("start", "converged", "iterations", "seconds", "error"),
)


def run_series(series: Series, outputs: Outputs, settings: dict[str, Any], *, as_json: bool) -> int:
    """Estimate, write the tables, print, and return the highest exit status of any snapshot."""
    outputs.check_series(series)
    outcomes = estimate_series(series.network, series.snapshots, derive=outputs.figures, **settings)
    solved = [(series.at(k), o.estimate, o.derived) for k, o in enumerate(outcomes) if o.estimate]
    try:
        if solved:  # else the files keep what they hold
            outputs.write_series(solved)
    finally:  # a full disk must not lose a long run's verdicts
        _note_troubles(outcomes)
        if as_json:
            _say_json(series, outcomes)
        else:
            _say_summary(series, outcomes, removal=outputs.removal)
    return max(map(_exit_status, outcomes))


def _exit_status(outcome: Outcome) -> int:
    if outcome.estimate:
        return 0 if outcome.estimate.certificate.certified else 1
    return UNOBSERVABLE if isinstance(outcome.error, UnobservableError) else BAD_INPUT


def _note_troubles(outcomes: list[Outcome]) -> None:
    for line in _by_text([(o.time, str(o.error)) for o in outcomes if o.error]):
        note(f"error: {line}")
    warnings = [
        (o.time, warning)
        for o in outcomes
        if o.estimate
        for warning in (*o.estimate.warnings, *o.derived.warnings)
    ]
    for line in _by_text(warnings):
        note(f"warning: {line}")


def _by_text(messages: list[tuple[Time, str]]) -> list[str]:
    """Each distinct message once, after its times."""
    times_of = defaultdict(list)
    for time, text in messages:
        times_of[text].append(str(time))
    lines = []
    for text, times in list(times_of.items())[:_MOST_MESSAGES]:
        more = f" and {len(times) - _MOST_TIMES} more" * (len(times) > _MOST_TIMES)
        lines.append(f"at time {', '.join(times[:_MOST_TIMES])}{more}: {text}")
    if len(times_of) > _MOST_MESSAGES:
        lines.append(f"and {len(times_of) - _MOST_MESSAGES} more; --json gives all")
    return lines


def _say_json(series: Series, outcomes: list[Outcome]) -> None:
    """One snapshot at a time, because a year of them is too large to hold as rows."""
    print(f'{{"case": {json.dumps(series.network.name)}, "simulated": null, "snapshots": [')
    for position, outcome in enumerate(outcomes):
        if outcome.estimate:
            entry = estimate_json(series.at(position), outcome.estimate, outcome.derived)
        else:
            entry = _failure_json(series, outcome)
        print("," * bool(position), end="")
        say_json({"time": outcome.time} | entry)
    print("]}")


def _failure_json(series: Series, outcome: Outcome) -> dict[str, Any]:
    """The usual keys, so that a script can read every snapshot alike."""
    return dict.fromkeys(_NULL_WITHOUT_A_STATE) | {
        "case": series.network.name,
        "status": "unobservable" if _exit_status(outcome) == UNOBSERVABLE else "failed",
        "reason": str(outcome.error),
        "warnings": [],
        "removed": [],
        "buses": [],
    }


def _say_summary(series: Series, outcomes: list[Outcome], *, removal: bool) -> None:
    network, total = series.network, len(outcomes)
    span = f"from {outcomes[0].time} to {outcomes[-1].time}"
    say(f"{network.name}: {network.n_buses} buses, {total} snapshots {span}")
    for verdict, count in Counter(_verdict(o.estimate) for o in outcomes).most_common():
        colour = "green" if verdict.startswith("certified") else "yellow"
        say(f"{count} of {total} {verdict}", colour)
    estimates = [(o.time, o.estimate) for o in outcomes if o.estimate]
    if poor := sum(_fit(result) == "FAILED" for _, result in estimates):
        say(f"{poor} of {total} FAILED the chi-square test", "yellow")
    for line in _by_text([(t, why) for t, e in estimates if (why := e.certificate.reason)]):
        say(f"Not certified {line}" if line.startswith("at") else line)

    shown = outcomes if total <= _MOST_ROWS else list(filter(_needs_a_look, outcomes))
    if shown:
        say()
        header = ["time", "status", "chi-square", "objective", "gap", *["removed"] * removal]
        say_table(header, (_row(o)[: len(header)] for o in shown[:_MOST_ROWS]), 3)
    if hidden := total - len(shown[:_MOST_ROWS]):
        fine = "" if len(shown) > _MOST_ROWS else ", all certified and none with a bad fit"
        say(f"{hidden} snapshots are not listed{fine}; --json and --out give all.")


def _verdict(result: Estimate | None) -> str:
    if result is None:
        return "without an estimate"
    words = verdict_words(result.certificate)
    if words != "certified":
        return words + ", at the fixed magnitudes" * (result.magnitudes == "fixed")
    fixed = result.magnitudes == "fixed"
    return f"certified over {'all angles, at the fixed magnitudes' if fixed else 'all states'}"


def _fit(result: Estimate) -> str:
    test = result.chi_square
    return "no test" if test.threshold is None else "passed" if test.passed else "FAILED"


def _needs_a_look(outcome: Outcome) -> bool:
    result = outcome.estimate
    if result is None or not result.certificate.certified:
        return True
    return _fit(result) == "FAILED" or bool(result.removed)


def _row(outcome: Outcome) -> list[str]:
    if (result := outcome.estimate) is None:
        return [str(outcome.time), "no estimate", "", "", "", ""]
    certificate = result.certificate
    status, *ranges = verdict_words(certificate).split(" for ", 1)
    return [
        str(outcome.time),
        status + " on a range" * len(ranges),
        _fit(result),
        f"{certificate.objective:.8g}",
        f"{certificate.gap:.2g}",
        str(len(result.removed)),
    ]
