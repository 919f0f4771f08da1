"""The words for what the solvers of one problem return: relaxations and refinements."""

from typing import TYPE_CHECKING

from certsync.report import verdict
from certsync.report.display import named
from certsync.report.text import Fields, Line, counted, field_lines

if TYPE_CHECKING:
    from certsync.estimation.baselines.sdp import FullRelaxation
    from certsync.sync.descent import Refinement
    from certsync.sync.relaxation import Relaxation


def relaxation_repr(result: "Relaxation | FullRelaxation", *more: str) -> str:
    said = verdict.in_brief(result.certificate) if result.certificate else []
    solved = "" if result.solved else "not solved accurately"
    return named(result, *said, f"rank {result.rank}", solved, *more)


def relaxation_summary(result: "Relaxation | FullRelaxation", more: Fields) -> list[Line]:
    """The verdict on the rounded point, then the relaxation's own figures."""
    solved = "solved" if result.solved else "not solved accurately"
    solution = f"value {result.relaxed_objective:.8g}, rank {result.rank}"
    fields = [("relaxation", f"{solution}, {solved} in {counted(result.iterations, 'iteration')}")]
    said = verdict.certificate_summary(result.certificate) if result.certificate else []
    return [*said, *field_lines(fields + more)]


def refinement_repr(result: "Refinement") -> str:
    return named(result, f"objective {result.objective:.8g}", _ending(result))


def refinement_summary(result: "Refinement") -> list[Line]:
    fields = [
        ("objective", f"{result.objective:.8g}, from {result.history[0]:.8g} at the start"),
        ("solver", _ending(result)),
    ]
    return [Line("A local method gives no verdict: certify judges its x."), *field_lines(fields)]


def _ending(result: "Refinement") -> str:
    steps = counted(result.iterations, "iteration")
    if result.converged:
        return f"converged in {steps}"
    return f"not converged in {steps} ({verdict.status_words(result.stop)})"
