"""The `compare` command."""

import os
import sys
from contextlib import redirect_stdout
from typing import Any, NamedTuple

from certsync._arrays import ComplexArray
from certsync.cli.console import note, say, say_json, say_table
from certsync.cli.estimates import source_json
from certsync.cli.inputs import Inputs
from certsync.errors import InputError
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem.reduction import angle_problem
from certsync.estimation.problem.wls import pose
from certsync.grid.measurements import VM
from certsync.io.matrices import MEANINGS, read_matrix
from certsync.study.compare.run import Record, bounds_differ, compare
from certsync.sync.problem import PhaseProblem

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


class Subject(NamedTuple):
    """A problem, and how to introduce it in words and in JSON."""

    problem: Any
    title: str
    source: dict[str, Any]
    truth: ComplexArray | None = None


def matrix_subject(path: str, role: str | None) -> Subject:
    problem, role, (rows, columns) = read_matrix(path, role)
    name = os.path.basename(path)
    title = f"{name}: a {rows} x {columns} matrix, read as {role}: {MEANINGS[role]}"
    if role == "H":
        title += f" = {problem.offset:.10g} - objective"
    matrix = {"read_as": role, "shape": [rows, columns], "offset": problem.offset}
    return Subject(problem, title, {"case": name, "simulated": None, "matrix": matrix})


def grid_subject(inputs: Inputs, magnitudes: str) -> Subject:
    network, kind = inputs.network, "simulated meters" if inputs.simulation else "meters"
    title = f"{network.name}: {network.n_buses} buses, {len(inputs.measurements)} {kind}"
    meters, source = inputs.measurements, source_json(inputs)
    posed = pose(network, meters)
    if magnitudes == "free" or (magnitudes == "auto" and not posed.is_phase_problem):
        if posed.indexing.held.all():
            note("warning: every magnitude is exact, so none is free; give the vm meters a sigma")
        title, source = f"{title}, free magnitudes", source | {"magnitudes": "free"}
        return Subject((network, meters), title, source, inputs.truth)
    require_observable(posed)
    truth = None if inputs.truth is None else network.to_nodes(inputs.truth)
    return Subject(_angle_problem(inputs), title, source | {"magnitudes": "fixed"}, truth)


def run_comparison(
    subject: Subject, names: list[str] | None, plot: str | None, *, as_json: bool, **settings: Any
) -> None:
    if plot is not None:
        from certsync.study.plots.comparison import plot_comparison
        from certsync.study.plots.style import figure_format

        figure_format(plot)
    progress = (lambda name: note(f"Running {name}")) if sys.stderr.isatty() else None
    with redirect_stdout(sys.stderr):  # SCS prints its complaints
        records = compare(
            subject.problem, names, truth=subject.truth, progress=progress, **settings
        )
    if plot is not None:
        plot_comparison(records, plot, subject.title)
    if as_json:
        say_json(subject.source | {"methods": [record.as_dict() for record in records]})
    else:
        say(subject.title)
        _say_records(records)


def _angle_problem(inputs: Inputs) -> PhaseProblem:
    network, meters = inputs.network, inputs.measurements
    try:
        problem = angle_problem(network, meters)
    except InputError:
        raise InputError(
            "these meters do not reduce to the angle problem. It needs a vm "
            "reading at every bus, P and Q in pairs of equal, non-zero sigma, and no nodes "
            "without a bus; --magnitudes free takes any meters"
        ) from None
    if (meters.sigma[meters.kind == VM] > 0).any():
        note(
            "warning: noisy magnitudes are held at their readings, which can spoil the angles; "
            "--magnitudes free estimates them too"
        )
    return problem


def _say_records(records: list[Record]) -> None:
    columns = {
        heading: column
        for heading, column in _COLUMNS.items()
        if any(getattr(record, column[0]) is not None for record in records)
    }
    if not any(map(bounds_differ, records)):
        columns.pop("SDP's bound", None)
    rows = [
        [record.method, record.status.replace("_", " ")]
        + [_cell(getattr(record, name), style) for name, style in columns.values()]
        for record in records
    ]
    say_table(["method", "status", *columns], rows, text_columns=2)
    remarks: dict[str, list[str]] = {}
    for record in records:
        spans = {"the lower bound": record.vm_range, "the SDP's bound": record.relaxation_vm_range}
        said = [
            f"{name} covers only magnitudes from {s[0]:g} to {s[1]:g}"
            for name, s in spans.items()
            if s
        ]
        if (angle := record.angle_range_degree) is not None:
            near = f"within {angle:g} degrees of the best state's"
            said.append(f"the lower bound covers only branch angles {near}")
        for remark in filter(None, [record.reason, *said]):
            remarks.setdefault(remark, []).append(record.method)
    if remarks:
        say("")
    for remark, methods in remarks.items():
        say(f"{'all' if len(methods) == len(records) > 2 else ', '.join(methods)}: {remark}")


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
