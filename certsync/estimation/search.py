"""Try starts until a local minimum is certified."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from time import perf_counter

from certsync._arrays import ComplexArray
from certsync.certificate import Certificate
from certsync.estimation.local import Solution, descend
from certsync.estimation.problem import WlsProblem
from certsync.estimation.ranges import certify_solution
from certsync.estimation.reduction import phase_form
from certsync.estimation.starts import nominal_magnitudes, starts

# Up to this size, a certificate that covers only a range does not end the search outside it.
# At any size, it does not before one of our own starts has been tried.
_SMALL = 30


@dataclass(frozen=True, eq=False)
class Found:
    solution: Solution
    certificate: Certificate
    start: str
    iterations: int  # over all the starts tried


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    began = perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + perf_counter() - began


def search(
    problem: WlsProblem,
    seconds: dict[str, float],
    *,
    given: ComplexArray | None = None,
    prove: bool = False,
    tolerance: float | None = None,
) -> Found:
    """The best solution from the `given` node voltages and our own starts, with its certificate."""
    with timed(seconds, "start"):
        phases = phase_form(problem.softened, nominal_magnitudes(problem))
    candidates = chain([] if given is None else [("given", given)], starts(problem, phases))
    best: tuple[Solution, Certificate, str] | None = None
    iterations = 0
    while True:
        with timed(seconds, "start"):
            candidate = next(candidates, None)
        if candidate is None:
            break
        with timed(seconds, "refinement"):
            solution = descend(problem, candidate[1], phases)
        iterations += len(solution.history) - 1
        if best is None or solution.beats(best[0]):
            with timed(seconds, "certificate"):
                verdict = certify_solution(problem, solution, prove=prove, tolerance=tolerance)
            best = solution, verdict, candidate[0]
        enough = phases.analysis.n > _SMALL and candidate[0] != "given"
        if best[1].certified and (best[1].vm_range is None or enough):
            break
    assert best is not None  # there is always a flat start
    return Found(*best, iterations)
