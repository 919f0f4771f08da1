"""Branch and prune about a candidate: decide whether it is optimal, or list every optimum.

bounds/boxes discards states. This module sets its threshold, and descends from the boxes that it
cannot discard. It is imported only when it is needed, as are those kernels.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from time import monotonic

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import UNIQUENESS_RADIUS, Bound, Certificate
from certsync.errors import SolverError
from certsync.estimation.bounds.boxes.layout import Layout
from certsync.estimation.bounds.boxes.meters import Meters, pose_rows
from certsync.estimation.bounds.boxes.tree import REACH, Tree, Visit
from certsync.estimation.bounds.candidate import Assessment, Candidate, Finding, Listing
from certsync.estimation.bounds.evidence import BoxEvidence
from certsync.estimation.bounds.region import (
    Region,
    ceiling,
    magnitude_box,
    usual_range,
    within,
)
from certsync.estimation.problem.exact_meters import allowed_miss, any_may_be_missed
from certsync.estimation.problem.solution import Solution
from certsync.estimation.solve.limits import confine
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.record import DISTINCT, difference
from certsync.linalg.form import EPS

_FLOOR = 0.5  # of the range, unless the caller gives one
_NEARLY_MET = 1e-7  # a guess that misses no exact meter by more has about the cost that it seems to
_PROGRESS_SECONDS = 3.0


def decide_on_budget(candidate: Candidate) -> Finding | None:
    """If half of the boxes do not settle the wide range, the rest go to the usual one."""
    if (search := _BoxSearch.of(candidate)) is None:
        return None
    budget = search.layout.budget
    if candidate.effort.boxes >= budget:
        return None
    return search.decide(budget, narrow_at=(candidate.effort.boxes + budget) // 2)


def decide_and_list(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """The same until the deadline, and then every optimum if those are asked for."""
    if (search := _BoxSearch.of(candidate)) is None:
        return None
    finding, region, verdict = Finding(), search.region, so_far.certificate
    if not (verdict.certified and _holds(verdict, region)):
        finding = search.decide(math.inf)
        if not candidate.judge(finding.bound).certified:
            return Finding(states=finding.states) if verdict.certified else finding
    if not candidate.request.lists_optima:
        return finding
    listing, states = search.list_optima()
    sole = listing is not None and listing.complete and len(listing.optima) == 1
    ranges = verdict.vm_range, verdict.angle_range_degree
    if finding.bound is None and ranges == (region.vm_range, region.angle_range_degree):
        bound = Bound(
            verdict.lower_bound, verdict.rounding, verdict.unique, verdict.proved, *ranges
        )
        finding = Finding(bound, so_far.evidence)
    if sole and finding.bound:
        finding = replace(finding, bound=finding.bound._replace(unique=True))
    return replace(finding, states=finding.states + states, listing=listing)


def _holds(certificate: Certificate, region: Region) -> bool:
    """Whether the certificate covers every state of the region."""
    low, high = region.vm_range or (0.0, math.inf)
    angles = certificate.angle_range_degree in (None, region.angle_range_degree)
    return angles and within(certificate.vm_range, np.array([low, high]))


class _BoxSearch:
    @classmethod
    def of(cls, candidate: Candidate) -> "_BoxSearch | None":
        """None if the meters' numbers are out of range."""
        miss = _allowed_miss(candidate)
        meters = pose_rows(candidate.problem, miss)
        return meters and cls(candidate, meters, miss)

    def __init__(self, candidate: Candidate, meters: Meters, miss: RealArray) -> None:
        self.candidate, self.problem = candidate, candidate.problem
        self.meters, self.miss = meters, miss
        self.layout = Layout(meters, self.problem.network.n_nodes)
        tolerance = max(candidate.tolerance, candidate.effort.grid_tolerance)
        self.tied = candidate.objective + candidate.rounding + tolerance  # no optimum costs more
        u = candidate.magnitudes
        self.region = self._region((min(_FLOOR, usual_range(u)[0]), ceiling(u)))

    def decide(self, budget: float, narrow_at: float = math.inf) -> Finding:
        """Close the gap, or find a state that is better by more than the tolerance.

        The threshold lies halfway between the least bound that certifies and the best state known.
        """
        candidate, region = self.candidate, self.region
        solution, found = candidate.solution, list[Solution]()
        error = solution.feasibility_cost + (0 if candidate.request.prove else candidate.rounding)
        needed = candidate.objective + error - candidate.tolerance
        lowest = solution.objective - candidate.rounding
        if needed >= lowest or (tree := self._tree(region, (needed + lowest) / 2)) is None:
            return Finding()
        known = [solution.voltage] if solution.converged else []
        for stop in sorted({min(narrow_at, budget), budget}):
            for _, minimum in self._minima(tree, known, stop, "a lower bound"):
                if minimum.objective < (tree.threshold + lowest) / 2:
                    found.append(minimum)
                    lowest = minimum.objective
                    if lowest <= needed:
                        return Finding(states=(minimum.voltage,))
                    tree.threshold = (needed + lowest) / 2
            if stop < budget and len(tree):
                region = self._region(usual_range(candidate.magnitudes))
                tree.confine(region)
        evidence = BoxEvidence("boxes", np.empty(0), self.problem, solution, region, self.miss)
        bound = Bound(
            tree.bound,
            rigorous=candidate.request.prove,
            vm_range=region.vm_range,
            angle_range_degree=region.angle_range_degree,
        )
        return Finding(bound, evidence, states=tuple(each.voltage for each in found))

    def list_optima(self) -> tuple[Listing | None, tuple[ComplexArray, ...]]:
        """The list, unless a better state turns up beyond the range; and the new minima."""
        candidate, solution, threshold = self.candidate, self.candidate.solution, self.tied
        if (tree := self._tree(self.region, threshold)) is None:
            return None, ()
        known = [solution.voltage]
        tree.excused.append(solution.voltage)
        for guess, minimum in self._minima(tree, known, math.inf, "other optima"):
            if minimum.objective < solution.objective - candidate.tolerance:
                return None, (minimum.voltage,)
            if not (minimum.converged and minimum.objective < threshold + candidate.tolerance):
                continue
            if all(self._apart(v, minimum.voltage) > DISTINCT for v in tree.excused):
                tree.excused.append(minimum.voltage)
            elif self._cost(guess) < threshold and self._apart(guess, minimum.voltage) > REACH:
                break  # a valley of equal states, which no list can hold
        optima, complete = tuple(tree.excused), not len(tree)
        ranges = self.region.vm_range, self.region.angle_range_degree
        return Listing(*ranges, threshold, optima, complete), optima[1:]

    def _region(self, span: tuple[float, float]) -> Region:
        """The caller's range or else this one; none where the voltage meters keep within it."""
        request, most = self.candidate.request, self.tied
        span = request.vm_range or span
        low, high = magnitude_box(self.problem, most, None)
        if within(span, low) and within(span, high):
            return Region(None, most, low, high, request.angle_range_degree)
        padded = span[0] * (1 - 16 * EPS), span[1] * (1 + 16 * EPS)
        low, high = magnitude_box(self.problem, most, padded)
        return Region(span, most, low, high, request.angle_range_degree)

    def _tree(self, region: Region, threshold: float) -> Tree | None:
        box = self.layout.first_box(self.problem.network, region, self.candidate.solution.voltage)
        return None if box is None else Tree(self.meters, self.layout, box, threshold)

    def _minima(
        self, tree: Tree, known: list[ComplexArray], budget: float, sought: str
    ) -> Iterator[tuple[ComplexArray, Solution]]:
        """Step until the tree, the boxes or the time run out; yield promising guesses' minima.

        Each descent that ends at a `known` state, or fails, doubles the wait for the next.
        """
        effort, wait, due = self.candidate.effort, 1, 0
        deadline = effort.deadline if budget == math.inf else math.inf
        next_report = monotonic() + _PROGRESS_SECONDS
        while len(tree) and effort.boxes < budget and (now := monotonic()) < deadline:
            if budget == math.inf and now > next_report:
                next_report = now + _PROGRESS_SECONDS
                _report(tree, sought, effort.boxes, deadline - now)
            effort.boxes += 1
            if (visit := tree.step(deadline)) is None:
                continue
            if visit.too_thin or (effort.boxes >= due and self._promising(visit, tree, known)):
                minimum = self._descend(visit.voltage)
                new = minimum and all(self._apart(v, minimum.voltage) > 1e-6 for v in known)
                wait = 1 if new and minimum and minimum.converged else 2 * wait
                due = effort.boxes + wait
                if minimum:
                    known.append(minimum.voltage)
                    yield visit.voltage, minimum
                if visit.too_thin and not new:
                    return

    def _promising(self, visit: Visit, tree: Tree, known: list[ComplexArray]) -> bool:
        """A guess under the threshold, or a small box that no known minimum accounts for."""
        if any(self._apart(v, visit.voltage) < tree.reach for v in tree.excused):
            return False
        if self._cost(visit.voltage) < tree.threshold:
            return True
        if visit.width > UNIQUENESS_RADIUS:
            return False
        return all(self._apart(v, visit.voltage) > 4 * visit.width for v in known)

    def _cost(self, guess: ComplexArray) -> float:
        problem = self.problem
        predicted = problem.predict(guess)
        missed = (np.abs(problem.residual(predicted)[problem.exact]) > _NEARLY_MET).any()
        return math.inf if missed else problem.objective(predicted)

    def _descend(self, guess: ComplexArray) -> Solution | None:
        if not np.isfinite(guess).all():
            return None
        try:
            minimum = find_minimum(self.problem, guess)
            minimum = confine(self.problem, minimum, self.candidate.request.vm_range)
        except SolverError:
            return None
        return minimum if minimum.admissible else None

    def _apart(self, a: ComplexArray, b: ComplexArray) -> float:
        return float(np.linalg.norm(difference(self.problem, a, b)))


def _allowed_miss(candidate: Candidate) -> RealArray:
    """More than the candidate needs, where that is cheap, so that the bound serves other states."""
    miss = allowed_miss(candidate.problem, candidate.solution.voltage, rigorous=True)
    if not any_may_be_missed(candidate.problem):
        return miss
    affordable = candidate.tolerance / (16 * candidate.expansion.charge + 1e-300)
    return miss * min(affordable, 1e3) if affordable > 1 else miss


def _report(tree: Tree, sought: str, boxes: int, seconds_left: float) -> None:
    logging.getLogger("certsync").info(
        f"Branch and prune, for {sought}: {boxes:,} boxes done and {len(tree):,} open, with a "
        f"bound of {tree.bound:.6g} out of {tree.threshold:.6g}; {seconds_left:.0f} s left."
    )
