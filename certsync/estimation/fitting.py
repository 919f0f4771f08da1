"""The steps of one estimate: pose, search, certify, diagnose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from certsync._arrays import ComplexArray
from certsync._caching import cached_property
from certsync.errors import Notice
from certsync.estimation.bounds.request import Request
from certsync.estimation.diagnostics.causes import likely_cause
from certsync.estimation.diagnostics.currents import doubts_about_currents
from certsync.estimation.diagnostics.fit import ChiSquare, chi_square, explain_fit
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem.islands import Island, split
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import bus_state
from certsync.estimation.problem.wls import Magnitudes, WlsProblem, pose
from certsync.estimation.results import Estimate
from certsync.estimation.solve.across_islands import follow_islands, gather, search_islands
from certsync.estimation.solve.limits import doubts_about_range
from certsync.estimation.solve.record import Minimum
from certsync.estimation.solve.search import Found, timed
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.zero_injections import with_zero_injections


@dataclass(frozen=True, eq=False)
class Fit:
    """The best state found for some of the given meters, with its certificate."""

    reduction: Reduction  # which meters those are
    problem: WlsProblem
    found: Found

    @cached_property
    def chi_square(self) -> ChiSquare:
        return chi_square(self.found.solution.objective, self.problem.degrees_of_freedom)


class Fitter:
    """Fits one snapshot, as often as asked, and adds up the time and the steps taken."""

    def __init__(
        self,
        network: Network,
        given: Measurements,
        request: Request,
        magnitudes: Magnitudes,
        zero_injections: bool,
        layout: Layout | None = None,
    ) -> None:
        self.network, self.given, self.layout = network, given, layout
        self.request, self.magnitudes = request, magnitudes
        self.zero_injections = zero_injections and bool(network.zero_injection.any())
        if zero_injections and not self.zero_injections:
            with_zero_injections(network, given)  # warns that there are none
        self.seconds: dict[str, float] = {}
        self.iterations = 0

    def fit(
        self,
        reduction: Reduction | None = None,
        *,
        start: ComplexArray | None = None,
        last: ComplexArray | None = None,
        request: Request | None = None,
    ) -> Fit:
        """Pose the problem, by default of all the meters, then search and certify each island.

        `start` is tried first. `last`, the previous snapshot's state, replaces the search if it
        leads to a sure result. Both are node voltages.
        """
        seconds, request = self.seconds, request or self.request
        reduction = reduction or Reduction(self.network, self.given, (), self.zero_injections)
        with timed(seconds, "setup"):
            layout = self.layout if reduction.nodes is None else None
            problem = reduction.pose(self.magnitudes, layout)
            islands = _observable_islands(problem, layout)
        parts = None if last is None else follow_islands(islands, request, seconds, last)
        parts = parts or search_islands(islands, request, seconds, start)
        found = gather(problem, islands, parts, request)
        self.iterations += found.iterations
        return Fit(reduction, problem, found)

    def diagnose(self, fit: Fit) -> Cause | None:
        """The likely cause of a failed chi-square test. Its `meter` is one of those fitted."""
        if fit.chi_square.passed:
            return None
        with timed(self.seconds, "diagnostics"):
            return likely_cause(fit.problem.network, fit.reduction.meters, fit.found.solution)

    def result(self, fit: Fit, cause: Cause | None, notices: Sequence[Notice]) -> Estimate:
        """The fit in the caller's terms. The `notices` follow its own warnings."""
        problem, found, test = fit.problem, fit.found, fit.chi_square
        solution = found.solution
        with timed(self.seconds, "diagnostics"):
            warnings = [
                *explain_fit(problem, solution, test),
                *doubts_about_range(problem, solution, self.request.vm_range),
                *doubts_about_currents(problem, solution, found.certificate),
                *notices,
            ]
        if cause and cause.meter is not None:
            cause = replace(cause, meter=fit.reduction.given_position(cause.meter))
        voltage = bus_state(problem, solution.voltage)

        def by_bus(minimum: Minimum) -> Minimum:
            same = minimum.voltage is solution.voltage
            state = voltage.copy() if same else bus_state(problem, minimum.voltage)
            return Minimum(state, minimum.objective, minimum.start)

        return Estimate(
            voltage=voltage,
            objective=found.certificate.objective,
            certificate=found.certificate,
            chi_square=test,
            magnitudes="fixed" if problem.indexing.all_held else "free",
            start=found.start,
            converged=solution.converged,
            history=solution.history,
            iterations=self.iterations,
            seconds=self.seconds,
            removed=fit.reduction.removed,
            warnings=tuple(warnings),
            zero_injections=self.zero_injections,
            likely_cause=cause,
            evidence=found.evidence,
            network=self.network,
            measurements=self.given,
            minima=tuple(map(by_bus, found.minima)),
            searches=found.searches,
        )


def pose_islands(
    network: Network, measurements: Measurements, magnitudes: str
) -> tuple[WlsProblem, list[Island]]:
    problem = pose(network, measurements, magnitudes)
    return problem, _observable_islands(problem)


def _observable_islands(problem: WlsProblem, layout: Layout | None = None) -> list[Island]:
    require_observable(problem)
    return split(problem, layout)
