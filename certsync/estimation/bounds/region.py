"""The states that a bound speaks of."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray, largest, least
from certsync.certificate import Certificate
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.network import Network
from certsync.linalg._jit import kernel
from certsync.linalg.form import EPS

FLOORS = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
CEILING = 2.0
USUAL = 0.8, 1.2  # the range that is tried first

Range = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Region:
    """A range of magnitudes, and the box to which the meters narrow it for the states that matter.

    Those are the states no worse than `objective`.
    """

    vm_range: Range
    objective: float
    low: RealArray
    high: RealArray
    angle_range_degree: float | None = None


def region(
    problem: WlsProblem, objective: float, span: Range, angle: float | None = None
) -> Region:
    return Region(span, objective, *magnitude_box(problem, objective, span), angle)


def magnitude_box(
    problem: WlsProblem, objective: float, span: Range
) -> tuple[RealArray, RealArray]:
    """Limits on |v| for the states in `span` that are no worse than `objective`."""
    reading, held = problem.magnitude, problem.indexing.held
    if problem.indexing.all_held:
        return reading, reading
    radius = largest_residual(problem, objective, problem.indexing.of_magnitudes)
    low, high = span or (0.0, np.inf)
    box = np.maximum(reading - radius, low), np.minimum(reading + radius, high)
    if problem.has_exact:
        box[0][held] = box[1][held] = reading[held]
    return box


def largest_residual(problem: WlsProblem, objective: float, at: slice = slice(None)) -> RealArray:
    """Line (4): no one quantity may cost more than the objective."""
    weight = problem.weight[at]
    radius = np.empty(len(weight))
    _radius(weight, problem.target[at], problem.exact[at], float(objective), radius)
    return radius


@kernel
def _radius(
    weight: RealArray, target: RealArray, exact: BoolArray, objective: float, radius: RealArray
) -> None:
    """The margins outweigh the rounding here and in merging duplicate meters."""
    for i in range(len(radius)):
        squared = objective / weight[i] if weight[i] > 0 else 0.0 if exact[i] else np.inf
        radius[i] = np.sqrt(squared) * (1 + 1e-8) + 1e-8 * abs(target[i])


def ranges_to_try(problem: WlsProblem, objective: float, u: RealArray) -> list[Range]:
    """Widest first. Each holds these magnitudes, and says more than the data do."""
    if problem.indexing.all_held:
        return []
    implied = least(magnitude_box(problem, objective, None)[0][~problem.indexing.held])
    lowest, top = least(u), ceiling(u)
    floors = [floor for floor in FLOORS if implied < floor <= lowest]
    last = float(np.floor(100 * lowest)) / 100
    if max([implied, *floors]) < last < FLOORS[-1]:
        floors.append(last)
    return [(floor, top) for floor in floors]


def ceiling(u: RealArray) -> float:
    return max(CEILING, float(np.ceil(1.5 * largest(u))))


def usual_range(u: RealArray) -> tuple[float, float]:
    """0.8 to 1.2, widened to hold these magnitudes."""
    low = float(np.floor(100 * u.min())) / 100 or float(u.min())
    return min(USUAL[0], low), max(USUAL[1], float(np.ceil(100 * u.max())) / 100)


def outside(span: Range, voltage: ComplexArray | RealArray) -> BoolArray:
    (low, high), u = span or (0, np.inf), np.abs(voltage)
    return ~((low <= u * (1 + 8 * EPS)) & (u <= high * (1 + 8 * EPS)))


def within(span: Range, voltage: ComplexArray | RealArray) -> bool:
    if span is None or not voltage.size:
        return True
    u = np.abs(voltage)
    return bool(span[0] <= least(u) * (1 + 8 * EPS) and largest(u) <= span[1] * (1 + 8 * EPS))


def covers(
    certificate: Certificate, network: Network, centre: ComplexArray, voltage: ComplexArray
) -> bool:
    """Whether these node voltages are among the states of a certificate built at `centre`."""
    if not within(certificate.vm_range, voltage):
        return False
    if certificate.angle_range_degree is None:
        return True
    # Angles within half a turn of their mean are one way to choose them, and enough near `centre`.
    ratio, live = voltage / centre, network.in_service
    angle = np.angle(ratio * ratio.sum().conj(), deg=True)
    across = angle[network.from_node[live]] - angle[network.to_node[live]]
    return bool((np.abs(across) <= certificate.angle_range_degree).all())
