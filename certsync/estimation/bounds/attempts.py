"""The attempts to certify a state, in order: the cheapest and the widest first.

docs/explanation/search.md describes this list. solve/final_attempts.py has those that wait for the
last start.
"""

from dataclasses import replace

import numpy as np

from certsync._arrays import RealArray
from certsync.estimation.bounds.candidate import Assessment, Attempt, Candidate, Finding, assess
from certsync.estimation.bounds.dual_step import dual_step
from certsync.estimation.bounds.evidence import pose_test
from certsync.estimation.bounds.pairs import pairs_tie_every_node
from certsync.estimation.bounds.region import USUAL, Range, magnitude_box, region, usual_range
from certsync.estimation.bounds.request import Request
from certsync.estimation.bounds.running import run_test, shifted_local_test, widen
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem

_PREVIOUS_ROUNDS = 3
_RESUMED_SHARE = 3  # a search that goes on from an earlier one gets a third of the rounds


def certify_solution(
    problem: WlsProblem,
    solution: Solution,
    request: Request | None = None,
    magnitudes: RealArray | None = None,
) -> Assessment:
    """The best verdict that the attempts give. Any range holds the solution, or `magnitudes`."""
    candidate = Candidate(problem, solution, request or Request(), magnitudes)
    return assess(candidate, ATTEMPTS if candidate.allowed else ())


