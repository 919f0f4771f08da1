"""The steps of one estimate: pose, search, certify, diagnose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import ComplexArray
from certsync._caching import cached_property
from certsync.errors import Notice
from certsync.estimation.bounds.request import Request
from certsync.estimation.bridged import certify_bridged
from certsync.estimation.diagnostics.causes import likely_cause
from certsync.estimation.diagnostics.currents import doubts_about_currents
from certsync.estimation.diagnostics.fit import ChiSquare, chi_square, explain_fit
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.observability.partial import left_out, reduce
from certsync.estimation.problem.islands import Island, split
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.part import completed
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import bus_state, node_state
from certsync.estimation.problem.wls import Magnitudes, WlsProblem, pose
from certsync.estimation.results import Estimate, fitted_states
from certsync.estimation.solve.across_islands import follow_islands, gather, search_islands
from certsync.estimation.solve.limits import doubts_about_range
from certsync.estimation.solve.record import Minima, Minimum
from certsync.estimation.solve.search import Found, timed
from certsync.estimation.solve.starts import no_load_phases
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network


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
        partial: bool = False,
        layout: Layout | None = None,
    ) -> None:
        self.network, self.given, self.layout = network, given, layout
        self.request, self.magnitudes = request, magnitudes
        self.zero_injections = zero_injections and bool(network.zero_injection.any())
        self.seconds: dict[str, float] = {}
        self.iterations = 0
        self.partial = partial
        with timed(self.seconds, "setup"):
            shared = None if magnitudes == "fixed" else layout  # `reduce` leaves them as they are
            self.reduction = reduce(network, given, zero_injections, partial, shared)

    def starting_at(self, voltage: ComplexArray | None) -> ComplexArray | None:
        """A caller's bus voltages on the fitted nodes. In a partial estimate some may be NaN."""
        if voltage is None:
            return None
        nodes = node_state(self.network, voltage, partial=self.partial)
        nodes, network = self.reduction.to_fitted_nodes(nodes), self.reduction.fitted_network
        if self.partial and np.isnan(nodes).any():
            return completed(network, nodes, no_load_phases(network))
        return nodes

    def pose(self, reduction: Reduction) -> WlsProblem:
        return reduction.pose(self.magnitudes, self.layout if reduction.part is None else None)

    def fit(
        self,
        reduction: Reduction | None = None,
        *,
        start: ComplexArray | None = None,
        last: ComplexArray | None = None,
        provisional: bool = False,
    ) -> Fit:
        """Pose the problem, by default of all the meters, then search and certify each island.

        `start` is tried first. `last`, the previous snapshot's state, replaces the search if it
        leads to a sure result. Both are voltages of the fitted nodes. A `provisional` fit may yet
        lose meters, so no exhaustive search is spent on it.
        """
        seconds, request = self.seconds, self.request
        if provisional and request.exhaustive:
            request = request.quick
        reduction = reduction or self.reduction
        with timed(seconds, "setup"):
            problem = self.pose(reduction)
            islands = observable_islands(problem, self.layout if reduction.part is None else None)
        parts = None if last is None else follow_islands(islands, request, seconds, last)
        parts = parts or search_islands(islands, request, seconds, start)
        found = gather(problem, islands, parts, request)
        self.iterations += found.iterations
        if reduction.part and reduction.part.placeholders.size:
            found = certify_bridged(reduction, problem, found, self.magnitudes, request, seconds)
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
        solution, reduction = found.solution, fit.reduction
        with timed(self.seconds, "diagnostics"):
            warnings = [
                *left_out(reduction),
                *explain_fit(problem, solution, test),
                *doubts_about_range(problem, solution, self.request.vm_range),
                *doubts_about_currents(problem, solution, found.certificate),
                *notices,
            ]
        if cause and cause.meter is not None:
            cause = replace(cause, meter=fit.reduction.given_position(cause.meter))
        voltage = reduction.reported(bus_state(problem, solution.voltage))

        def by_bus(minimum: Minimum) -> Minimum:
            same = minimum.voltage is solution.voltage
            state = voltage.copy() if same else bus_state(problem, minimum.voltage)
            return Minimum(reduction.reported(state), minimum.objective, minimum.start)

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
            minima=Minima(map(by_bus, found.minima)),
            minima_complete=bool(found.listing) if self.request.exhaustive else None,
            minima_vm_range=found.listing.vm_range if found.listing else None,
            minima_angle_range_degree=found.listing.angle_range_degree if found.listing else None,
            searches=found.searches,
            partial=self.partial,
            unobservable_buses=reduction.unobservable_buses,
            fitted_states=fitted_states(reduction, solution.voltage),
        )


def pose_islands(
    network: Network, measurements: Measurements, magnitudes: str
) -> tuple[WlsProblem, list[Island]]:
    problem = pose(network, measurements, magnitudes)
    return problem, observable_islands(problem)


def observable_islands(problem: WlsProblem, layout: Layout | None = None) -> list[Island]:
    require_observable(problem)
    return split(problem, layout)
