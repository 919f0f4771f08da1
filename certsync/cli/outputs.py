"""The tables that `estimate` writes, for one snapshot or for a series."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import RealArray
from certsync.cli.inputs import Inputs, Series
from certsync.errors import CertsyncError, InputError, Notice
from certsync.estimation.results import Estimate, meter_residuals, state_errors
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.cases.formats import format_of, formats_written_as
from certsync.io.cases.reader import Results
from certsync.io.results.columns import branch_columns, estimated_meter_columns
from certsync.io.results.journal import Entry
from certsync.io.results.states import state_columns
from certsync.io.tables.writing import Columns, write_series, write_table


@dataclass(frozen=True, eq=False)
class Figures:
    """What is worked out beside an estimate, on request. NaN stands where it could not be."""

    errors: dict[str, RealArray] | None  # standard errors, as columns of the state table
    residuals: RealArray | None  # normalized, per meter
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Outputs:
    state: str | None
    branches: str | None
    meters: str | None
    standard_errors: bool
    removal: bool  # bad meters are looked for, so the meter table marks them

    @property
    def paths(self) -> dict[str, str]:
        """Those of the tables that are asked for, by name."""
        paths = {"state": self.state, "branches": self.branches, "meters": self.meters}
        return {name: path for name, path in paths.items() if path}

    def check(self, case: str) -> None:
        """Refuse, before any work, a table that could not be written."""
        own = formats_written_as(self.state or "")
        if own and format_of(os.path.expanduser(case)) not in own:
            nouns = " or ".join(entry.noun for entry in own)
            cause = f"only {nouns} is written as {own[0].result_suffix}; use .csv, or --json"
            raise InputError(cause, self.state)
        for path in filter(None, [None if own else self.state, self.branches, self.meters]):
            with suppress(_WritableError):
                write_series(path, _stop_before_the_first_row())

    def check_series(self, series: Series) -> None:
        """Refuse, before any work, a file that cannot hold several snapshots, or so many."""
        if own := formats_written_as(self.state or ""):
            cause = f"{own[0].noun} holds the results of one time; write the series as .csv"
            raise InputError(cause, self.state)
        for path, rows in (
            (self.state, series.total * series.network.n_buses),
            (self.branches, series.total * series.network.n_branches),
            (self.meters, series.size),
        ):
            if path and path.lower().endswith(".xlsx"):
                from certsync.io.tables.workbook import MAX_SHEET_ROWS

                if rows >= MAX_SHEET_ROWS:
                    raise InputError(
                        f"a sheet cannot hold {rows:,} rows: use .csv or .parquet", path
                    )

    def figures(self, network: Network, meters: Measurements, result: Estimate) -> Figures:
        """Failing here must not lose the state."""
        if not (self.standard_errors or self.meters):
            return Figures(None, None, ())
        errors, residuals, warnings = None, None, []
        if self.standard_errors:
            vm = va = np.full(network.n_buses, np.nan)
            try:
                vm, va = state_errors(network, meters, result)
            except CertsyncError as error:
                warnings.append(Notice("no standard errors", f"no standard errors: {error}"))
            errors = {"vm_std_pu": vm, "va_std_degree": np.degrees(va)}
        if self.meters:
            residuals = np.full(len(meters), np.nan)
            try:
                residuals = meter_residuals(network, meters, result)
            except CertsyncError as error:
                warnings.append(
                    Notice("no normalized residuals", f"no normalized residuals: {error}")
                )
        return Figures(errors, residuals, tuple(warnings))

    def write_one(self, inputs: Inputs, result: Estimate, figures: Figures) -> None:
        def write(name: str, path: str) -> None:
            if inputs.reader and formats_written_as(path):
                state = Results(inputs.network, result.voltage, figures.errors, inputs.measurements)
                inputs.reader.save_results(path, state)
            else:
                write_table(path, self.table(name, inputs, result, figures))

        with ExitStack() as last_first:  # a table that fails loses none of the others
            for name, path in reversed(self.paths.items()):
                last_first.callback(write, name, path)

    def write_series(
        self, entries: Callable[[], Iterable[Entry]], titles: Mapping[str, Iterable[str]]
    ) -> None:
        """`titles` has each table's columns, of which a snapshot may lack some."""

        def parts(name: str) -> Iterator[tuple[Any, Columns]]:
            for entry in entries():
                if columns := entry["tables"].get(name):
                    empty = [None] * len(next(iter(columns.values())))
                    yield entry["time"], {t: columns.get(t, empty) for t in titles[name]}

        for name, path in self.paths.items():
            write_series(path, parts(name))

    def table(self, name: str, inputs: Inputs, result: Estimate, figures: Figures) -> Columns:
        voltage, network = result.voltage, inputs.network
        if name == "state":
            return state_columns(voltage, network, figures.errors, inputs.measurements)
        if name == "branches":
            return branch_columns(voltage, network)
        assert figures.residuals is not None
        removed = result.removed if self.removal else None
        return estimated_meter_columns(voltage, network, inputs.given, figures.residuals, removed)


class _WritableError(Exception):
    """Ends a write that has passed every check of its path, and so leaves no file."""


def _stop_before_the_first_row() -> Iterator[Any]:
    yield from ()
    raise _WritableError
