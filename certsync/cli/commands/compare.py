"""`certsync compare`."""

import os
from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option

from certsync.cli import options as o


class Role(StrEnum):
    C = "C"
    H = "H"


def compare(
    case: Annotated[
        str,
        Argument(
            metavar="CASE",
            help="A case, as for estimate, or a matrix in a .npy, .npz, .mtx or .dat-s file.",
        ),
    ],
    meter_file: o.MeterFile = None,
    methods: Annotated[
        list[str] | None,
        Option(
            help="A start (spectral, flat, random, sdp), or START+REFINER with a refiner (such as "
            "newton, gauss-newton, trust-region). For the angles also the starts leading and "
            "normalized, the refiner power, staircase and sdp2; for free magnitudes, estimate. "
            "Default: seven of these, or nine on a matrix, less any that is slow."
        ),
    ] = None,
    magnitudes: Annotated[
        o.MagnitudeChoice | None,
        Option(
            help="fixed (default) holds magnitudes at their readings: the angle problem. free "
            "poses the full problem. auto is fixed if that loses nothing."
        ),
    ] = None,
    matrix: Annotated[
        Role | None,
        Option(
            case_sensitive=False,
            help="What a matrix file holds: C, to minimise |Cx|^2, or H, to maximise x*Hx. "
            "Default: H if it is Hermitian.",
        ),
    ] = None,
    solver: Annotated[str, Option(help="For the SDP: auto, SCS, CLARABEL or MOSEK.")] = "auto",
    time_limit: Annotated[
        float | None,
        Option(
            help="Seconds for each method. Default: 60 with --methods. Without, it is 5, and no "
            "method starts once the run has had that long."
        ),
    ] = None,
    repeats: Annotated[
        int | None,
        Option(min=1, help="Timed runs of each method. Default: 5, or as many as fill a second."),
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(metavar="GAP", help="The largest gap that counts as certified, for every method."),
    ] = None,
    out: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Write each method's point: as rows of a table (.csv, .tsv, .xlsx, .parquet), "
            "or as a complex array under the method's name (.npz).",
        ),
    ] = None,
    vm_range: o.VmRange = None,
    angle_range: o.AngleRange = None,
    plot: o.Plot = None,
    json: o.Json = False,
    *,
    reading: o.Reading,
    simulating: o.Simulating,
) -> None:
    """Solve one problem by spectral, SDP and local methods, under one certificate."""
    from certsync.cli.comparisons import grid_subject, matrix_subject, run_comparison
    from certsync.cli.console import note
    from certsync.cli.inputs import check_outputs, load_inputs
    from certsync.errors import InputError
    from certsync.io.matrices import is_matrix_file

    check_outputs([plot, out], [case, meter_file, reading.readings])
    if is_matrix_file(case):
        if meter_file is not None:
            raise InputError("a matrix is the whole problem, and takes no meters", case)
        for_grids = {name: value or None for name, value in vars(reading).items()}
        for_grids |= vars(simulating) | {"magnitudes": magnitudes}
        if unused := [name.replace("_", "-") for name, v in for_grids.items() if v is not None]:
            note(f"warning: --{', --'.join(unused)} had no effect: {case} is a matrix")
        subject = matrix_subject(case, matrix and matrix.value)
    elif matrix is not None:
        raise InputError("--matrix is for a .npy, .npz, .mtx or .dat-s file", case)
    else:
        inputs = load_inputs(case, meter_file, **vars(reading), **vars(simulating))
        subject = grid_subject(inputs, magnitudes or "fixed")
    names = ",".join(methods).replace(",", " ").split() if methods else None
    settings: dict[str, Any] = {
        "solver": solver,
        "time_limit": time_limit,
        "repeats": repeats,
        "tolerance": tolerance,
    }
    if subject.source.get("magnitudes") == "free":
        settings |= {"vm_range": vm_range, "angle_range_degree": angle_range}
    elif vm_range is not None or angle_range is not None:
        note("warning: --vm-range and --angle-range have no effect on the angle problem")
    run_comparison(subject, names, plot, out, as_json=json, **settings)


def join_methods(arguments: Sequence[str]) -> list[str]:
    """Let `--methods a b` mean `--methods a,b`: an option otherwise takes one word."""
    if "--methods" not in arguments:
        return list(arguments)
    from certsync.study.compare.run import method_names

    known, joined = method_names(), list[str]()
    for word in arguments:
        misspelt = "+" in word and not os.path.exists(word)
        if joined[-2:-1] == ["--methods"] and (word in known or misspelt):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined
