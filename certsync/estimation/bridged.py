"""The certificate of a partial estimate that needed placeholders.

A bound on a problem with placeholders says nothing of the meters alone. So the bound comes from the
meters that need none, and certifies the estimate if the others add nothing to its objective.
"""

from dataclasses import replace

import numpy as np

from certsync.certificate import Bound, decide, refuse, transfer
from certsync.estimation.bounds.region import covers, within
from certsync.estimation.bounds.request import Request
from certsync.estimation.observability.partial import bounded
from certsync.estimation.problem.islands import split
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.across_islands import gather, search_islands
from certsync.estimation.solve.search import Found

UNCOVERED = (
    "Some buses are determined only through meters that depend on unobservable buses too, and no "
    "bound covers such meters."
)
_REASON = f"{UNCOVERED} `certsync observability` or observability() lists meters to add."


def certify_bridged(
    reduction: Reduction,
    problem: WlsProblem,
    found: Found,
    magnitudes: str,
    request: Request,
    seconds: dict[str, float],
) -> Found:
    """What was `found` for the reduction's problem, with a certificate of its meters alone."""
    found = replace(found, listing=None)  # it lists the optima with the placeholders
    solution, own = found.solution, found.certificate
    error = problem.objective_error(solution.voltage, solution.predicted)
    error = solution.feasibility_cost + (0.0 if request.prove else error)
    if (inner := bounded(reduction)) is None:
        certificate = decide(Bound(0.0), own.objective, own.tolerance, error)
        if not solution.admissible:
            certificate = refuse(certificate)
        return replace(found, certificate=replace(certificate, reason=_REASON), evidence=())

    inner_problem = inner.pose(magnitudes)
    islands = split(inner_problem)
    point = inner.to_fitted_nodes(reduction.to_given_nodes(solution.voltage))
    parts = search_islands(islands, request, seconds, point)
    best = gather(inner_problem, islands, parts, request)
    known, bound = best.certificate, best.certificate.lower_bound
    for island, part in zip(islands, parts, strict=True):
        (evidence,), value = part.evidence, part.certificate.lower_bound
        if evidence:
            bound -= value - evidence.extended_to(point[island.nodes], value, rigorous=known.proved)

    # One island of the grid must not hide its gap in the tolerance of another.
    assert inner.part is not None
    nodes = inner.part.sites[[island.nodes[0] for island in islands]]
    _, home = np.unique(reduction.network.islands[nodes], return_inverse=True)
    shares = np.bincount(home, [part.certificate.tolerance for part in parts])
    tolerance = known.tolerance if request.tolerance else min(known.tolerance, shares.min())
    objective = problem.objective_above(solution.voltage) if request.prove else solution.objective
    known = replace(known, lower_bound=max(bound, 0.0), unique=False)
    certificate = transfer(known, objective, float(tolerance), error)
    covered = covers(known, inner.fitted_network, best.solution.voltage, point)
    if not (solution.admissible and covered and within(known.vm_range, solution.voltage)):
        certificate = refuse(certificate)
    reason = known.reason or _REASON
    return replace(found, certificate=replace(certificate, reason=reason), evidence=best.evidence)
