"""`certsync simulate`."""

from typing import Annotated

from typer import Option

from certsync.cli import options as o


def simulate(
    case: o.Case,
    out: Annotated[str, Option(metavar="METERS", help="Write the meter table.")],
    truth: Annotated[str | None, Option(metavar="STATE", help="Write the true state.")] = None,
    json: o.Json = False,
    *,
    simulating: o.Simulating,
) -> None:
    """Solve the power flow, and write noisy meter readings of it."""
    import certsync as cs
    from certsync.cli.inputs import check_outputs, simulate_inputs
    from certsync.cli.printing import print_simulation

    check_outputs([out, truth], [case])
    inputs = simulate_inputs(case, **vars(simulating))
    cs.write_measurements(out, inputs.measurements, inputs.network)
    if truth and inputs.truth is not None:
        cs.write_state(truth, inputs.truth, inputs.network, measurements=inputs.measurements)
    print_simulation(inputs, out, truth, as_json=json)
