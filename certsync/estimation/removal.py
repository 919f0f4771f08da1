"""The removal of bad data. Only the fits before and after it are searched and certified."""

from dataclasses import replace

import numpy as np

from certsync._arrays import ComplexArray
from certsync.errors import Notice, SolverError
from certsync.estimation.diagnostics.bad_data import BadDataSearch, removable
from certsync.estimation.diagnostics.causes import likely_cause
from certsync.estimation.diagnostics.draft import dirty_draft
from certsync.estimation.diagnostics.remaining_doubts import Outcome, conclude
from certsync.estimation.diagnostics.trials import FEW_OUTLIERS, Cause
from certsync.estimation.fitting import Fit, Fitter
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.results import Estimate
from certsync.estimation.solve.search import timed

# A gross error can hide a cause, so causes are sought again once the objective is this much lower.
_SEEK_AGAIN = 10
_MOST_ROUNDS = 20


def estimate_without_bad_data(fitter: Fitter, fit: Fit, threshold: float | None) -> Estimate:
    """Go on from this fit of all the meters until none is bad, or a cause explains the misfit."""
    notices: list[Notice] = []
    cause = fitter.diagnose(fit)
    while cause and cause.meter is not None and removable(fit.problem, cause.meter):
        notices.append(Notice("meter removed", f"{cause.text} It was removed."))
        fewer = fit.reduction.without([cause.meter])
        fit = fitter.fit(fewer, start=fit.found.solution.voltage, provisional=True)
        cause = fitter.diagnose(fit)

    if not cause:
        with timed(fitter.seconds, "diagnostics"):
            search = BadDataSearch(fit.reduction, fitter.pose, fit.found.solution, threshold)
            out, cause, doubts = _run(search)
        # Exact meters that contradict each other would make any number of others look bad.
        if not (fit.found.solution.feasible or search.solution.feasible):
            out, cause, doubts = np.zeros_like(out), None, []
        notices += doubts
        if out.any():
            fit = fitter.fit(search.reduction(out), start=search.solution.voltage)
            return _result(fitter, fit, cause, notices)
    if fitter.request.exhaustive:
        fit = fitter.fit(fit.reduction, start=fit.found.solution.voltage)
    return _result(fitter, fit, cause, notices)


def estimate_from_dirty_data(
    fitter: Fitter, known: list[ComplexArray], threshold: float | None
) -> Estimate | None:
    """The same without a first fit. None unless many meters are bad, and no one cause is why."""
    reduction = fitter.reduction
    with timed(fitter.seconds, "diagnostics"):
        require_observable(problem := fitter.pose(reduction))
        draft = dirty_draft(problem, known)
        if draft is None or likely_cause(problem.network, reduction.meters, draft):
            return None
        search = BadDataSearch(reduction, fitter.pose, draft, threshold)
        out, cause, notices = _run(search)
    if not search.solution.feasible:
        return None
    fit = fitter.fit(search.reduction(out), start=search.solution.voltage)
    return _result(fitter, fit, cause, notices)


def _result(fitter: Fitter, fit: Fit, cause: Cause | None, notices: list[Notice]) -> Estimate:
    if cause:
        stopped = "The removal of bad data stopped, as it would drop good meters for this."
        notices = [*notices, Notice("likely cause", f"{cause.text} {stopped}")]
    return replace(fitter.result(fit, cause, notices), remove_bad_data=True)


def _run(search: BadDataSearch) -> Outcome:
    diagnosed, why = search.solution.objective, f"it had not settled in {_MOST_ROUNDS} rounds"
    try:
        for _ in range(_MOST_ROUNDS):
            if not search.step():
                return conclude(search)
            few = np.count_nonzero(search.bad) <= FEW_OUTLIERS
            if few and _SEEK_AGAIN * search.solution.objective < diagnosed and search.fails:
                diagnosed, cause = search.solution.objective, search.cause_without(search.out)
                if cause:
                    return Outcome(search.out, cause, [])
    except SolverError as error:
        why = str(error)
    notice = Notice("bad data remains", f"The search for bad data stopped: {why}.")
    return Outcome(search.out, None, [notice])
