"""`estimate` on a table of several times: the run, its summary, its JSON and its exit status.

Each outcome becomes an *entry*: its time, its JSON record, and its rows of the tables. All that
is printed or written is made from entries, so an interrupted run's serve as well as new ones.
"""

import gc
import hashlib
import json
import os
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from certsync.cli import BAD_INPUT, UNOBSERVABLE
from certsync.cli.console import note, say, say_json, warn
from certsync.cli.inputs import Inputs, Series
from certsync.cli.options import Working
from certsync.cli.outputs import Outputs
from certsync.cli.stopping import stopped_by_signals
from certsync.errors import InputError, UnobservableError
from certsync.estimation.estimator import Estimator
from certsync.estimation.results import Estimate
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.atomic import is_stream
from certsync.io.results.journal import SUFFIX, Entry, Journal, fingerprint
from certsync.io.tables.writing import as_rows
from certsync.report.estimates import estimate_record, failure_record
from certsync.report.series import Tally
from certsync.series.outcomes import Outcome
from certsync.series.progress import with_progress
from certsync.series.run import in_runs, run_length
from certsync.workers import count_workers

_EXIT_STATUS = {"certified": 0, "failed": BAD_INPUT, "unobservable": UNOBSERVABLE}  # else 1
_FEW_LEFT = 100  # so many snapshots are still estimated, for their verdicts, if none can be saved
_USUAL_THRESHOLD = 2000  # Python's own since 3.13
_FLAGS = {"angle_range_degree": "angle_range"}  # where a keyword's option has another name


def run_series(
    series: Series,
    outputs: Outputs,
    settings: dict[str, Any],
    working: Working,
    plot: str | None,
    *,
    as_json: bool,
) -> int:
    """Estimate, write the tables, print, and return the highest exit status of any snapshot."""
    outputs.check_series(series)
    Estimator(series.network, **settings)  # a wrong setting is one error, not one per snapshot
    # The command starts with the collector held back, but only that frees a partial analysis.
    gc.set_threshold(min(gc.get_threshold()[0], _USUAL_THRESHOLD))
    workers = min(count_workers(working.workers), series.total)
    length = run_length(series.network, series.total, workers, working.scheduler)
    journal = _journal(series, outputs, settings, length, working.resume)
    with stopped_by_signals() as raise_if_stopped, journal or nullcontext():
        report = _Report(series, outputs.removal, as_json, plotted=bool(plot))
        try:
            if journal:
                length = journal.run_length
                for entry in journal.entries():
                    report.add(entry)
            # The run that was under way is made again, so that the rest has the same warm starts.
            done = report.tally.count
            first = done - done % length if done < series.total else done
            snapshots = islice(series.snapshots, first, None)
            derive = partial(_derived, outputs)
            outcomes = in_runs(
                series.network, snapshots, length, settings, derive, workers, working.scheduler
            )
            with closing(outcomes):
                rest = with_progress(islice(outcomes, done - first, None), series.total, done)
                _keep(series, rest, journal, report, raise_if_stopped)
            report.close_json()
            if journal and report.titles:  # else no time has an estimate, and the files stay
                outputs.write_series(journal.entries, report.titles)
        except BaseException:
            report.finish()  # a full disk must not lose the verdicts
            if journal and journal.path and journal.count:
                note(
                    f"{journal.count} of {series.total} snapshots are saved in {journal.path}; "
                    "the same command with --resume goes on from them"
                )
            raise
    report.finish()
    if report.trace is not None:
        report.trace.draw(plot)
    return report.exit_status


def _keep(
    series: Series,
    outcomes: Generator[Outcome],
    journal: Journal | None,
    report: "_Report",
    raise_if_stopped: Callable[[], None],
) -> None:
    """Save and report each outcome."""
    failure = None
    with closing(outcomes):
        for outcome in outcomes:
            raise_if_stopped()
            entry = {"time": outcome.time} | (outcome.derived or _failure(series, outcome))
            if journal and not failure:
                try:
                    journal.add(entry)
                except InputError as error:
                    failure = error
            report.add(entry)
            if failure and series.total - report.tally.count > _FEW_LEFT:
                break
    if failure:
        raise failure


