"""The commands: parse, call, print. Each imports only what it runs."""

from collections.abc import Sequence
from typing import Annotated

import typer
from typer import Argument, Exit, Option

from certsync import __version__
from certsync.cli import UNOBSERVABLE
from certsync.cli import options as o
from certsync.cli.console import say
from certsync.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        say(f"certsync {__version__}")
        raise Exit


@app.callback()
def certsync(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Power-system state estimation with a certificate of global optimality.

    Exit status: 0 success, 1 a result without a certificate, 2 bad input, 3 unobservable.
    """


@app.command()
def estimate(
    case: o.Case,
    meter_file: o.MeterFile = None,
    magnitudes: o.Magnitudes = o.MagnitudeChoice.AUTO,
    prove: o.Prove = False,
    tolerance: o.Tolerance = None,
    remove_bad_data: Annotated[
        bool, Option("--remove-bad-data", help="Remove bad meters one by one, and re-certify.")
    ] = False,
    bad_data_threshold: Annotated[
        float | None,
        Option(help="The largest normalized residual kept. Default: set by the number of meters."),
    ] = None,
    standard_errors: Annotated[
        bool, Option("--standard-errors", help="Add each bus's standard errors to the state.")
    ] = False,
    start: Annotated[
        str | None, Option(metavar="STATE", help="A state table to try as the first start.")
    ] = None,
    out: Annotated[
        str | None,
        Option(
            metavar="STATE",
            help="Write the state table; or, as .json, the pandapower net with res_bus_est.",
        ),
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
    sheet: o.Sheet = None,
    skip_unsupported: o.SkipUnsupported = False,
    meters: o.Meters = None,
    sigma_power: o.SigmaPower = None,
    sigma_vm: o.SigmaVm = None,
    seed: o.Seed = None,
) -> None:
    """Estimate the bus voltages, and certify that no state fits the meters better."""
    import certsync as cs
    from certsync.cli import estimates
    from certsync.cli.inputs import check_outputs, is_pandapower_file, load_inputs

    check_outputs([out, plot], [case, meter_file])
    if plot:
        from certsync.study.plots import figure_format

        figure_format(plot)
    if out and is_pandapower_file(out) and not is_pandapower_file(case):
        raise InputError("only a pandapower net is written as .json; use .csv, or --json", out)
    noise = {"meters": meters, "sigma_power": sigma_power, "sigma_vm": sigma_vm, "seed": seed}
    inputs = load_inputs(case, meter_file, skip_unsupported, sheet, **noise)
    network = inputs.network
    result = cs.estimate(
        network,
        inputs.measurements,
        magnitudes=magnitudes.value,
        prove=prove,
        remove_bad_data=remove_bad_data,
        bad_data_threshold=bad_data_threshold,
        start=None if start is None else cs.read_state(start, network),
        tolerance=tolerance,
    )
    extra = estimates.error_columns(inputs, result) if standard_errors else None
    estimates.report_estimate(inputs, result, extra, as_json=json, searched=remove_bad_data)
    if out and is_pandapower_file(out):
        from certsync.io.pandapower_net import save_results

        save_results(case, out, network, result.voltage, extra)
    elif out:
        cs.write_state(out, result.voltage, network, extra)
    if plot:
        from certsync.study.estimate_plot import plot_estimate

        plot_estimate(network, inputs.measurements, result, plot)
    raise Exit(0 if result.certificate.certified else 1)


@app.command()
def certify(
    case: o.Case,
    meter_file: Annotated[str, Argument(metavar="METERS", help="A meter table.")],
    state_file: Annotated[str, Argument(metavar="STATE", help="A state table from any tool.")],
    magnitudes: o.Magnitudes = o.MagnitudeChoice.AUTO,
    prove: o.Prove = False,
    tolerance: o.Tolerance = None,
    out: Annotated[str | None, Option(metavar="STATE", help="Write the best state found.")] = None,
    json: o.Json = False,
    sheet: o.Sheet = None,
    skip_unsupported: o.SkipUnsupported = False,
) -> None:
    """Bound how far a given state is from optimal, and look for a better one."""
    import certsync as cs
    from certsync.cli.estimates import report_judgement
    from certsync.cli.inputs import check_outputs, load_inputs

    check_outputs([out], [case, meter_file, state_file])
    inputs = load_inputs(case, meter_file, skip_unsupported, sheet)
    result = cs.certify_state(
        inputs.network,
        inputs.measurements,
        cs.read_state(state_file, inputs.network),
        magnitudes=magnitudes.value,
        prove=prove,
        tolerance=tolerance,
    )
    report_judgement(inputs, result, as_json=json)
    if out:
        cs.write_state(out, result.best_voltage, inputs.network)
    raise Exit(0 if result.certificate.certified else 1)


@app.command()
def compare(
    case: o.Case,
    meter_file: o.MeterFile = None,
    methods: Annotated[
        list[str] | None,
        Option(
            help="Any of spectral, spectral+gauss-newton, spectral+newton, spectral+trust-region, "
            "flat+gauss-newton, sdp, staircase. Default: all."
        ),
    ] = None,
    solver: Annotated[str, Option(help="For the SDP: auto, SCS, CLARABEL or MOSEK.")] = "auto",
    time_limit: Annotated[float, Option(help="Seconds for the SDP, and for the staircase.")] = 60.0,
    plot: o.Plot = None,
    json: o.Json = False,
    sheet: o.Sheet = None,
    skip_unsupported: o.SkipUnsupported = False,
    meters: o.Meters = None,
    sigma_power: o.SigmaPower = None,
    sigma_vm: o.SigmaVm = None,
    seed: o.Seed = None,
) -> None:
    """Solve the angle problem by spectral, SDP and trust-region methods, under one certificate."""
    from certsync.cli.comparisons import run_comparison
    from certsync.cli.inputs import check_outputs, load_inputs

    check_outputs([plot], [case, meter_file])
    noise = {"meters": meters, "sigma_power": sigma_power, "sigma_vm": sigma_vm, "seed": seed}
    inputs = load_inputs(case, meter_file, skip_unsupported, sheet, **noise)
    names = ",".join(methods).replace(",", " ").split() if methods else None
    run_comparison(inputs, names, solver, time_limit, plot, as_json=json)


@app.command()
def simulate(
    case: o.Case,
    out: Annotated[str, Option(metavar="METERS", help="Write the meter table.")],
    truth: Annotated[str | None, Option(metavar="STATE", help="Write the true state.")] = None,
    json: o.Json = False,
    meters: o.Meters = None,
    sigma_power: o.SigmaPower = None,
    sigma_vm: o.SigmaVm = None,
    seed: o.Seed = None,
) -> None:
    """Solve the power flow, and write noisy meter readings of it."""
    import certsync as cs
    from certsync.cli.estimates import report_simulation
    from certsync.cli.inputs import check_outputs, simulate_inputs

    check_outputs([out, truth], [case])
    noise = {"meters": meters, "sigma_power": sigma_power, "sigma_vm": sigma_vm, "seed": seed}
    inputs = simulate_inputs(case, **noise)
    cs.write_measurements(out, inputs.measurements, inputs.network)
    if truth and inputs.truth is not None:
        cs.write_state(truth, inputs.truth, inputs.network)
    report_simulation(inputs, out, truth, as_json=json)


@app.command()
def observability(
    case: o.Case,
    meter_file: o.MeterFile = None,
    json: o.Json = False,
    sheet: o.Sheet = None,
    skip_unsupported: o.SkipUnsupported = False,
    meters: o.Meters = None,
    sigma_power: o.SigmaPower = None,
    sigma_vm: o.SigmaVm = None,
    seed: o.Seed = None,
) -> None:
    """Say which buses the meters determine, which meters are critical, and what to add."""
    import certsync as cs
    from certsync.cli.inputs import load_inputs
    from certsync.cli.observability import report_observability

    noise = {"meters": meters, "sigma_power": sigma_power, "sigma_vm": sigma_vm, "seed": seed}
    inputs = load_inputs(case, meter_file, skip_unsupported, sheet, **noise)
    result = cs.observability(inputs.network, inputs.measurements)
    report_observability(inputs, result, as_json=json)
    raise Exit(0 if result.observable else UNOBSERVABLE)


def join_methods(arguments: Sequence[str]) -> list[str]:
    """Let `--methods a b` mean `--methods a,b`: an option otherwise takes one word."""
    if "--methods" not in arguments:
        return list(arguments)
    from certsync.study.comparison import METHODS

    joined: list[str] = []
    for word in arguments:
        if joined[-2:-1] == ["--methods"] and word in METHODS:
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined
