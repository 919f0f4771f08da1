"""The `compare` command."""

import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from certsync._arrays import ComplexArray
from certsync.cli.console import note, say, say_json
from certsync.cli.inputs import Inputs
from certsync.cli.printing import source_of
from certsync.errors import InputError
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem.angles import angle_problem
from certsync.estimation.problem.wls import pose
from certsync.grid.measurements import VM
from certsync.io.matrices import MEANINGS, read_matrix
from certsync.io.results.points import phasor_columns, write_points
from certsync.io.results.states import state_columns
from certsync.io.tables.writing import Columns, table_suffix
from certsync.report.comparisons import comparison_summary
from certsync.study.compare.run import compare
from certsync.sync.problem import PhaseProblem


class Subject(NamedTuple):
    """A problem, and how to introduce it in words and in JSON."""

    problem: Any
    title: str
    source: dict[str, Any]
    truth: ComplexArray | None = None
    # For `--out`: from a method's point to what is written, and from that to its rows
    written: Callable[[ComplexArray], ComplexArray] = np.asarray
    columns: Callable[[ComplexArray], Columns] = phasor_columns


def matrix_subject(path: str, role: str | None) -> Subject:
    problem, role, (rows, columns) = read_matrix(path, role)
    name = os.path.basename(path)
    title = f"{name}: a {rows} x {columns} matrix, read as {role}: {MEANINGS[role]}"
    if role == "H":
        title += f" = {problem.offset:.10g} - objective"
    matrix = {"read_as": role, "shape": [rows, columns], "offset": problem.offset}
    return Subject(problem, title, {"case": name, "simulated": None, "matrix": matrix})


def grid_subject(inputs: Inputs, magnitudes: str) -> Subject:
    network, meters = inputs.network, inputs.measurements
    title, source = source_of(inputs).heading(), source_of(inputs).record()
    posed = pose(network, meters)
    columns = partial(state_columns, network=network, measurements=meters)
    if magnitudes == "free" or (magnitudes == "auto" and not posed.is_phase_problem):
        if posed.indexing.held.all():
            note("warning: every magnitude is exact, so none is free; give the vm meters a sigma")
        title, source = f"{title}, free magnitudes", source | {"magnitudes": "free"}
        return Subject((network, meters), title, source, inputs.truth, columns=columns)
    require_observable(posed)
    truth = None if inputs.truth is None else network.to_nodes(inputs.truth)
    problem, source = _angle_problem(inputs), source | {"magnitudes": "fixed"}

    def voltages(x: ComplexArray) -> ComplexArray:
        return network.to_buses(network.align(pose(network, meters, "fixed").hold(x)))

    return Subject(problem, title, source, truth, voltages, columns)


def run_comparison(
    subject: Subject,
    names: list[str] | None,
    plot: str | None,
    out: str | None,
    *,
    as_json: bool,
    **settings: Any,
) -> None:
    if plot is not None:
        from certsync.study.plots.comparison import plot_comparison
        from certsync.study.plots.style import figure_format

        figure_format(plot)
    if out is not None and table_suffix(out) == ".npy":
        raise InputError("an .npy file holds one array; use .npz for a point per method", out)
    progress = (lambda name: note(f"Running {name}")) if sys.stderr.isatty() else None
    with redirect_stdout(sys.stderr):  # SCS prints its complaints
        records = compare(
            subject.problem, names, truth=subject.truth, progress=progress, **settings
        )
    if as_json:
        say_json(subject.source | {"methods": [record.as_dict() for record in records]})
    else:
        say(subject.title, *comparison_summary(records))
    if out is not None:
        points = {r.method: subject.written(r.x) for r in records if r.x is not None}
        write_points(out, points, subject.columns)
    if plot is not None:
        plot_comparison(records, plot, subject.title)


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
