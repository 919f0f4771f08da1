"""`certsync check`."""

from typing import Annotated

from typer import Argument, Exit, Option

from certsync.cli import options as o


def check(
    case: o.Case,
    meter_file: Annotated[
        str, Argument(metavar="METERS", help="A meter table, or the pandapower net that holds it.")
    ],
    proof: Annotated[str, Argument(metavar="PROOF", help="A file that --proof has written.")],
    allow_removed: Annotated[
        bool,
        Option(
            "--allow-removed",
            help="Accept a proof that leaves out meters as bad data.",
        ),
    ] = False,
    vm_range: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="LOW HIGH",
            help="Reject a proof that does not cover all magnitudes in this range, in per unit.",
        ),
    ] = None,
    json: o.Json = False,
    *,
    reading: o.Reading,
) -> None:
    """Check a proof in exact arithmetic, and that it is about this case and these meters.

    Exit status: 0 accepted, 1 rejected, 2 unreadable.
    """
    import certsync as cs
    from certsync.cli.inputs import load_inputs
    from certsync.cli.proofs import report_check

    inputs = load_inputs(case, meter_file, **vars(reading))
    problem = inputs.network, inputs.measurements
    result = cs.check_proof(proof, problem, allow_removed=allow_removed, vm_range=vm_range)
    report_check(inputs, result, as_json=json)
    raise Exit(0 if result.accepted else 1)
