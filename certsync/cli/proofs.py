"""The option --proof, and the report of `check`."""

import os

from certsync.cli.console import say, say_json, warn
from certsync.cli.inputs import Inputs
from certsync.cli.printing import source_of
from certsync.errors import SolverError
from certsync.estimation.results import Estimate, Judgement
from certsync.proof.matching import ProofCheck
from certsync.proof.writing import write_proof
from certsync.report.proofs import check_record, check_summary


def save_proof(path: str, inputs: Inputs, result: Estimate | Judgement) -> None:
    """Without a certificate the exit status already says that there is no proof."""
    try:
        write_proof(path, (inputs.network, inputs.given), result)
    except SolverError as error:
        stale = f"\n{path} is left as it was." if os.path.isfile(path) else ""
        if result.certificate.certified:
            raise SolverError(f"{error}{stale}") from None
        warn(f"{error}{stale}")


def report_check(inputs: Inputs, result: ProofCheck, *, as_json: bool) -> None:
    if as_json:
        warn(*(f"the proof is about a changed problem: {change}" for change in result.changes))
        say_json(check_record(source_of(inputs), result))
    else:
        say(*check_summary(source_of(inputs), result))
