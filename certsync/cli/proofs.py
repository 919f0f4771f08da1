"""The option --proof, and the report of `check`."""

import os

from certsync.cli.console import note, say, say_json
from certsync.cli.estimates import say_source, source_json
from certsync.cli.inputs import Inputs
from certsync.errors import SolverError
from certsync.estimation.results import Estimate, Judgement
from certsync.io.results.states import state_rows
from certsync.proof.matching import ProofCheck
from certsync.proof.writing import write_proof

_KEYS = "lower_bound", "objective", "gap", "tolerance", "exact_meter_miss", "vm_range", "changes"


def save_proof(path: str, inputs: Inputs, result: Estimate | Judgement) -> None:
    """Without a certificate the exit status already says that there is no proof."""
    try:
        write_proof(path, (inputs.network, inputs.given), result)
    except SolverError as error:
        stale = f"\n{path} is left as it was." if os.path.isfile(path) else ""
        if result.certificate.certified:
            raise SolverError(f"{error}{stale}") from None
        note(f"warning: {error}{stale}")


def report_check(inputs: Inputs, result: ProofCheck, *, as_json: bool) -> None:
    if not as_json:
        say_source(inputs)
        say(result.summary)
        return
    network, buses = inputs.network, None
    if result.point is not None and result.accepted:
        buses = state_rows(result.point, network, measurements=inputs.measurements)
    for change in result.changes:
        note(f"warning: the proof is about a changed problem: {change}")
    status = {"status": "accepted" if result.accepted else "rejected", "reason": result.reason}
    figures = {key: getattr(result, key) for key in _KEYS}
    say_json(source_json(inputs) | status | figures | {"buses": buses})
