"""The search on one island: descend from start after start, and try to certify each better state.

The starts are listed in starts.py, the reasons to stop in stopping.py, and the attempts to certify
in bounds/attempts.py and final_attempts.py.
"""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.certificate import Certificate, transfer
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.bounds.candidate import Assessment, Candidate, Effort, Listing, assess
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.reasons import reason
from certsync.estimation.bounds.region import within
from certsync.estimation.bounds.request import Request
from certsync.estimation.problem.angles import phase_form
from certsync.estimation.problem.solution import Solution, evaluate
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.final_attempts import FINAL_ATTEMPTS, exhaustive
from certsync.estimation.solve.limits import confine
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.model import full_model
from certsync.estimation.solve.record import (
    DISTINCT,
    Descent,
    Minimum,
    SearchRecord,
    Stop,
    difference,
)
from certsync.estimation.solve.starts import (
    Planned,
    Start,
    extra_starts,
    nominal_magnitudes,
    planned_starts,
)
from certsync.estimation.solve.stopping import FEW_NODES, Standing, why_stop
from certsync.estimation.solve.stopping import implausible as implausible
from certsync.linalg.form import HermitianForm
from certsync.sync.descent import minimize

_NEARER = 1e-4  # by which a tie must be nearer nominal voltage to be preferred
_TRIAL_STEPS = 20


@dataclass(frozen=True, eq=False)
class Found:
    """The result on one island, or on several together."""

    solution: Solution
    certificate: Certificate
    start: str
    minima: tuple[Minimum, ...]  # distinct, and the lowest first
    evidence: tuple[Evidence | None, ...]  # one per island
    searches: tuple[SearchRecord, ...]  # one per island
    listing: Listing | None = None  # only if `minima` is known to hold every optimum

    @property
    def iterations(self) -> int:
        return sum(descent.iterations for search in self.searches for descent in search.descents)


@dataclass(slots=True)
class timed:
    """Adds the time spent within it to a stage."""

    seconds: dict[str, float]
    stage: str

    def __enter__(self) -> None:
        self.seconds[self.stage] = self.seconds.get(self.stage, 0.0) - perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds[self.stage] += perf_counter()


