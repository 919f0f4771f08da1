"""Run one test on one region: search for its multipliers, and widen the range that they pass on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from certsync._arrays import RealArray
from certsync.certificate import Bound, Certificate, Status, lower_bound
from certsync.estimation.bounds.candidate import Candidate, Finding, improves
from certsync.estimation.bounds.evidence import Evidence, pose_test
from certsync.estimation.bounds.floor import FloorTest
from certsync.estimation.bounds.multipliers import Test
from certsync.estimation.bounds.pairs import pairs_tie_every_node
from certsync.estimation.bounds.region import Range, region

# The search for multipliers ends when its pace over this many rounds would not get there in time.
_PATIENCE = 4
_UNPAIRED_ROUNDS = 2  # of the floor test, which unpaired meters defeat; they show the obstacles


def run_test(
    candidate: Candidate,
    name: str,
    span: Range,
    multipliers: RealArray | None = None,
    rounds: int | None = None,
    hoped: Range = None,
    lender: Evidence | None = None,
) -> Finding | None:
    """Improve the multipliers until they certify, or show no promise. None if it does not apply.

    After their first improvement they are tried on the wider range `hoped`, if one is given. A pass
    there spares the try on `span`. A `lender`, an earlier snapshot, supplies the first ones.
    """
    problem, request = candidate.problem, candidate.request
    if name not in request.tests:
        return None
    angle = request.angle_range_degree if name == "sector" else None
    where = region(problem, candidate.objective, span, angle)
    if (test := pose_test(name, candidate.expansion, where)) is None:
        return None
    if lender is not None and isinstance(test, FloorTest):
        same = lender.problem.indexing is problem.indexing
        multipliers = lender.multipliers if same else test.tuned(lender.tuning)
    elif multipliers is None:
        multipliers = test.first_multipliers()
    growth: list[float] = []
    obstacles = None
    for left in range(rounds or request.rounds, 0, -1):
        evidence = Evidence(name, multipliers, problem, candidate.solution, where, lender=lender)
        bound = _bound(candidate, test, evidence)
        if candidate.judge(bound).certified:
            bound = _proved(candidate, evidence) if request.prove else bound
            break
        if left == 1 or _too_slow(growth, left):
            break
        if _hopeless(candidate, test, multipliers, rounds_done=len(growth)):
            break
        if (step := test.improve(multipliers, candidate.rng)) is None:
            break
        multipliers, obstacles, lender = step.multipliers, step.obstacles, None
        growth.append(step.growth)
        if hoped and len(growth) == 1:
            wide = run_test(candidate, name, hoped, multipliers, rounds=1)
            if wide and candidate.judge(wide.bound).certified:
                return wide
        if name == "floor" and _defeated_by_unpaired(candidate, rounds_done=len(growth)):
            break
    return Finding(bound, evidence, obstacles)


def widen(candidate: Candidate, finding: Finding | None, wider: Sequence[Range]) -> Finding | None:
    """Bisect for the widest of these ranges, listed widest first, on which the multipliers pass.

    Rounding grows with the floor, so a wider range may also settle what is left inconclusive.
    """
    if finding is None or finding.evidence is None or not wider:
        return finding
    best, verdict, evidence = finding, candidate.judge(finding.bound), finding.evidence
    if not (verdict.certified or _missed_by_rounding(verdict)):
        return finding
    lean = 1 if evidence.test == "floor" else 0  # it seldom passes on the widest ranges
    failing, passing = -1, len(wider)
    while passing - failing > 1:
        middle = (failing + passing + lean) // 2
        other = run_test(candidate, evidence.test, wider[middle], evidence.multipliers, rounds=1)
        other = other or Finding()
        theirs = candidate.judge(other.bound)
        if theirs.certified or (not verdict.certified and _missed_by_rounding(theirs)):
            passing = middle
        else:
            failing = middle
        if theirs.certified or (not verdict.certified and improves(theirs, verdict)):
            best, verdict = other, theirs
    return replace(best, obstacles=finding.obstacles)


def shifted_local_test(candidate: Candidate) -> Finding | None:
    """What the local test gives over all states, once its matrix is shifted to be definite."""
    everywhere = region(candidate.problem, candidate.objective, None)
    bounded = np.isfinite(everywhere.high).all() or candidate.objective <= candidate.tolerance
    if not (bounded and "local" in candidate.request.tests):
        return None
    evidence = Evidence("local", np.empty(0), candidate.problem, candidate.solution, everywhere)
    if candidate.request.prove:
        return Finding(_proved(candidate, evidence, sharpen=True), evidence)
    if (test := pose_test("local", candidate.expansion, everywhere)) is None:
        return None
    return Finding(_bound(candidate, test, evidence, sharpen=True), evidence)


def _proved(candidate: Candidate, evidence: Evidence, *, sharpen: bool = False) -> Bound | None:
    test = pose_test(evidence.test, candidate.rigorous_expansion, evidence.region)
    return None if test is None else _bound(candidate, test, evidence, sharpen=sharpen)


def _bound(
    candidate: Candidate, test: Test, evidence: Evidence, *, sharpen: bool = False
) -> Bound | None:
    slack, where = test.slack(evidence.multipliers), evidence.region
    objective = candidate.solution.objective if slack.enclosure is None else candidate.objective
    bound = lower_bound(slack, test.point, objective, candidate.tolerance, sharpen=sharpen)
    if bound is None:
        return None
    return bound._replace(vm_range=where.vm_range, angle_range_degree=where.angle_range_degree)


def _missed_by_rounding(verdict: Certificate) -> bool:
    """Once for the allowance, and once for the error that it allows for."""
    unsure = verdict.status is Status.INCONCLUSIVE
    return unsure or verdict.gap <= verdict.tolerance + 2 * verdict.rounding


def _hopeless(candidate: Candidate, test: Test, multipliers: RealArray, rounds_done: int) -> bool:
    """Whether no multipliers would do. It costs a factorization, so it is asked only once.

    Most searches on a partly metered grid end within two rounds, so there the question waits.
    """
    if rounds_done != (1 if candidate.problem.magnitude.all() else 2):
        return False
    return not test.may_pass(multipliers, candidate.tolerance / candidate.problem.network.n_nodes)


def _defeated_by_unpaired(candidate: Candidate, rounds_done: int) -> bool:
    return rounds_done == _UNPAIRED_ROUNDS and not pairs_tie_every_node(candidate.problem)


def _too_slow(growth: list[float], rounds_left: int) -> bool:
    if len(growth) <= _PATIENCE:
        return False
    now, before = np.log(min(growth)), np.log(min(growth[:-_PATIENCE]))
    return not now - 0.5 < (before - now) * rounds_left / _PATIENCE
