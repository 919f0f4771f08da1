"""The verdict on a state that another tool produced."""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate, default_tolerance, refuse, transfer
from certsync.estimation.estimate import node_state, solve_snapshot
from certsync.estimation.fit import ChiSquare, chi_square
from certsync.estimation.local import Solution, evaluate
from certsync.estimation.model import full_model
from certsync.estimation.problem import Magnitudes, WlsProblem
from certsync.estimation.slack import objective_above
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network


@dataclass(frozen=True, eq=False)
class Judgement:
    """How a given state stands against the optimum, and against the best state that we find."""

    voltage: ComplexArray  # the state judged: the given one, moved onto any exact meters
    objective: float
    certificate: Certificate
    chi_square: ChiSquare
    magnitudes: str
    better_exists: bool  # `best_voltage` is better by more than the tolerance
    best_voltage: ComplexArray
    best_certificate: Certificate
    vm_distance: float  # the largest difference at a bus between the two states, in per unit
    va_distance_degree: float  # the same for angles, with the reference buses aligned
    warnings: tuple[str, ...]


def certify_state(
    network: Network,
    measurements: Measurements,
    voltage: ComplexArray,
    *,
    magnitudes: Magnitudes = "auto",
    prove: bool = False,
    tolerance: float | None = None,
) -> Judgement:
    """Bound how far these bus voltages are from the optimum of `estimate`'s problem.

    The bound is built at the best state found from the given one and from our own starts, so it
    stays tight when the given digits are few. A state that misses an exact meter by more than its
    own rounding is infeasible, and is never certified. Nor is one whose objective changes by more
    than the tolerance in meeting the exact powers.
    """
    given = node_state(network, voltage)
    problem, found = solve_snapshot(
        network, magnitudes, {}, measurements, given, prove=prove, tolerance=tolerance
    )
    state = _nearest_feasible(problem, given)
    objective = objective_above(problem, state.voltage) if prove else state.objective
    limit = default_tolerance(objective, problem.exact_fit, tolerance)
    blur = 0.0 if prove else problem.blur(state.predicted)
    verdict = transfer(found.certificate, objective, limit, blur)

    warnings: tuple[str, ...] = ()
    live = network.bus_node >= 0
    stated = np.asarray(voltage, dtype=np.complex128)[live]
    vm_moved, va_moved = _distance(stated, network.to_buses(state.voltage)[live])
    # Across a short branch, a move too small to see in the voltages can carry a large power.
    cost = abs(evaluate(problem, problem.hold(given)).objective - state.objective)
    within_rounding = max(vm_moved, np.radians(va_moved)) <= _resolution(problem, stated)
    if not (state.feasible and within_rounding and cost <= limit):
        verdict = refuse(verdict)
        warnings = (
            "The state does not meet the exact meters, fixed magnitudes or closed switches, so it "
            f"is not a candidate. The figures are for a state up to {vm_moved:.2g} per unit and "
            f"{va_moved:.2g} degrees from it{'' if state.feasible else ', which fails them too'}.",
        )
    span, u = verdict.vm_range, np.abs(state.voltage)
    if span is not None and not (span[0] <= u.min() and u.max() <= span[1]):
        verdict = refuse(verdict)
        warnings += ("The state lies outside the range of magnitudes that the bound covers.",)

    judged, best = (network.to_buses(network.align(s.voltage)) for s in (state, found.solution))
    return Judgement(
        judged,
        objective,
        verdict,
        chi_square(objective, problem.degrees_of_freedom),
        "fixed" if problem.layout.held.all() else "free",
        found.solution.feasible and found.solution.objective < objective - limit,
        best,
        found.certificate,
        *_distance(judged[live], best[live]),
        warnings,
    )


def _distance(a: ComplexArray, b: ComplexArray) -> tuple[float, float]:
    return float(np.abs(np.abs(a) - np.abs(b)).max()), float(np.abs(np.angle(a / b, True)).max())


def _resolution(problem: WlsProblem, voltage: ComplexArray) -> float:
    """How far rounding may have moved a state, going by the decimals that it carries."""

    def half_unit(values: RealArray) -> float:
        fits = (np.abs(values - values.round(digits)).max() < 1e-12 for digits in range(2, 7))
        return next((0.501 * 10.0 ** -(i + 2) for i, fit in enumerate(fits) if fit), 1e-6)

    magnitudes = min(half_unit(np.abs(voltage)), 5.01e-4)
    if not problem.constrained.any():
        return magnitudes
    return 4 * max(magnitudes, np.radians(half_unit(np.angle(voltage, deg=True))))


def _nearest_feasible(problem: WlsProblem, voltage: ComplexArray) -> Solution:
    """Set the held magnitudes, then meet the exact powers by Newton steps of least norm."""
    state = evaluate(problem, problem.hold(voltage))
    if state.feasible:
        return state
    from scipy.sparse import eye_array

    from certsync.linalg.augmented import augmented_solver

    slots = np.flatnonzero(problem.constrained)
    root = np.ones(len(problem.target))
    root[: problem.n_powers] = 1 / np.repeat(problem.layout.row_size + 1e-100, 2)
    model = replace(full_model(problem), root=root)
    free = np.column_stack([~problem.layout.held, np.ones(len(voltage), dtype=bool)])
    for _ in range(20):
        jacobian = model.jacobian(state.voltage)[slots][:, free.ravel()]
        solve = augmented_solver(jacobian, 1e-14 * eye_array(jacobian.shape[1]))
        if solve is None or state.feasible:
            break
        step = np.zeros(free.shape)
        step[free] = solve((root * (state.predicted - problem.target))[slots])
        state = evaluate(problem, model.move(state.voltage, np.clip(step, -0.5, 0.5)))
    return state