class Search:
    """Call `run` or `follow`, then `conclude`, and read `found`."""

    # Of the best state so far
    best: Standing
    _assessment: Assessment
    _start: Start

    def __init__(self, problem: WlsProblem, request: Request, seconds: dict[str, float]) -> None:
        self.problem, self.request, self.seconds = problem, request, seconds
        self.effort = Effort()
        self._listing: Listing | None = None
        self._descents: list[Descent] = []
        self._minima: list[Minimum] = []
        self._lowest = np.inf  # the least objective of an admissible state
        self._stop = Stop.NO_MORE_STARTS

    def run(self, given: ComplexArray | None) -> None:
        problem, request = self.problem, self.request
        if given is not None:
            self._descend_from(Start.GIVEN, given)
        with timed(self.seconds, "start"):
            starts = planned_starts(problem, self._phases, lambda: self.best.solution)
        for start in starts:
            if self._descents and (stop := why_stop(self.best, self._descents, start.kind)):
                self._stop = stop
                break
            self._make(start)
        for start in extra_starts(problem, request.extra_starts):
            self._make(start)

    def follow(self, last: ComplexArray) -> bool:
        """Descend from the last snapshot's state alone, and say whether that leaves no doubt."""
        self.seconds.setdefault("start", 0.0)
        self._descend_from(Start.GIVEN, last)
        self._stop = Stop.FOLLOWED
        return self.best.leaves_no_doubt

    def conclude(self, magnitudes: RealArray) -> bool:
        """Settle the verdict, on a range that holds these `magnitudes` of all the islands.

        False if this must be done again: an attempt led to a better state, or an exhaustive search
        is still waiting to see whether it would.
        """
        problem, request, solution = self.problem, self.request, self.best.solution
        assessment = self._assessment
        with timed(self.seconds, "certificate"):
            if not (request.vm_range or within(assessment.certificate.vm_range, magnitudes)):
                assessment = certify_solution(problem, solution, request, magnitudes)
            assessment, states = self._final_attempts(assessment, magnitudes)
            if not assessment.certificate.certified:
                why = reason(problem, solution, assessment, request)
                certificate = replace(assessment.certificate, reason=why)
                assessment = replace(assessment, certificate=certificate)
        self._adopt(solution, assessment, self._start)
        for state in states:
            self._descend_from(Start.FOUND, state)
        waiting = request.exhaustive and states and exhaustive.__name__ not in assessment.findings
        return self.best.solution is solution and not waiting

    @property
    def found(self) -> Found:
        assessment, attempts = self._assessment, tuple(self._assessment.findings)
        return Found(
            self.best.solution,
            assessment.certificate,
            self._start.label,
            tuple(sorted(self._minima, key=lambda minimum: minimum.objective)),
            (assessment.evidence,),
            (SearchRecord(tuple(self._descents), self._stop, attempts, self.effort.boxes),),
            self._listing if self._has_every_optimum() else None,
        )

    def _final_attempts(
        self, assessment: Assessment, magnitudes: RealArray
    ) -> tuple[Assessment, list[ComplexArray]]:
        """The assessment after them, and the states that they came upon."""
        request, earlier = self.request, list(assessment.findings.values())
        if assessment.certificate.certified and not request.exhaustive:
            return assessment, []
        candidate = Candidate(self.problem, self.best.solution, request, magnitudes, self.effort)

        def new_states() -> list[ComplexArray]:
            findings = assessment.findings.values()
            return [state for each in findings if each not in earlier for state in each.states]

        if not assessment.certificate.certified:
            assessment = assess(candidate, FINAL_ATTEMPTS, assessment)
        if not request.exhaustive or self._leaves_nothing_to_do(assessment, magnitudes):
            return assessment, new_states()
        if not new_states() or assessment.certificate.certified:
            assessment = assess(candidate, (exhaustive,), assessment)
            finding = assessment.findings.get(exhaustive.__name__)
            self._listing = finding.listing if finding and finding not in earlier else None
        return assessment, new_states()

    def _leaves_nothing_to_do(self, assessment: Assessment, magnitudes: RealArray) -> bool:
        """Whether the state is certified, and any list that is wanted was made about its region."""
        listing, request = self._listing, self.request
        if not (assessment.certificate.certified and listing):
            return assessment.certificate.certified and not request.lists_optima
        moved = listing.optima[0] is not self.best.solution.voltage
        if moved and listing.angle_range_degree is not None:
            return False
        return bool(request.vm_range) or within(listing.vm_range, magnitudes)

    def _has_every_optimum(self) -> bool:
        if not (self._listing and self._listing.complete and self.best.certificate.certified):
            return False
        return all(
            any(_same_state(self.problem, known.voltage, optimum) for known in self._minima)
            for optimum in self._listing.optima
        )

    def _make(self, start: Planned) -> None:
        with timed(self.seconds, "start"):
            state = start.state()
        self._descend_from(start.kind, state)

    def _descend_from(self, start: Start, state: ComplexArray) -> None:
        with timed(self.seconds, "refinement"):
            solution = self._descend(state, on_trial=start in (Start.RANDOM, Start.RESTART))
        if solution.admissible:
            self._lowest = min(self._lowest, solution.objective)
        preferred = not self._descents or self._prefers(solution)
        if preferred:
            self._adopt(solution, self._assess(solution), start)
        if solution.admissible and solution.converged:
            self._note_minimum(solution, start, preferred)
        descent = Descent(
            start,
            solution.objective,
            solution.converged,
            iterations=len(solution.history) - 1,
            preferred=preferred,
            attempts=tuple(self._assessment.findings) if preferred else (),
            certified=preferred and self.best.certificate.certified,
        )
        self._descents.append(descent)

    def _descend(self, state: ComplexArray, *, on_trial: bool) -> Solution:
        """On a grid of some size, a start on trial gets a few steps to show that it leads lower."""
        problem, span = self.problem, self.request.vm_range
        phases = self._phases if problem.is_phase_problem else None
        if on_trial and len(state) > FEW_NODES and self.best.solution.admissible:
            trial = minimize(
                full_model(problem.with_capped_weights),
                problem.hold(state),
                max_iterations=_TRIAL_STEPS,
                far=True,
                escapes=0,
                clip=True,
            )
            if trial.objective + problem.objective_offset > self.best.solution.objective:
                return replace(evaluate(problem, trial.x, trial.history), feasible=False)
            state = trial.x
        return confine(problem, find_minimum(problem, state, phases), span)

    @cached_property
    def _phases(self) -> HermitianForm:
        return phase_form(self.problem.with_capped_weights, nominal_magnitudes(self.problem))

    def _adopt(self, solution: Solution, assessment: Assessment, start: Start) -> None:
        self.best = Standing(self.problem, self.request, solution, assessment.certificate)
        self._assessment, self._start = assessment, start

    def _note_minimum(self, solution: Solution, start: Start, preferred: bool) -> None:
        """A minimum that is met again keeps its entry, unless it is now the best state."""
        minimum = Minimum(solution.voltage, solution.objective, start.label)
        for k, known in enumerate(self._minima):
            if _same_state(self.problem, known.voltage, solution.voltage):
                if preferred:
                    self._minima[k] = minimum
                return
        self._minima.append(minimum)

    def _prefers(self, solution: Solution) -> bool:
        """Among distinct minima within the tolerance of the lowest, the nearest nominal wins."""
        best = self.best.solution
        rounding = self.problem.objective_error(best.voltage, best.predicted)
        tolerance = self.problem.tolerance(self._lowest, rounding, self.request.tolerance)
        both_optimal = all(
            state.converged and state.admissible and state.objective <= self._lowest + tolerance
            for state in (solution, best)
        )
        nearer = _from_nominal(best.voltage) - _from_nominal(solution.voltage)
        return nearer > 0 if both_optimal and abs(nearer) > _NEARER else solution.beats(best)

    def _assess(self, solution: Solution) -> Assessment:
        with timed(self.seconds, "certificate"):
            own = certify_solution(self.problem, solution, self.request)
        if own.certificate.certified or not self._descents:
            return own
        return self._by_last_bound(solution, own.certificate) or own

    def _by_last_bound(self, solution: Solution, own: Certificate) -> Assessment | None:
        """A tie that its own bound does not certify may still be within the last best state's."""
        problem, last = self.problem, self.best.certificate
        if not (last.certified and solution.admissible and within(last.vm_range, solution.voltage)):
            return None
        if last.angle_range_degree:
            return None  # a range of angles is about the state that it was built at
        error = problem.objective_error(solution.voltage, solution.predicted)
        objective = problem.objective_above(solution.voltage) if last.proved else own.objective
        if evidence := self._assessment.evidence:
            bound = evidence.extended_to(solution.voltage, last.lower_bound, rigorous=last.proved)
            last = replace(last, lower_bound=bound)
        verdict = transfer(last, objective, own.tolerance, error + solution.feasibility_cost)
        if solution.objective > self.best.solution.objective + error:
            verdict = replace(verdict, unique=False)  # the sole optimum is another state
        return replace(self._assessment, certificate=verdict) if verdict.certified else None


def _same_state(problem: WlsProblem, a: ComplexArray, b: ComplexArray) -> bool:
    return bool(np.abs(difference(problem, a, b)).max() <= DISTINCT)


def _from_nominal(voltage: ComplexArray) -> float:
    return float(np.linalg.norm(np.abs(voltage) - 1))
