"""The largest normalized residual test: which meter, if any, to remove next."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy.special import ndtri

from certsync.errors import CertsyncWarning, Notice, SolverError
from certsync.estimation.diagnostics.residuals import Deflation, linearize
from certsync.estimation.observability.determined import undetermined_nodes
from certsync.estimation.observability.places import Places
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.places import name_buses

_FALSE_ALARMS = 0.01  # the chance that clean data loses any meter
_SAME = 1e-4  # residuals are alike if one explains all but this share of the other's variance
_MOST_SUSPECTS = 25
_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)


def default_threshold(tested: int) -> float:
    """What the largest of this many standard normal values seldom exceeds (Bonferroni)."""
    return max(3.0, float(-ndtri(_FALSE_ALARMS / 2 / max(tested, 1))))


def worst_meter(
    problem: WlsProblem, solution: Solution, count: int, threshold: float | None
) -> int | None:
    """The index of the meter to remove, among the first `count`.

    A *suspect* is over the threshold but stays: the grid would be unobservable without it, or
    another meter is as likely to be the wrong one. Its error is projected out of the residuals, so
    that good meters are not removed for it, and the search ends with a warning.
    """
    try:
        fit = linearize(problem, solution.voltage)
    except SolverError as error:
        _warn(f"the search for bad data stopped: {error}")
        return None
    left = Deflation.of(fit)
    if threshold is None:
        threshold = default_threshold(int(np.isfinite(left.normalized).sum()))

    suspects = np.zeros(len(left.residual), dtype=bool)
    for _ in range(_MOST_SUSPECTS):
        score, redundancy = np.sqrt(left.gain[:count]), left.redundancy
        if not score.max(initial=0) > threshold:
            break
        # Among equals, the most redundant meter explains the residuals by the smallest error.
        equals = np.flatnonzero(score >= (1 - _SAME) * score.max())
        worst = int(equals[np.argmax(redundancy[equals])])
        left = left.without(worst)
        indistinguishable = fit.noisy & (left.redundancy <= _SAME * redundancy)
        # ... by an error at most ten times as large
        indistinguishable &= redundancy >= 0.01 * redundancy[worst]
        indistinguishable[worst] = False
        if not indistinguishable.any() and removable(problem, worst):
            return worst
        suspects |= indistinguishable
        suspects[worst] = True

    if suspects.any():
        network, sites = problem.network, problem.indexing.site[suspects]
        nodes = np.isin(np.arange(network.n_nodes), network.site_node[sites])
        _warn(
            f"bad data remains among the meters at {name_buses(network.buses_at(nodes))}: there "
            "are too few to tell which is wrong, or to do without it"
        )
    return None


def removable(problem: WlsProblem, meter: int) -> bool:
    """Whether a meter is not exact, and the others determine the state without it."""
    others = Places.of(problem).select(np.arange(len(problem.meter_weight)) != meter)
    return bool(problem.meter_weight[meter] > 0 and not undetermined_nodes(others).any())


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """List the search's warnings in place of raising them. `catch_warnings` is not thread-safe."""
    messages: list[Notice] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def _warn(message: str) -> None:
    if (messages := _collected.get()) is None:
        warnings.warn(message, CertsyncWarning, stacklevel=7)
    elif message not in messages:
        messages.append(Notice("bad data remains", message))
