"""States at which the soundness study puts the tests directly, with no search for a better one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import certsync as cs
from certsync.estimation.bounds.attempts import certify_solution
from certsync.estimation.bounds.request import Request
from certsync.estimation.fitting import pose_islands
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.solve.minimum import find_minimum
from experiments.soundness.verdicts import Rivals

# How far the ranges reach from a minimum towards its rival. The first that passes is the boldest
# claim that a test makes, and the study then searches its edge.
_REACHES = 1.001, 0.5, 0.15
_MOST_BUSES = 20


class Probed(NamedTuple):
    certificate: cs.Certificate
    voltage: np.ndarray
    test: str | None


def certify_at(network, meters, voltage, *, descend: bool, **request) -> Probed:
    """The tests' verdict on this state of one island, or with `descend` on the minimum there."""
    problem = pose_islands(network, meters, "auto")[0]
    solution = evaluate(problem, problem.hold(voltage))
    if descend:
        solution = find_minimum(problem, voltage, max_iterations=10)
    outcome = certify_solution(problem, solution, Request(**request))
    return Probed(outcome.certificate, solution.voltage, outcome.evidence and outcome.evidence.test)


def probes(rivals: Rivals, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, dict]]:
    """A state and options for `certify_at`, on ever narrower ranges."""
    grid = rivals.grid
    minima = [state for state in rivals.minima[0] if np.abs(state.voltage).min() > 1e-3]
    if len(grid.islands) > 1 or len(grid.truth) > _MOST_BUSES or not minima:
        return
    island, best, prove = grid.islands[0], minima[0], grid.options.get("prove", False)
    if len(minima) > 1 and (minima[1].cost < best.cost + 100 or rng.random() < 0.3):
        tied = minima[1].cost - best.cost < min(1e-4 * best.cost + 1e-6, 1)
        name = "an equal minimum" if tied else "a worse minimum"
        state, rival = minima[1].voltage, np.abs(best.voltage)
        u, turn = np.abs(state), np.degrees(min(island.branch_turn(best.voltage, state), np.pi))
        for reach in _REACHES:
            both = np.append(u, u + reach * (rival - u))
            ranges = {
                "vm_range": (max(both.min(), 1e-3) * (1 - 1e-4), both.max() * (1 + 1e-4)),
                "angle_range_degree": float(np.clip(reach * turn, 0.01, 90)),
            }
            where = "its rival in range" if reach > 1 and turn < 90 else "a narrower range"
            yield f"{name}, {where}", state, {"descend": True, "prove": prove, **ranges}
    elif not len(island.exact_powers) and rng.random() < 0.3:
        step = rng.normal(size=2 * len(grid.truth)).view(complex)
        step = np.where(rng.random() < 0.3, step[0], step) * 10 ** rng.uniform(-6, -2)
        options = {"descend": False, "prove": prove, "angle_range_degree": rng.choice([5.0, 30.0])}
        options["tests"] = (str(rng.choice(["local", "floor", "sector"])),)
        yield "not stationary", best.voltage * np.exp(step), options
