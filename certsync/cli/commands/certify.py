"""`certsync certify`."""

from contextlib import ExitStack
from typing import Annotated

from typer import Argument, Exit, Option

from certsync.cli import options as o


def certify(
    case: o.Case,
    meter_file: Annotated[str, Argument(metavar="METERS", help="A meter table.")],
    state_file: Annotated[str, Argument(metavar="STATE", help="A state table from any tool.")],
    out: Annotated[str | None, Option(metavar="STATE", help="Write the best state found.")] = None,
    proof: o.Proof = None,
    json: o.Json = False,
    *,
    certifying: o.Certifying,
    reading: o.Reading,
) -> None:
    """Bound how far a given state is from optimal, and look for a better one."""
    import certsync as cs
    from certsync.cli.inputs import check_outputs, load_inputs
    from certsync.cli.printing import print_judgement

    check_outputs([out, proof], [case, meter_file, reading.readings, state_file])
    inputs = load_inputs(case, meter_file, **vars(reading))
    network, meters = inputs.network, inputs.given
    state = cs.read_state(state_file, network, partial=certifying.partial)
    zeros = inputs.zero_injections
    result = cs.certify_state(network, meters, state, zero_injections=zeros, **vars(certifying))
    with ExitStack() as last_first:  # a step that fails loses none of the others
        last_first.callback(print_judgement, result, as_json=json)
        if proof:
            from certsync.cli.proofs import save_proof

            last_first.callback(save_proof, proof, inputs, result)
        if out:
            cs.write_state(out, result.best_voltage, network, measurements=meters)
    raise Exit(0 if result.certificate.certified else 1)