def previous_multipliers(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """In a series, the floor test with the multipliers and the range of the last snapshot."""
    indexing = candidate.problem.indexing
    for last in candidate.request.previous:
        if last and last.test == "floor" and indexing.shares_pattern(last.problem.indexing):
            span = last.region.vm_range
            if span in candidate.ranges[: _usual(candidate) + 1]:
                return run_test(candidate, "floor", span, rounds=_PREVIOUS_ROUNDS, lender=last)
    return None


def local_on_all_states(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """Where it is all but sure to fail, it waits until the test has passed on the usual range."""
    if _needs_a_range(candidate.problem) and _usual(candidate) > 0:
        return None
    return run_test(candidate, "local", None)


def local_on_usual_range(candidate: Candidate, so_far: Assessment) -> Finding | None:
    if (usual := _usual(candidate)) == 0:
        return None
    finding = run_test(candidate, "local", candidate.ranges[usual])
    widest = 1 if local_on_all_states.__name__ in so_far.findings else 0
    return widen(candidate, finding, candidate.ranges[widest:usual])


def floor_on_usual_range(candidate: Candidate, so_far: Assessment) -> Finding | None:
    *wider, usual = candidate.ranges[: _usual(candidate) + 1]
    wider = [span for span in wider if _has_floor(candidate, span)]
    hoped = wider[len(wider) // 2] if wider else None  # where the bisection would begin
    finding = _floor_test(candidate, so_far, usual, hoped)
    if hoped and finding and finding.bound and finding.bound.vm_range == hoped:
        wider = wider[: wider.index(hoped)]
    return widen(candidate, finding, wider)


def local_on_narrowest_range(candidate: Candidate, so_far: Assessment) -> Finding | None:
    if not (narrow := _narrower_than_usual(candidate)):
        return None
    return widen(candidate, run_test(candidate, "local", narrow[-1]), narrow[:-1])


def floor_on_narrowest_range(candidate: Candidate, so_far: Assessment) -> Finding | None:
    if not (narrow := _narrower_than_usual(candidate)):
        return None
    return widen(candidate, _floor_test(candidate, so_far, narrow[-1]), narrow[:-1])


def local_after_dual_step(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """The local test with other multipliers than those of a stationary point."""
    problem, indexing = candidate.problem, candidate.problem.indexing
    if "local" not in candidate.request.tests or not problem.magnitude.all():
        return None
    if indexing.has_phasors or not pairs_tie_every_node(problem):
        return None
    narrowest = region(problem, candidate.objective, candidate.ranges[-1])
    weight = np.where(indexing.held, np.inf, problem.weight[indexing.of_magnitudes])
    if (test := pose_test("local", candidate.expansion, narrowest)) is None:
        return None
    solution, form = candidate.solution, test.slack(np.empty(0)).form
    if (step := dual_step(form, solution.voltage, weight, candidate.tolerance)) is None:
        return Finding()
    solution = replace(solution, dual_step=step)
    stepped = Candidate(problem, solution, candidate.request, candidate.magnitudes)
    return _local_on_any_range(stepped) or Finding()


def sector(candidate: Candidate, so_far: Assessment) -> Finding | None:
    if candidate.request.angle_range_degree is None:
        return None
    span = candidate.request.vm_range or usual_range(candidate.magnitudes)
    return run_test(candidate, "sector", None if candidate.problem.indexing.all_held else span)


def local_at_full_weights(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """The local test with no cap on the weights of tiny sigmas."""
    problem = candidate.problem
    if problem.with_capped_weights is problem:
        return None
    problem = replace(problem, may_cap=False)
    uncapped = Candidate(problem, candidate.solution, candidate.request, candidate.magnitudes)
    return _local_on_any_range(uncapped) or Finding()


def exact_fit(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """No objective is below 0, so one within the tolerance of 0 needs no definite matrix."""
    return shifted_local_test(candidate) if candidate.objective <= candidate.tolerance else None


ATTEMPTS: tuple[Attempt, ...] = (
    previous_multipliers,
    local_on_all_states,
    local_on_usual_range,
    floor_on_usual_range,
    local_on_narrowest_range,
    floor_on_narrowest_range,
    local_after_dual_step,
    sector,
    local_at_full_weights,
    exact_fit,
)


def _usual(candidate: Candidate) -> int:
    """The place in `ranges` of the caller's range, else of the narrowest that reaches to 0.8."""
    ranges = candidate.ranges
    if candidate.request.vm_range:
        return len(ranges) - 1
    return max(at for at, span in enumerate(ranges) if span is None or span[0] <= USUAL[0])


def _needs_a_range(problem: WlsProblem) -> bool:
    """Over all states, only the power sites at voltage meters count, and each ties one node."""
    indexing = problem.indexing
    sites = int(np.count_nonzero(problem.magnitude.take(indexing.powers.rows.own_column)))
    return not indexing.has_phasors and sites < indexing.analysis.n - 1


def _narrower_than_usual(candidate: Candidate) -> list[Range]:
    """A higher floor strengthens both tests, but unpaired meters defeat them on any."""
    narrow = candidate.ranges[_usual(candidate) + 1 :]
    return narrow if narrow and pairs_tie_every_node(candidate.problem) else []


def _floor_test(
    candidate: Candidate, so_far: Assessment, span: Range, hoped: Range = None
) -> Finding | None:
    """It goes on from where the last search for its multipliers stopped."""
    indexing = candidate.problem.indexing
    if indexing.all_held and not len(indexing.current_sites):
        return None  # it would be the local test over again
    if not _has_floor(candidate, span):
        return None
    if (multipliers := _improved_multipliers(so_far)) is None:
        return run_test(candidate, "floor", span, hoped=hoped)
    rounds = max(candidate.request.rounds // _RESUMED_SHARE, 1)
    return run_test(candidate, "floor", span, multipliers, rounds)


def _improved_multipliers(so_far: Assessment) -> RealArray | None:
    for earlier in reversed(list(so_far.findings.values())):
        if earlier.evidence and earlier.evidence.test == "floor" and earlier.obstacles is not None:
            return earlier.evidence.multipliers
    return None


def _has_floor(candidate: Candidate, span: Range) -> bool:
    """Without a range, the voltage meters must keep every magnitude above 0."""
    if span is not None:
        return True
    return bool(magnitude_box(candidate.problem, candidate.objective, None)[0].min() > 0)


def _local_on_any_range(candidate: Candidate) -> Finding | None:
    """The finding that certifies, if there is one."""
    result = assess(
        candidate, (local_on_all_states, local_on_usual_range, local_on_narrowest_range)
    )
    return [*result.findings.values()][-1] if result.certificate.certified else None
