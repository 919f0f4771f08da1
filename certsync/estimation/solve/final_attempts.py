"""The attempts that are made once, on an island whose best state is still not certified.

They wait for the last start, so they may be costly. One that returns states sends the search on.
"""

from dataclasses import replace

import numpy as np

from certsync._arrays import BoolArray, ComplexArray
from certsync.certificate import Bound, Status
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.bounds.candidate import Assessment, Attempt, Candidate, Finding
from certsync.estimation.bounds.pairs import untied_nodes
from certsync.estimation.bounds.reasons import trouble
from certsync.estimation.bounds.region import ceiling, usual_range
from certsync.estimation.bounds.request import LARGEST_ISLAND, SMALL_ISLAND, Request
from certsync.estimation.bounds.running import shifted_local_test
from certsync.estimation.problem.wls import WlsProblem, pose_meters
from certsync.estimation.solve.minimum import find_minimum
from certsync.grid.measurements import VM

_SMALL_WITH_MISFIT = 20  # nodes: on more, large residuals need far more boxes than the budget
_ROUNDS = 5  # of the search for multipliers, once the trouble is gone


def boxes(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """Branch and prune on a small island, within a budget of boxes."""
    problem, n = candidate.problem, candidate.problem.network.n_nodes
    if not (n <= SMALL_ISLAND and candidate.allowed and "boxes" in candidate.request.tests):
        return None
    if n > _SMALL_WITH_MISFIT and problem.fits_poorly(candidate.solution.predicted):
        return None
    from certsync.estimation.solve.branching import decide_on_budget

    return decide_on_budget(candidate)


def exhaustive(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """Branch and prune until the time limit. It is made even on a state that is certified."""
    if not candidate.allowed or candidate.problem.network.n_nodes > LARGEST_ISLAND:
        return None
    from certsync.estimation.solve.branching import decide_and_list

    return decide_and_list(candidate, so_far)


def shifted_bound(candidate: Candidate, so_far: Assessment) -> Finding | None:
    finding = shifted_local_test(candidate) if _wants_a_bound(candidate, so_far) else None
    return finding and replace(finding, decisive=False)


def bound_without_trouble(candidate: Candidate, so_far: Assessment) -> Finding | None:
    """The floor test without the meters that stand in the way.

    Leaving meters out can only lower the optimum, so its bound holds for the whole problem.
    """
    problem, solution, asked = candidate.problem, candidate.solution, candidate.request
    if not (_wants_a_bound(candidate, so_far) and "floor" in asked.tests):
        return None
    dropped = trouble(problem, so_far)
    if not dropped.any():
        return None
    while True:  # their meters may have been all that tied other nodes to the rest
        if (fewer := _without(problem, dropped, solution.voltage)) is None:
            return Finding()
        if not (adrift := _adrift(fewer) & ~dropped).any():
            break
        dropped = dropped | adrift
    span = asked.vm_range or (usual_range(candidate.magnitudes)[0], ceiling(candidate.magnitudes))
    request = Request(asked.prove, None, span, tests=("floor",), rounds=_ROUNDS)
    minimum = find_minimum(fewer, solution.voltage, max_iterations=20)
    relaxed = certify_solution(fewer, minimum, request)
    if relaxed.evidence is None:
        return Finding()
    theirs = relaxed.certificate
    value = relaxed.evidence.extended_to(solution.voltage, theirs.lower_bound)
    # This allows for the rounding in turning the weights back into sigmas.
    bound = Bound(value * (1 - 1e-12), theirs.rounding, vm_range=theirs.vm_range)
    return Finding(bound, relaxed.evidence, decisive=False)


FINAL_ATTEMPTS: tuple[Attempt, ...] = (boxes, shifted_bound, bound_without_trouble)


def _wants_a_bound(candidate: Candidate, so_far: Assessment) -> bool:
    """A verdict that only rounding leaves open has as high a bound as can be had."""
    return candidate.solution.feasible and so_far.certificate.status is Status.NOT_CERTIFIED


def _adrift(problem: WlsProblem) -> BoolArray:
    """The nodes that pairs do not tie to the main group, or that no meter reads at all."""
    return untied_nodes(problem) | ~problem.indexing.coupled


def _without(problem: WlsProblem, nodes: BoolArray, voltage: ComplexArray) -> WlsProblem | None:
    """The problem less every meter that involves these nodes; None if no voltage meter is left.

    No meter reads those nodes then, so holding their magnitudes changes nothing.
    """
    indexing, network = problem.indexing, problem.network
    kept = ~indexing.involves(nodes)[indexing.quantity_index]
    if not (kept & (indexing.kind == VM)).any() or 2 * nodes.sum() > len(nodes):
        return None
    weight, idle = problem.meter_weight[kept], np.flatnonzero(nodes)
    sigma = np.divide(1, np.sqrt(weight), out=np.zeros(len(weight)), where=weight > 0)
    return pose_meters(
        network,
        np.append(indexing.kind[kept], np.full(len(idle), VM, dtype=indexing.kind.dtype)),
        np.append(indexing.site[kept], idle),
        np.append(problem.meter_value[kept], np.abs(voltage[idle])),
        np.append(sigma, np.zeros(len(idle))),
        fixed=indexing.all_held,
    )