def _derived(outputs: Outputs, network: Network, meters: Measurements, result: Estimate) -> Entry:
    """An entry less its time. The record's `buses` are the state table, which is kept once."""
    figures = outputs.figures(network, meters, result)
    record = estimate_record(result, errors=figures.errors, more_warnings=figures.warnings)
    buses = record.pop("buses")
    tables = {"state": {name: [row[name] for row in buses] for name in buses[0]}}
    for name in outputs.paths:
        if name not in tables:
            tables[name] = outputs.table(name, Inputs(network, meters), result, figures)
    return {"record": record, "tables": tables}


def _failure(series: Series, outcome: Outcome) -> Entry:
    name, error = series.network.name, outcome.error
    if isinstance(error, UnobservableError):
        record = failure_record(name, "unobservable", str(error), error.buses)
    else:
        record = failure_record(name, "failed", str(error))
    return {"record": record, "tables": {}}


class _Report:
    """Prints the entries as JSON when they come, or their summary at the end."""

    def __init__(self, series: Series, removal: bool, as_json: bool, *, plotted: bool) -> None:
        self._series, self._removal = series, removal
        self.trace = None
        if plotted:
            from certsync.study.plots.series import Trace

            self.trace = Trace()
        self._as_json, self._json_is_open = as_json, False
        self.tally, self.exit_status = Tally(), 0
        self.titles: dict[str, dict[str, None]] = {}  # per table, the columns of all its entries

    def add(self, entry: Entry) -> None:
        time, record, tables = entry["time"], entry["record"], entry["tables"]
        if self._as_json:
            buses = {"buses": as_rows(tables["state"])} if tables else {}
            case = json.dumps(self._series.network.name)
            opening = f'{{"case": {case}, "simulated": null, "snapshots": [\n'
            say_json({"time": time} | record | buses, "," if self._json_is_open else opening)
            self._json_is_open = True
        self.tally.add(time, record)
        if self.trace is not None:
            state = (self._series.network, tables["state"]["vm_pu"]) if tables else ()
            self.trace.add(time, record, *state)
        self.exit_status = max(self.exit_status, _EXIT_STATUS.get(record["status"], 1))
        for name, columns in tables.items():
            self.titles.setdefault(name, {}).update(dict.fromkeys(columns))

    def close_json(self) -> None:
        if self._json_is_open:
            self._json_is_open = False
            print("]}" if self.tally.count == self._series.total else '], "incomplete": true}')

    def finish(self) -> None:
        series, tally = self._series, self.tally
        self.close_json()
        series.notes.warn()
        for line in tally.errors.lines():
            note(f"error: {line}")
        warn(*tally.warnings.lines())
        if tally.count and not self._as_json:
            say(*tally.summary(series.network, series.total, self._removal))


def _journal(
    series: Series, outputs: Outputs, settings: dict[str, Any], length: int, resume: bool
) -> Journal | None:
    """It lies beside the first table that goes to an ordinary file."""
    path = next((path + SUFFIX for path in outputs.paths.values() if not is_stream(path)), None)
    if resume and not path:
        raise InputError("--resume needs the file that the interrupted run was writing, as --out")
    if not outputs.paths:
        return None
    journal = Journal(path, _identity(series, outputs, settings), length, resume=resume)
    if journal.count:
        note(f"Resuming after {journal.count} of {series.total} snapshots.")
    elif resume:
        note(f"Nothing to resume in {path}: starting from the first snapshot.")
    return journal


def _identity(series: Series, outputs: Outputs, settings: dict[str, Any]) -> dict[str, Any]:
    """All that the entries depend on, under the names by which a user knows it."""
    network, start = series.network, settings["start"]
    matrix = network.site_admittance  # a case may be a name or a folder, or load other files
    numbers = matrix.data, matrix.indices, network.stored_voltage, network.base_kv, network.injects
    options = settings | series.reading | {"start": None if start is None else _digest(start)}
    options |= {"standard_errors": outputs.standard_errors}
    options |= {"out_branches": bool(outputs.branches), "out_meters": bool(outputs.meters)}
    return {
        "the case": [
            fingerprint(series.case) if os.path.isfile(series.case) else None,
            _digest(*numbers, network.bus_ids, np.array(network.base_mva)),
        ],
        "the meters": fingerprint(series.meter_file),
        "the readings": series.readings and fingerprint(series.readings),
        "the number of snapshots": series.total,
        **{f"--{_FLAGS.get(name, name).replace('_', '-')}": v for name, v in options.items()},
    }


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
