"""A state whose optimality is in question, and what the attempts on it find."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.certificate import Bound, Certificate, Status, decide, refuse
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.expansion import Expansion, expand
from certsync.estimation.bounds.region import Range, ranges_to_try, within
from certsync.estimation.bounds.request import Request
from certsync.estimation.problem.exact_meters import any_may_be_missed
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem


@dataclass
class Effort:
    """What branch and prune has spent on an island, over all its candidates."""

    deadline: float = math.inf  # of an exhaustive search, by `time.monotonic`
    boxes: int = 0
    grid_tolerance: float = 0.0  # of all islands together. A list of optima must reach that far.


class Candidate:
    """A state on one island, and what all attempts on it share.

    Any range that an attempt chooses must hold `magnitudes`: by default the state's own.
    """

    def __init__(
        self,
        problem: WlsProblem,
        solution: Solution,
        request: Request,
        magnitudes: RealArray | None = None,
        effort: Effort | None = None,
    ) -> None:
        self.problem, self.solution, self.request = problem, solution, request
        self.magnitudes = np.abs(solution.voltage) if magnitudes is None else magnitudes
        self.effort = effort or Effort()
        self.rounding = problem.objective_error(solution.voltage, solution.predicted)
        self._verdicts: dict[Bound | None, Certificate] = {}
        # Whether it is among the states that the caller allows, so that a bound can certify it
        self.allowed = (
            solution.feasible
            and math.isfinite(solution.objective)
            and within(request.vm_range, solution.voltage)
        )

    @cached_property
    def tolerance(self) -> float:
        problem, charge = self.problem, 0.0
        if self.allowed and any_may_be_missed(problem):
            with np.errstate(all="ignore"):
                charge = self.expansion.charge
        given = self.request.tolerance
        return problem.tolerance(self.solution.objective, self.rounding, given, charge)

    def judge(self, bound: Bound | None) -> Certificate:
        if bound not in self._verdicts:
            objective, error = self.solution.objective, self.rounding
            if bound is not None and bound.rigorous:
                objective, error = self.objective, 0.0
            error += self.solution.feasibility_cost
            self._verdicts[bound] = decide(bound, objective, self.tolerance, error)
        return self._verdicts[bound]

    @cached_property
    def objective(self) -> float:
        """For a proof, an upper bound."""
        if self.request.prove:
            return self.problem.objective_above(self.solution.voltage)
        return self.solution.objective

    @cached_property
    def ranges(self) -> list[Range]:
        """Every state, then ever narrower ranges of magnitudes."""
        if self.request.vm_range and not self.problem.indexing.all_held:
            return [None, self.request.vm_range]
        return [None, *ranges_to_try(self.problem, self.solution.objective, self.magnitudes)]

    @cached_property
    def expansion(self) -> Expansion:
        return expand(self.problem, self.solution)

    @cached_property
    def rigorous_expansion(self) -> Expansion:
        return expand(self.problem, self.solution, rigorous=True)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(0)


@dataclass(frozen=True, eq=False)
class Listing:
    """If it is `complete`, each state in the ranges under `threshold` is near an optimum."""

    vm_range: Range
    angle_range_degree: float | None
    threshold: float
    optima: tuple[ComplexArray, ...]  # the candidate first
    complete: bool


@dataclass(frozen=True, eq=False)
class Finding:
    """What an attempt found: a bound on a region, other states, both or neither."""

    bound: Bound | None = None
    evidence: Evidence | None = None  # what the bound rests on, or the multipliers that failed
    obstacles: RealArray | None = None  # per node, its part in holding up a search for multipliers
    states: tuple[ComplexArray, ...] = ()  # better than the candidate, or tied with it
    decisive: bool = True  # False for a bound that is only reported, and certifies nothing
    listing: Listing | None = None


@dataclass(frozen=True, eq=False)
class Assessment:
    """The best verdict on a candidate so far, and the finding of each attempt that applied."""

    certificate: Certificate
    evidence: Evidence | None = None
    findings: Mapping[str, Finding] = field(default_factory=dict)

    @property
    def obstacles(self) -> RealArray | None:
        """Those of the last search for multipliers."""
        met = [each.obstacles for each in self.findings.values() if each.obstacles is not None]
        return met[-1] if met else None


# It is given the assessment so far, and returns None if it does not apply.
Attempt = Callable[[Candidate, Assessment], Finding | None]


def assess(
    candidate: Candidate, attempts: Iterable[Attempt], so_far: Assessment | None = None
) -> Assessment:
    """Make the attempts in turn, until one certifies the candidate or finds other states."""
    so_far = so_far or Assessment(candidate.judge(None))
    with np.errstate(all="ignore"):
        for attempt in attempts:
            if (finding := attempt(candidate, so_far)) is None:
                continue
            verdict, evidence = candidate.judge(finding.bound), finding.evidence
            if not (finding.decisive and candidate.allowed):
                verdict = refuse(verdict)
            if not improves(verdict, so_far.certificate):
                verdict, evidence = so_far.certificate, so_far.evidence
            so_far = Assessment(verdict, evidence, {**so_far.findings, attempt.__name__: finding})
            if verdict.certified or finding.states:
                break
    return so_far


def improves(new: Certificate, old: Certificate) -> bool:
    """A pass is best, then a miss by rounding alone, then the highest bound."""

    def merit(verdict: Certificate) -> tuple[bool, float]:
        return verdict.status is Status.INCONCLUSIVE, verdict.lower_bound

    return new.certified or (new.lower_bound > 0 and merit(new) > merit(old))
