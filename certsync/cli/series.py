"""`estimate` on a table of several times: the run, its summary, its JSON and its exit status."""

import json
from typing import Any

from certsync.cli import BAD_INPUT, UNOBSERVABLE
from certsync.cli.console import note, say, say_json, warn
from certsync.cli.inputs import Series
from certsync.cli.outputs import Outputs
from certsync.errors import UnobservableError
from certsync.report.estimates import estimate_record, failure_record
from certsync.report.series import by_text, series_summary
from certsync.series.outcomes import Outcome
from certsync.series.run import estimate_series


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
            _say_json(series.network.name, outcomes)
        else:
            say(*series_summary(series.network, outcomes))
    return max(map(_exit_status, outcomes))


def _exit_status(outcome: Outcome) -> int:
    if outcome.estimate:
        return 0 if outcome.estimate.certificate.certified else 1
    return UNOBSERVABLE if isinstance(outcome.error, UnobservableError) else BAD_INPUT


def _note_troubles(outcomes: list[Outcome]) -> None:
    for line in by_text((o.time, str(o.error)) for o in outcomes if o.error):
        note(f"error: {line}")
    warnings = (
        (o.time, warning)
        for o in outcomes
        if o.estimate
        for warning in (*o.estimate.warnings, *o.derived.warnings)
    )
    warn(*by_text(warnings))


def _say_json(case: str, outcomes: list[Outcome]) -> None:
    """One snapshot at a time, because a year of them is too large to hold as rows."""
    print(f'{{"case": {json.dumps(case)}, "simulated": null, "snapshots": [')
    for position, outcome in enumerate(outcomes):
        if position:
            print(",", end="")
        say_json({"time": outcome.time} | _record(case, outcome))
    print("]}")


def _record(case: str, outcome: Outcome) -> dict[str, Any]:
    if result := outcome.estimate:
        figures = outcome.derived
        return estimate_record(result, errors=figures.errors, more_warnings=figures.warnings)
    status = "unobservable" if _exit_status(outcome) == UNOBSERVABLE else "failed"
    return failure_record(case, status, str(outcome.error))
