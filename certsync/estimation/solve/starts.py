"""The list of starts, and the states that they begin from."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, ComplexArray, RealArray, largest, median
from certsync._caching import cached_property
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.model import FullModel
from certsync.grid.network import Network
from certsync.linalg.ball import group_sum
from certsync.linalg.cholesky import cholesky
from certsync.linalg.eigen import lowest_vectors
from certsync.linalg.form import HermitianForm
from certsync.sync.descent import minimize
from certsync.sync.problem import PhaseProblem, project
from certsync.sync.spectral import lowest_phases

# Newton's first step removes more error than a sharper eigenvector would.
_EIGENVECTOR_TOLERANCE = 1e-2
# The sigmas, in per unit, of the gentle steps: of powers, and of magnitudes read and not read
_GENTLE_POWER, _GENTLE_VM, _GENTLE_STEPS = 0.5, (0.004, 0.02), 5
# How many nodes each restart moves
_RESTARTS = (1, 2, 3, 4, 2, 3, 6, 12)
# The most random starts, and the most nodes in all of them together
_RANDOM_STARTS, _RANDOM_NODES = 12, 2000
_SPREADS = 0.1, 0.5, np.pi  # by which random starts shake the angles, in turn
_LOWERED = 0.1, 0.4  # the magnitudes at which a start puts a node that may have a low-voltage twin


class Start(StrEnum):
    GIVEN = "given"
    SPECTRAL = "spectral"
    FLAT = "flat"
    RANDOM = "random"
    RESTART = "restart"  # from the best state, near its misfit
    EXTRA = "extra"  # asked for by the caller
    FOUND = "found"  # a state that an attempt came upon

    @cached_property
    def label(self) -> str:
        """The name in a result's `start`, which calls all the later kinds random."""
        return self.value if self in (Start.GIVEN, Start.SPECTRAL, Start.FLAT) else "random"


class Planned(NamedTuple):
    """A start whose state is only worked out if the search gets that far."""

    kind: Start
    state: Callable[[], ComplexArray]


