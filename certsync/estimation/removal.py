"""The removal of bad data, between a first fit of all the meters and a last one of those kept."""

from dataclasses import replace

import numpy as np

from certsync.errors import Notice, SolverError
from certsync.estimation.diagnostics.bad_data import BadDataSearch, removable
from certsync.estimation.diagnostics.remaining_doubts import Outcome, conclude
from certsync.estimation.diagnostics.trials import FEW_OUTLIERS
from certsync.estimation.fitting import Fit, Fitter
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
        fit = fitter.fit(fit.reduction.without([cause.meter]), start=fit.found.solution.voltage)
        cause = fitter.diagnose(fit)

    if not cause and fit.found.solution.feasible:
        search = BadDataSearch(fit.reduction, fit.problem, fit.found.solution, threshold)
        with timed(fitter.seconds, "diagnostics"):
            out, cause, doubts = _run(search)
        notices += doubts
        if out.any():
            fit = fitter.fit(search.reduction(out), start=search.solution.voltage)
    if cause:
        stopped = "The removal of bad data stopped, as it would drop good meters for this."
        notices.append(Notice("likely cause", f"{cause.text} {stopped}"))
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
