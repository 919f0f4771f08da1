"""The summary and the record of a checked proof."""

from typing import TYPE_CHECKING, Any

from certsync.io.results.states import state_rows
from certsync.report.source import Source
from certsync.report.text import Line

if TYPE_CHECKING:
    from certsync.proof.matching import ProofCheck

_KEYS = "lower_bound", "objective", "gap", "tolerance", "exact_meter_miss", "vm_range", "changes"


def check_summary(source: Source, result: "ProofCheck") -> list[Line]:
    """The words are the checker's own, since it must run with nothing else of ours."""
    return [Line(source.heading()), *map(Line, result.summary.split("\n"))]


def check_record(source: Source, result: "ProofCheck") -> dict[str, Any]:
    buses = None
    if result.point is not None and result.accepted:
        buses = state_rows(result.point, source.network, measurements=source.measurements)
    return {
        **source.record(),
        "status": "accepted" if result.accepted else "rejected",
        "reason": result.reason,
        **{key: getattr(result, key) for key in _KEYS},
        "buses": buses,
    }