def planned_starts(
    problem: WlsProblem, phases: HermitianForm, best: Callable[[], Solution]
) -> Iterator[Planned]:
    """Our own starts, the most promising first. `best` gives the best state so far."""
    yield from _planned_first(problem, phases)
    rng = np.random.default_rng(0)
    for k in range(min(_RANDOM_STARTS, _RANDOM_NODES // problem.network.n_nodes)):
        yield Planned(Start.RANDOM, partial(_shaken, problem, _SPREADS[k % len(_SPREADS)], rng))
    rng = np.random.default_rng(1)
    for count in _RESTARTS:
        yield Planned(Start.RESTART, partial(_moved_at_misfit, problem, best, count, rng))


def extra_starts(problem: WlsProblem, count: int) -> Iterator[Planned]:
    """In turn: any angles, which may wind around a loop; a few low magnitudes; and both."""
    for k in range(count):
        rng = np.random.default_rng([2, k])
        spread, lowered = ((np.pi, 0), (0.5, 1 + k // 3 % 3), (np.pi, 1 + k // 3 % 3))[k % 3]
        yield Planned(Start.EXTRA, partial(_shaken, problem, spread, rng, lowered))


def nominal_magnitudes(problem: WlsProblem) -> RealArray:
    """The readings, and their mean where there is none."""
    reading = problem.magnitude
    count = np.count_nonzero(reading)
    if count == len(reading):
        return reading
    return np.where(reading > 0, reading, reading.sum() / count if count else 1)


def first_starts(problem: WlsProblem, phases: HermitianForm) -> Iterator[tuple[str, ComplexArray]]:
    """The flat and the spectral start by name, the more promising first."""
    return ((start.kind.label, start.state()) for start in _planned_first(problem, phases))


def _planned_first(problem: WlsProblem, phases: HermitianForm) -> list[Planned]:
    """The eigenvector sees only P and Q in pairs."""
    flat = Planned(Start.FLAT, partial(_flat, problem, phases))
    spectral = Planned(Start.SPECTRAL, partial(_spectral, problem, phases))
    pairs = np.count_nonzero(phases.weights)
    lone = np.count_nonzero(problem.power_weight(1)) > 2 * pairs
    flat_first = lone or (problem.indexing.has_phasors and pairs < phases.analysis.n - 1)
    if not pairs:
        return [flat]
    return [flat, spectral] if flat_first else [spectral, flat]


def _spectral(problem: WlsProblem, phases: HermitianForm) -> ComplexArray:
    vector, analysis = lowest_vectors(phases, _EIGENVECTOR_TOLERANCE), phases.analysis
    # Its moduli correct the readings for what short branches say about their differences.
    size = np.bincount(analysis.components, np.abs(vector))
    vector *= (np.bincount(analysis.components) / size)[analysis.components]
    return _in_frame(problem, nominal_magnitudes(problem) * _near_unit(vector))


def _near_unit(ratios: ComplexArray) -> ComplexArray:
    """These ratios if all their moduli are plausible, else their phases alone."""
    return ratios if largest(np.abs(np.abs(ratios) - 1)) < 0.5 else project(ratios)


def _flat(problem: WlsProblem, phases: HermitianForm) -> ComplexArray:
    """Equal magnitudes, angles from a linear fit of the P meters, and a few gentle steps.

    At their own weights, the powers would pull unmetered magnitudes to zero while the angles are
    still wrong. So they are weakened, and every node gets a weak voltage meter.
    """
    indexing, nominal = problem.indexing, nominal_magnitudes(problem)
    flat = np.where(indexing.held, nominal, nominal.mean()) * _no_load(problem)
    voltage = problem.hold(_in_frame(problem, flat))

    weight, target = np.zeros(len(problem.weight)), problem.target.copy()
    weight[indexing.of_powers] = _relative(problem.power_weight(1)) / _GENTLE_POWER**2
    weight[indexing.of_magnitudes] = np.where(problem.magnitude > 0, *np.power(_GENTLE_VM, -2))
    weight[indexing.of_arguments][_reads_voltage(problem)] = _GENTLE_VM[0] ** -2
    target[indexing.of_magnitudes] = nominal

    active = weight.copy()
    active[indexing.of_powers][1::2] = 0
    voltage = _fit_angles(FullModel(problem, np.sqrt(active), target), voltage)
    if len(indexing.arguments.node):
        voltage = problem.hold(_fit_phasors(problem, phases, voltage))
        weight[indexing.of_currents] = _relative(problem.weight[indexing.of_currents])
        currents = np.append(np.zeros(len(nominal)), target[indexing.of_currents])
        weight[indexing.of_arguments] += currents[indexing.arguments.modulus_index] ** 2
    gentle = FullModel(problem, np.sqrt(weight), target)
    return minimize(gentle, voltage, max_iterations=_GENTLE_STEPS, newton=False).x


def _relative(weight: RealArray) -> RealArray:
    """1 for a meter as good as most, and less for a poor one."""
    return np.minimum(weight / median(weight[weight > 0]), 1) if weight.any() else weight


def _reads_voltage(problem: WlsProblem) -> BoolArray:
    return problem.indexing.arguments.modulus_index < problem.network.n_nodes


def _fit_angles(model: FullModel, voltage: ComplexArray) -> ComplexArray:
    """One Gauss-Newton step in the angles alone. Those that it leaves open stay."""
    analysis, values, shift = (
        model.problem.indexing.analysis,
        model.gain(voltage),
        model.pins.copy(),
    )
    shift[:, 0] = np.inf
    shift[:, 1] += 1e-13 * values[analysis.diagonal, 3] + 1e-6
    factor = cholesky(analysis, values, shift)
    return (
        voltage
        if factor is None
        else model.move(voltage, -factor.solve(model.at(voltage).gradient))
    )


def _fit_phasors(problem: WlsProblem, phases: HermitianForm, guess: ComplexArray) -> ComplexArray:
    """A phasor read in full is linear in v, and so, nearly, is a pair of powers: fit them all."""
    from scipy.sparse.linalg import spsolve

    indexing, nominal = problem.indexing, nominal_magnitudes(problem)
    phasors, index = indexing.arguments.phasors, indexing.arguments.modulus_index
    modulus = np.append(nominal, problem.target[indexing.of_currents])[index]
    weight = np.select([_reads_voltage(problem), modulus > 0], [1e2, 1.0])
    pairs = phases.rows.to_sparse(np.where(phases.weights[phases.rows.row] > 0, phases.data, 0))
    pairs, read = pairs @ sp.diags_array(1 / nominal), phasors.rows.to_sparse(phasors.data)
    normal = pairs.conj().T @ pairs + read.conj().T @ sp.diags_array(weight) @ read
    prior = 1e-13 * normal.diagonal().real + 1e-6
    reading = modulus * np.exp(1j * problem.target[indexing.of_arguments])
    rhs = read.conj().T @ (weight * reading) + prior * guess
    return nominal * _near_unit(
        spsolve(sp.csc_array(normal + sp.diags_array(prior)), rhs) / nominal
    )


def _in_frame(problem: WlsProblem, voltage: ComplexArray) -> ComplexArray:
    """Turn a state as a whole to suit the angle meters, those of voltages if there are any."""
    indexing = problem.indexing
    if not len(indexing.arguments.node):
        return voltage
    values, of_voltage = indexing.arguments.phasors.values(voltage), _reads_voltage(problem)
    votes = np.exp(1j * problem.target[indexing.of_arguments]) * values.conj()
    return voltage * project(
        np.sum(votes[of_voltage] if of_voltage.any() else votes, keepdims=True)
    )


def _shaken(
    problem: WlsProblem, spread: float, rng: np.random.Generator, lowered: int = 0
) -> ComplexArray:
    """The no-load state with its angles shaken, and this many of its magnitudes lowered."""
    n = problem.network.n_nodes
    voltage = nominal_magnitudes(problem) * _no_load(problem)
    voltage *= np.exp(1j * rng.uniform(-spread, spread, n))
    if lowered:
        voltage[rng.integers(n, size=lowered)] *= rng.uniform(*_LOWERED, lowered)
    return _in_frame(problem, voltage)


def _moved_at_misfit(
    problem: WlsProblem, best: Callable[[], Solution], count: int, rng: np.random.Generator
) -> ComplexArray:
    """The best state so far, with the nodes that its worst residuals involve moved far away.

    A wrong minimum is usually wrong in one place, such as a bus at the other of two voltages that
    draw the same power. So these starts work alike on a grid of any size.
    """
    solution, indexing = best(), problem.indexing
    rows, magnitudes = indexing.powers.rows, indexing.of_magnitudes
    misfit = problem.weight * problem.residual(solution.predicted) ** 2
    by_row = misfit[indexing.of_powers].reshape(-1, 2).sum(axis=1) / np.diff(rows.start)
    blame = group_sum(by_row[rows.row], rows.column, rows.analysis.n)
    blame += group_sum(misfit[magnitudes.start :], indexing.node[magnitudes.start :], len(blame))
    # A magnitude that its own meter would object to is the less likely to be the wrong one.
    blame /= np.sqrt(1 + 0.25 * problem.weight[magnitudes] / max(misfit.sum(), 1))
    nodes = np.argsort(-blame)[:count]
    voltage = solution.voltage.copy()
    target = np.where(np.abs(voltage[nodes]) < 0.5, 1, rng.uniform(*_LOWERED, len(nodes)))
    turn = np.exp(1j * rng.uniform(-1.5, 1.5, len(nodes)))
    voltage[nodes] = target * project(voltage[nodes]) * turn
    return voltage


def _no_load(problem: WlsProblem) -> ComplexArray:
    return problem.indexing.remember_for_pattern("no load", lambda: no_load_phases(problem.network))


def no_load_phases(network: Network) -> ComplexArray:
    """Phases at which the least power flows: a flat start that follows the phase shifters."""
    live = np.flatnonzero(network.series_admittance)
    turn = np.exp(-1j * network.phase_shift[live])
    if np.allclose(turn, 1):
        return np.ones(network.n_nodes, dtype=np.complex128)
    sqrt_weight, rows = np.sqrt(np.abs(network.y_ft[live])), np.tile(np.arange(len(live)), 2)
    columns = np.concatenate([network.from_node[live], network.to_node[live]])
    entries = np.concatenate([sqrt_weight * turn, -sqrt_weight]), (rows, columns)
    return lowest_phases(PhaseProblem(sp.csr_array(entries, shape=(len(live), network.n_nodes))))
