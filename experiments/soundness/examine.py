"""One grid of the soundness study: the calls that are made on it, and what they are held against.

`estimate` runs once, and `certify_state` on one or two states that are spurious minima, rounded or
slightly moved. Both build their bound at the best state that they find, so in the `PROBED` modes
the tests are also put directly to a worse or an equal minimum, or to a non-stationary state.
"""

import signal
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import process_time

import numpy as np

import certsync as cs
from experiments.soundness.grids import Grid, draw
from experiments.soundness.probes import certify_at, probes
from experiments.soundness.search import Region
from experiments.soundness.verdicts import (
    BETTERED,
    CERTIFIED,
    CRASH,
    CUT_OFF,
    EVERYWHERE,
    FAR_TIE,
    FOUND,
    JUDGED,
    SILENT_COLLAPSE,
    WEAK_SEARCH,
    Rivals,
    cost_as_stored,
    distance,
    faults_of,
    faults_of_list,
)

STARTS = 16
PROBED = ("full", "redundant")


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler in the estimator takes it."""


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Raise _OutOfTime after this much CPU time, but not in an import or a compilation."""
    if not seconds:
        yield
        return

    def interrupt(_, frame) -> None:
        files = [caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame)]
        if not any("importlib" in name or "numba" in name for name in files):
            raise _OutOfTime

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def known_states(
    seed: int, mode: str = "hard", point: np.ndarray | None = None
) -> list[tuple[float, np.ndarray]]:
    """Feasible states of `draw(seed, mode)`, best first, each with an upper limit on its cost.

    Redundant exact meters are missed as they are by `point`, or else by the true state.
    """
    rivals = Rivals(draw(seed, mode), STARTS, seed)
    rivals = rivals if point is None else rivals.beside(point)
    return [(sum(s.cost for s in choice), rivals.join(choice)) for choice in _choices(rivals)]


def _choices(rivals: Rivals) -> list[list]:
    """The best minimum of every island, and then that with one island at another minimum."""
    if not all(rivals.minima):
        return []
    best = [found[0] for found in rivals.minima]
    others = [
        [*best[:k], other, *best[k + 1 :]]
        for k, found in enumerate(rivals.minima)
        for other in found[1:]
    ]
    return [best, *sorted(others, key=lambda choice: sum(state.cost for state in choice))]


def given_states(
    rivals: Rivals, result: cs.Estimate, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """States for `certify_state`: another minimum if there is one, and a disturbed estimate.

    Where the estimate has no certificate, a call is slow and claims little, so few are made.
    """
    grid, estimate = rivals.grid, result.voltage
    minima = [v for v in map(rivals.join, _choices(rivals)) if np.abs(v).min() > 1e-4]
    if not result.certificate.certified:
        if minima and rng.random() < 0.1:
            yield "a minimum", minima[rng.integers(min(len(minima), 2))]
        return
    if others := minima[1:]:
        yield "another minimum", others[min(rng.geometric(0.7), len(others)) - 1]
        if rng.random() < 0.6 and "exact link" not in grid.traits:
            return
    u, degrees = np.abs(estimate), np.angle(estimate, deg=True)
    exact = [i for island in grid.islands for i in island.nodes[island.node[island.exact_powers]]]
    if rng.random() < (0.3 if exact else 0.6):
        digits = rng.choice([2, 3, 4, 5, 6, 8, 15]), rng.choice([1, 2, 3, 4, 6, 8, 15])
        name, u, degrees = "rounded", u.round(digits[0]), degrees.round(digits[1])
    else:
        name, move = "moved", rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -2.5)
        bus = rng.choice(exact) if exact and rng.random() < 0.8 else rng.integers(len(u))
        if rng.random() < 0.7:
            degrees[bus] += np.degrees(move)
        else:
            u[bus] += move
    if u.min() > 0:
        yield name, u * np.exp(1j * np.radians(degrees))


def _reach(rivals: Rivals, result: cs.Estimate) -> list[str]:
    """How well the estimate did, within the user's range if there is one."""
    grid, certificate = rivals.grid, result.certificate
    known = rivals.within(Region(*grid.options.get("vm_range", (0.0, np.inf))))
    if not all(known):
        return []
    cost = np.array([cost_as_stored(island, result.voltage)[0] for island in grid.islands])
    excess = (cost - [states[0].cost for states in known]).sum()
    found = result.converged and excess <= min(certificate.tolerance, 1) + 1e-9
    whole = certificate.vm_range is None and not getattr(certificate, "angle_range_degree", None)
    own = sum(found[0].cost if found else np.inf for found in rivals.minima)
    far_tie = any(
        state.cost <= tie + 1e-9
        and np.abs(np.abs(state.voltage) - 1).max() + 0.2
        < np.abs(np.abs(result.voltage[island.nodes]) - 1).max()
        for island, states, tie in zip(grid.islands, known, cost, strict=True)
        for state in states
    )
    outcomes = {
        JUDGED: True,
        FOUND: found,
        CERTIFIED: found and certificate.certified,
        EVERYWHERE: found and certificate.certified and whole,
        BETTERED: certificate.certified and not whole and excess > 1,
        FAR_TIE: certificate.certified and far_tie,
        WEAK_SEARCH: sum(states[0].cost for states in known) * (1 + 1e-9) + 1 < own,
    }
    return [name for name, holds in outcomes.items() if holds]


