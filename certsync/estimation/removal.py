"""The removal of bad data: fit, diagnose, take out the worst meter, and fit again."""

from dataclasses import replace

from certsync.errors import Notice
from certsync.estimation.diagnostics.bad_data import removable, worst_meter
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.fitting import Fit, Fitter
from certsync.estimation.results import Estimate
from certsync.estimation.solve.search import timed

# A gross error can hide a cause, so causes are sought again once the objective is this much lower.
_SEEK_AGAIN = 10


def estimate_without_bad_data(fitter: Fitter, fit: Fit, threshold: float | None) -> Estimate:
    """Go on from this fit of all the meters until none is bad, or a cause explains the misfit."""
    # While bad meters remain the fit is poor for that reason, and restarts would be wasted.
    without_restarts = replace(fitter.request, restarts=False, extra_starts=0)
    notices: list[Notice] = []
    cause, diagnosed = fitter.diagnose(fit), fit
    while (meter := _next_to_go(fitter, fit, cause, threshold)) is not None:
        fewer = fit.reduction.without([meter])
        fit = fitter.fit(fewer, start=fit.found.solution.voltage, request=without_restarts)
        if cause:
            notices.append(Notice("meter removed", f"{cause.text} It was removed."))
        if cause or _SEEK_AGAIN * fit.found.solution.objective < diagnosed.found.solution.objective:
            cause, diagnosed = fitter.diagnose(fit), fit
    poor = fit.problem.fits_poorly(fit.found.solution.predicted)
    if fit.reduction.removed and (poor or fitter.request.extra_starts):
        fit = fitter.fit(fit.reduction, start=fit.found.solution.voltage)
    if cause:
        stopped = "The removal of bad data stopped, as it would drop good meters for this."
        notices.append(Notice("likely cause", f"{cause.text} {stopped}"))
    return replace(fitter.result(fit, cause, notices), remove_bad_data=True)


def _next_to_go(
    fitter: Fitter, fit: Fit, cause: Cause | None, threshold: float | None
) -> int | None:
    """The fitted meter that the cause blames or, without a cause, the worst."""
    problem, solution = fit.problem, fit.found.solution
    with timed(fitter.seconds, "diagnostics"):
        if cause:
            blamed = cause.meter
            return blamed if blamed is not None and removable(problem, blamed) else None
        if not solution.feasible:
            return None
        return worst_meter(problem, solution, len(fit.reduction.kept), threshold)
