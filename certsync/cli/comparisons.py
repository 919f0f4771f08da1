"""The `compare` command."""

import sys

from certsync.cli.console import note, say, say_json, say_table
from certsync.cli.estimates import say_source, source_json
from certsync.cli.inputs import Inputs
from certsync.errors import InputError
from certsync.estimation.observability import require_observable
from certsync.estimation.problem import pose
from certsync.estimation.reduction import angle_problem
from certsync.grid.measurements import VM
from certsync.study.comparison import Record, check_options, compare
from certsync.sync.problem import PhaseProblem

# Heading: the record's field, and its format.
_COLUMNS = {
    "objective": ("objective", ".8g"),
    "lower bound": ("lower_bound", ".8g"),
    "gap": ("gap", ".1e"),
    "error (deg)": ("angle_rmse_degree", ".3g"),
    "iterations": ("iterations", "d"),
    "seconds": ("seconds", ".4f"),
}


def run_comparison(
    inputs: Inputs,
    names: list[str] | None,
    solver: str,
    time_limit: float,
    plot: str | None,
    *,
    as_json: bool,
) -> None:
    check_options(names, solver, time_limit)
    if plot is not None:
        from certsync.study.plots import figure_format

        figure_format(plot)
    network = inputs.network
    records = compare(
        _angle_problem(inputs),
        names,
        truth=None if inputs.truth is None else network.to_nodes(inputs.truth),
        solver=solver,
        time_limit=time_limit,
        progress=(lambda name: note(f"Running {name}")) if sys.stderr.isatty() else None,
    )
    if as_json:
        say_json(source_json(inputs) | {"methods": [record.as_dict() for record in records]})
    else:
        _say_records(inputs, records)
    if plot is not None:  # last, so that a failure to write loses no result
        from certsync.study.comparison_plot import plot_comparison

        plot_comparison(records, plot, f"{network.name}, {network.n_buses} buses")


def _angle_problem(inputs: Inputs) -> PhaseProblem:
    network, meters = inputs.network, inputs.measurements
    require_observable(pose(network, meters))
    try:
        problem = angle_problem(network, meters)
    except InputError:
        raise InputError(
            "these meters do not reduce to the angle problem that `compare` solves. It needs a vm "
            "reading at every bus, P and Q in pairs of equal, non-zero sigma, and no nodes "
            "without a bus; `certsync estimate` takes any meters"
        ) from None
    if (meters.sigma[meters.kind == VM] > 0).any():
        note(
            "warning: noisy magnitudes are held at their readings, which can spoil the angles; "
            "`certsync estimate` estimates them too"
        )
    return problem


def _say_records(inputs: Inputs, records: list[Record]) -> None:
    columns = {
        heading: column
        for heading, column in _COLUMNS.items()
        if any(getattr(record, column[0]) is not None for record in records)
    }
    rows = [
        [record.method, record.status.replace("_", " ")]
        + [_cell(getattr(record, name), style) for name, style in columns.values()]
        for record in records
    ]
    say_source(inputs)
    say_table(["method", "status", *columns], rows, text_columns=2)
    if reasons := [f"{record.method}: {record.reason}" for record in records if record.reason]:
        say("\n" + "\n".join(reasons))


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