def _exercised(rivals: Rivals, result: cs.Estimate) -> Iterator[str]:
    """Which test certified each island, and what it had to cope with."""
    certificate, grid = result.certificate, rivals.grid
    if not certificate.certified:
        return
    span = grid.options.get("vm_range", ())
    for island, found, evidence in zip(grid.islands, rivals.minima, result.evidence, strict=True):
        u = np.abs(result.voltage[island.nodes])
        traits = {
            "": True,
            ", proved": certificate.proved,
            ", with angle meters": island.is_angle.any(),
            ", with exact powers": len(island.exact_powers),
            ", with an equal minimum elsewhere": found[1:] and found[1].cost < found[0].cost + 1e-6,
            ", on the user's range": certificate.vm_range == span,
            ", at a limit of that range": np.isclose(u[:, None], span, rtol=1e-9).any(),
        }
        test = evidence.test if evidence else "no"
        yield from (f"islands certified by the {test} test{k}" for k in traits if traits[k])


def examine(
    grid: Grid,
    seed: int = 0,
    starts: int = STARTS,
    limit: float = 0,
    show: Callable | None = None,
    probe: bool = False,
    exhaustive: float = 0,
) -> tuple[Counter, dict[str, str]]:
    """The counts of one grid, and the evidence for its faults.

    A call may take `limit` seconds, more on a large grid, or any time if that is 0.
    `show` is given each result. `probe` also puts the tests to states that should fail them.
    An `exhaustive` search is made too, with that time limit, unless it is 0.
    """
    rivals, rng = Rivals(grid, starts, seed), np.random.default_rng([11, seed])
    count, evidence, seconds = Counter(draws=1), {}, limit * (1 + len(grid.truth) / 50)
    count["spurious minima"] = sum(
        state.cost > found[0].cost + 1 for found in rivals.minima for state in found
    )

    def call(name: str, function: Callable, *state: np.ndarray, options: dict = grid.options):
        began = process_time()
        try:
            with warnings.catch_warnings(action="ignore"), _cpu_limit(seconds):
                result = function(grid.network, grid.measurements, *state, **options)
        except _OutOfTime as error:
            count[CUT_OFF], result = 1, error
            count[JUDGED] += name == "estimate"  # it counts against the reach
        except cs.CertsyncError as error:
            count[f"calls refused with {type(error).__name__}"] += 1
            result = error
        except Exception as error:
            evidence[CRASH], result = f"{name}: {traceback.format_exc()}", error
        count[f"seconds in {function.__name__}"] += process_time() - began
        if show:
            show(name, result, *state)
        return None if isinstance(result, BaseException) else result

    def check(name: str, certificate, state: np.ndarray, best: np.ndarray, **how) -> None:
        count["bounds checked"] += 1
        for claim in ("certified", "proved", "unique", "angle_range_degree"):
            count[f"certificates with `{claim}`"] += bool(getattr(certificate, claim, None))
        for fault, text in faults_of(rivals.beside(best), certificate, state, best, **how).items():
            evidence.setdefault(fault, f"{name}: {text}")

    if result := call("estimate", cs.estimate):
        rivals.learn(result.voltage)
        check("estimate", result.certificate, result.voltage, result.voltage)
        if np.abs(result.voltage).min() < 0.2 and not result.warnings:
            evidence[SILENT_COLLAPSE] = f"estimate: {np.abs(result.voltage).min():.3g} per unit"
        count.update(_reach(rivals.beside(result.voltage), result))
        count.update(_exercised(rivals, result))
        for name, state in given_states(rivals, result, rng):
            if verdict := call(name, cs.certify_state, state):
                best = verdict.best_voltage
                rivals.learn(best)
                check(name, verdict.certificate, state, best, given=True)
                check(f"best from {name}", verdict.best_certificate, best, best)
                count[f"given states: {name}"] += 1
                count[f"given states: {name}, certified"] += verdict.certificate.certified
    options = grid.options | {"exhaustive": True, "time_limit": exhaustive}
    if exhaustive and (result := call("exhaustive", cs.estimate, options=options)):
        rivals.learn(result.voltage)
        check("exhaustive", result.certificate, result.voltage, result.voltage)
        evidence |= faults_of_list(rivals.beside(result.voltage), result)
        most = result.objective + result.certificate.tolerance
        tied = len([each for each in result.minima if each.objective <= most]) > 1
        outcomes = {
            "": True,
            ", certified": result.certificate.certified,
            ", with a complete list": result.minima_complete,
            ", with a complete list of several optima": result.minima_complete and tied,
        }
        count.update(f"exhaustive searches{name}" for name, holds in outcomes.items() if holds)
    for name, state, options in probes(rivals, np.random.default_rng([13, seed])) if probe else ():
        if not (result := call(name, certify_at, state, options=options)):
            break
        check(name, result.certificate, result.voltage, result.voltage, options=options)
        if distance(result.voltage, state, scale=False) > 1e-3:
            name = "a descent that went on to another minimum"
        count[f"probes: {name}"] += 1
        if result.certificate.certified:
            count[f"probes: {name}, certified by the {result.test} test"] += 1
            break
    count.update(evidence.keys())
    return +count, evidence


def trial(seed: int, starts: int = STARTS, mode: str = "plain") -> Counter:
    return examine(draw(seed, mode), seed, starts, probe=mode in PROBED)[0]
