"""`certsync estimate`."""

from contextlib import ExitStack
from typing import Annotated, Any

from typer import Exit, Option

from certsync.cli import options as o


def estimate(
    case: o.Case,
    meter_file: o.MeterFile = None,
    remove_bad_data: Annotated[
        bool, Option("--remove-bad-data", help="Remove bad meters, and certify the rest.")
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
    extra_starts: Annotated[
        int,
        Option(metavar="N", min=0, help="Also try N random starts, and list the minima found."),
    ] = 0,
    out: Annotated[
        str | None,
        Option(
            metavar="STATE",
            help="Write the state table; or, as .json, the pandapower net with its res_*_est.",
        ),
    ] = None,
    out_branches: Annotated[
        str | None, Option(metavar="FILE", help="Write the flows at both ends of each branch.")
    ] = None,
    out_meters: Annotated[
        str | None,
        Option(metavar="FILE", help="Write each meter's estimate and normalized residual."),
    ] = None,
    plot: o.Plot = None,
    proof: o.Proof = None,
    json: o.Json = False,
    *,
    certifying: o.Certifying,
    reading: o.Reading,
    simulating: o.Simulating,
    working: o.Working,
) -> None:
    """Estimate the bus voltages, and certify that no state fits the meters better.

    A meter table with a time column, or --readings, gives one estimate per time.
    """
    import certsync as cs
    from certsync.cli.console import note
    from certsync.cli.inputs import Series, check_outputs, load_inputs_or_series
    from certsync.cli.outputs import Outputs
    from certsync.cli.printing import print_estimate

    check_outputs(
        [out, out_branches, out_meters, plot, proof], [case, meter_file, reading.readings]
    )
    check_outputs([out_branches, out_meters, proof], [start])
    if plot:
        from certsync.study.plots.style import figure_format

        figure_format(plot)
    outputs = Outputs(out, out_branches, out_meters, standard_errors, remove_bad_data)
    outputs.check(case)
    if bad_data_threshold is not None and not remove_bad_data:
        note("warning: --bad-data-threshold has no effect without --remove-bad-data")
    inputs = load_inputs_or_series(case, meter_file, **vars(reading), **vars(simulating))
    network = inputs.network
    settings: dict[str, Any] = vars(certifying) | {
        "remove_bad_data": remove_bad_data,
        "bad_data_threshold": bad_data_threshold,
        "extra_starts": extra_starts,
        "zero_injections": inputs.zero_injections,
        "start": None
        if start is None
        else cs.read_state(start, network, partial=certifying.partial),
    }
    if isinstance(inputs, Series):
        from certsync.cli.series import run_series

        if proof:
            raise inputs.refusal("--proof")
        raise Exit(run_series(inputs, outputs, settings, working, plot, as_json=json))

    if working != o.Working(resume=working.resume):
        note("warning: --workers and --scheduler have no effect on one snapshot")
    meters = inputs.given
    result = cs.estimate(network, meters, **settings)
    figures = outputs.figures(network, meters, result)
    with ExitStack() as last_first:  # a step that fails loses none of the others
        last_first.callback(print_estimate, inputs, result, figures, as_json=json)
        if plot:
            from certsync.study.plots.estimate import plot_estimate

            last_first.callback(plot_estimate, network, meters, result, plot)
        if proof:
            from certsync.cli.proofs import save_proof

            last_first.callback(save_proof, proof, inputs, result)
        outputs.write_one(inputs, result, figures)
    raise Exit(0 if result.certificate.certified else 1)
