"""Search every island, and make one result of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, zip_longest
from time import monotonic

import numpy as np

from certsync._arrays import ComplexArray
from certsync.certificate import ONE_STANDARD_ERROR, combine
from certsync.errors import SolverError
from certsync.estimation.bounds.candidate import Listing
from certsync.estimation.bounds.request import TIME_LIMIT, Request
from certsync.estimation.problem.islands import Island, join
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.record import Minimum
from certsync.estimation.solve.search import Found, Search

_MOST_OPTIMA = 1024  # combinations of the islands' optima that are listed


def search_islands(
    islands: list[Island], request: Request, seconds: dict[str, float], given: ComplexArray | None
) -> list[Found]:
    """One result per island. Every range that they name holds all their states."""
    if request.previous:  # a whole search goes as that of a separate estimate would
        request = replace(request, previous=())
    searches = [Search(island.problem, request, seconds) for island in islands]
    for island, search in zip(islands, searches, strict=True):
        search.run(None if given is None else given[island.nodes])
    return _conclude(searches)


def follow_islands(
    islands: list[Island], request: Request, seconds: dict[str, float], last: ComplexArray
) -> list[Found] | None:
    """The results from the last snapshot's state alone, if they leave no doubt.

    A caller's start may be a spurious minimum, but this one has been through a whole search.
    """
    if request.extra_starts or request.exhaustive:
        return None
    searches = [Search(island.problem, request, seconds) for island in islands]
    try:
        pairs = zip(islands, searches, strict=True)
        sure = all(search.follow(last[island.nodes]) for island, search in pairs)
    except SolverError:
        return None
    return _conclude(searches) if sure else None


def _conclude(searches: list[Search]) -> list[Found]:
    request = searches[0].request
    settled = len(searches) == 1 and searches[0].best.certificate.certified
    if request.exhaustive:
        settled, deadline = False, monotonic() + (request.time_limit or TIME_LIMIT)
        for search in searches:
            search.effort.deadline = deadline
    while not settled:
        magnitudes = np.abs(np.concatenate([search.best.solution.voltage for search in searches]))
        total = sum(search.best.certificate.tolerance for search in searches)
        for search in searches:
            search.effort.grid_tolerance = request.tolerance or min(total, ONE_STANDARD_ERROR)
        unchanged = [search.conclude(magnitudes) for search in searches]
        settled = all(unchanged)
    return [search.found for search in searches]


def gather(
    problem: WlsProblem, islands: list[Island], found: list[Found], request: Request
) -> Found:
    """The result for the whole network."""
    if len(found) == 1:
        return found[0]
    parts = [part.solution for part in found]
    steps = zip_longest(*(part.history for part in parts))
    solution = replace(
        evaluate(problem, join(islands, [part.voltage for part in parts])),
        feasible=all(part.feasible for part in parts),
        converged=all(part.converged for part in parts),
        outside=any(part.outside for part in parts),
        at_limit=join(islands, [part.limited for part in parts]),
        history=tuple(
            sum(part.objective if v is None else v for v, part in zip(step, parts, strict=True))
            for step in steps
        ),
    )
    largest = int(np.argmax([len(part.voltage) for part in parts]))
    listing = _joined_listing(found)
    return Found(
        solution,
        combine([part.certificate for part in found], request.tolerance),
        found[largest].start,
        _joined_minima(islands, found, largest, every_optimum=listing is not None),
        tuple(evidence for part in found for evidence in part.evidence),
        tuple(search for part in found for search in part.searches),
        listing,
    )


def _joined_listing(found: list[Found]) -> Listing | None:
    """If every island has all its optima, and their combinations are few enough to list."""
    parts = [part.listing for part in found if part.listing]
    if len(parts) < len(found) or math.prod(len(_optima(part)) for part in found) > _MOST_OPTIMA:
        return None
    spans = [part.vm_range for part in parts if part.vm_range]
    span = (max(low for low, _ in spans), min(high for _, high in spans)) if spans else None
    threshold = sum(part.threshold for part in parts)
    return replace(parts[0], vm_range=span, threshold=threshold, optima=())


def _optima(found: Found) -> list[Minimum]:
    """With those just above the threshold, which may stand for states under it."""
    assert found.listing
    most = found.listing.threshold + found.certificate.tolerance
    return [each for each in found.minima if each.objective <= most]


def _joined_minima(
    islands: list[Island], found: list[Found], largest: int, *, every_optimum: bool
) -> tuple[Minimum, ...]:
    """Every island at its lowest minimum, and then that with one island at another.

    The other combinations follow from these, and their number grows exponentially. Those of optima
    alone are added if `every_optimum` is to be listed.
    """
    if not all(part.minima for part in found):
        return ()
    lowest = [part.minima[0] for part in found]

    def joined(choice: Sequence[Minimum], start: str) -> Minimum:
        voltage = join(islands, [each.voltage for each in choice])
        return Minimum(voltage, sum(each.objective for each in choice), start)

    def with_island_at(k: int, minimum: Minimum) -> Minimum:
        return joined([*lowest[:k], minimum, *lowest[k + 1 :]], minimum.start)

    minima = [with_island_at(largest, lowest[largest])]
    minima += [
        with_island_at(k, other) for k, part in enumerate(found) for other in part.minima[1:]
    ]
    for choice in product(*map(_optima, found)) if every_optimum else ():
        changed = [each for each in choice if each not in lowest]
        if len(changed) > 1:
            minima.append(joined(choice, changed[0].start))
    return tuple(sorted(minima, key=lambda minimum: minimum.objective))
