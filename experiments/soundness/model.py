"""The soundness study's own objective and feasibility test, which share no code with the estimator.

Sums run in extended precision and every cost comes as an interval, so that a fault found with them
is never their own rounding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

VM, P, Q, VA, IM, IA = range(6)
LONG = np.longdouble
EPS, LONG_EPS = np.finfo(float).eps, float(np.finfo(LONG).eps)
TURN = 8 * np.arctan(LONG(1))


class Meters(NamedTuple):
    """The columns of `Measurements`, without its checks."""

    kind: np.ndarray
    site: np.ndarray
    value: np.ndarray
    sigma: np.ndarray


class Known(NamedTuple):
    """Within `radius` of `voltage` is a state that is exactly feasible and costs at most `cost`."""

    cost: float
    voltage: np.ndarray
    radius: float


def wrap(angle):
    return angle - TURN * np.rint(angle / TURN)


@dataclass(frozen=True, eq=False)
class Model:
    """The meters of some nodes. Each looks at one linear form of the voltages.

    That form is a current, or for `vm` and `va` the voltage itself. Its terms are listed meter by
    meter in `row`, `column` and `entry`.

    No state may meet redundant exact meters. A bound is then about a `point` that nearly does, and
    any state that misses them no more than that point counts as feasible.
    """

    nodes: np.ndarray  # in the network; all other indices count within these
    ends: np.ndarray  # the two nodes of each branch
    kind: np.ndarray
    node: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    row: np.ndarray
    column: np.ndarray
    entry: np.ndarray
    point: np.ndarray | None = None

    @cached_property
    def is_power(self):
        return (self.kind == P) | (self.kind == Q)

    @cached_property
    def is_angle(self):
        return (self.kind == VA) | (self.kind == IA)

    @cached_property
    def exact_powers(self):
        return np.flatnonzero(self.is_power & (self.sigma == 0))

    @cached_property
    def held(self):
        """The exact magnitudes (first row) and angles (second row); NaN where there is none."""
        held = np.full((2, len(self.nodes)), np.nan)
        for values, kind in zip(held, (VM, VA), strict=True):
            exact = (self.kind == kind) & (self.sigma == 0)
            values[self.node[exact]] = self.value[exact]
        return held

    @cached_property
    def _weight(self):
        return np.where(self.sigma > 0, self.sigma, np.inf).astype(LONG) ** -2

    @cached_property
    def _starts(self):
        return np.searchsorted(self.row, np.arange(len(self.kind)))

    def _sum(self, terms):
        return np.add.reduceat(terms, self._starts)

    def _form(self, v):
        return self._sum(self.entry * v.astype(np.clongdouble)[self.column])

    def readings(self, v):
        """What each meter would read without noise."""
        form = self._form(v)
        power = v[self.node] * form.conj()
        other = np.where(self.is_angle, np.angle(form), np.abs(form))
        return np.where(self.is_power, np.where(self.kind == P, power.real, power.imag), other)

    def residuals(self, v):
        residual = self.readings(v) - self.value
        return np.where(self.is_angle, wrap(residual), residual)

    def _change(self, v, radius=0.0):
        """The most that rounding, and a move of each voltage by `radius`, do to each residual."""
        u, size = np.abs(v), np.abs(self._form(v))
        move = radius + 16 * LONG_EPS * u
        form = self._sum(np.abs(self.entry) * move[self.column])
        power = move[self.node] * size + (u + move)[self.node] * form
        angle = np.where(form < size, 2 * form / (size + 1e-300), np.pi) + 16 * LONG_EPS
        return np.where(self.is_power, power, np.where(self.is_angle, angle, form))

    def cost(self, v, radius=0.0):
        """Limits on the objective of every state within `radius` of v."""
        residual, change = np.abs(self.residuals(v)), self._change(v, radius)
        low = self._weight @ np.maximum(residual - change, 0) ** 2
        high = self._weight @ (residual + change) ** 2
        return float(low * (1 - 4 * EPS)), float(high * (1 + 4 * EPS))

    def _power_jacobian(self, v):
        """The exact powers' derivatives by magnitudes and by angles, and the sizes of the rows."""
        exact, v = self.exact_powers, v.astype(complex)
        rows, terms = np.zeros((len(exact), len(v)), complex), np.isin(self.row, exact)
        rows[np.searchsorted(exact, self.row[terms]), self.column[terms]] = self.entry[terms]
        part = np.where(self.kind[exact] == P, 1, -1j)
        far = (part * v[self.node[exact]])[:, None] * (rows * v).conj()
        near = np.zeros_like(far)
        near[np.arange(len(exact)), self.node[exact]] = far.sum(axis=1)
        by_magnitude = (near + far).real / np.maximum(np.abs(v), 1e-300)
        return np.stack([by_magnitude, (far - near).imag], axis=1), np.abs(rows).sum(axis=1)

    def misses_exact_meter(self, v, half_vm=0.0, half_va=0.0):
        """Whether no change of the magnitudes and angles by these amounts could meet some meter.

        On top of that a meter may be missed by 1e-8, or by the rounding of doubles.
        """
        slack = np.where(self.kind == VM, half_vm, half_va)
        if len(self.exact_powers):
            jacobian, size = self._power_jacobian(v)
            top = max(np.abs(v).max(), 1)
            first = np.abs(jacobian).sum(axis=2) @ [half_vm, half_va]
            second = (
                2 * size * half_va * (top + half_vm) * (2 * half_vm + half_va * (top + half_vm))
            )
            # At fixed angles a power is a quadratic form in the magnitudes, with these terms.
            phases = np.exp(1j * np.angle(v))
            terms = phases[self.node[self.row]] * (self.entry * phases[self.column]).conj()
            terms = np.abs(np.where(self.kind[self.row] == P, terms.real, terms.imag))
            second += half_vm**2 * self._sum(terms)[self.exact_powers]
            slack[self.exact_powers] = first + second + 1024 * EPS * size * top**2
        return bool((np.abs(self.residuals(v)) > 1.01 * slack + 1e-8)[self.sigma == 0].any())

    def project(self, v):
        """A state near v on the exact meters, and its distance from an exactly feasible one.

        The distance comes from Kantorovich's theorem on Newton's method. It is infinite where that
        does not apply, as at a tangency or where no feasible state is near.
        """
        v = v.astype(np.clongdouble)
        free = np.isnan(self.held)
        if free.all() and not len(self.exact_powers):
            return v, 0.0
        polar = np.where(free, [np.abs(v), np.angle(v)], self.held)
        exact, previous = self.exact_powers, np.inf
        for _ in range(40):
            v = polar[0] * np.exp(1j * polar[1])
            if not len(exact):
                return v, 0.0
            jacobian, size = self._power_jacobian(v)
            left, singular, right = np.linalg.svd(jacobian[:, free] / size[:, None], False)
            miss = (self.residuals(v)[exact] / size).astype(float)
            if len(singular) < len(exact) or singular[-1] < 1e-13:
                return v, np.inf
            step = right.T @ (left.T @ miss / singular)
            length = np.linalg.norm(step)
            if length < 16 * LONG_EPS or length > min(0.9 * previous, 0.3):
                break
            polar[free] -= step
            previous = length
        top = float(max(np.abs(v).max(), 1))
        error = np.linalg.norm(np.abs(miss) + self._change(v)[exact] / size)
        reach, curvature = float(error / singular[-1]), 16 * np.sqrt(len(exact)) * top**2
        return v, float(4 * top * reach) if reach * curvature < singular[-1] / 4 else np.inf

    def _as_near_as_the_point(self, v):
        """A state near v that misses no exact meter by more than the point does; or None.

        The point is a vector of doubles, so one rounding of each power's terms is allowed as well.
        """
        free, exact = np.isnan(self.held), self.exact_powers
        v, excused = v.astype(np.clongdouble), self.residuals(self.point)[exact]
        top = np.abs(self.point).max()
        polar = np.where(free, [np.abs(v), np.angle(v)], self.held)
        for _ in range(12):
            v = polar[0] * np.exp(1j * polar[1])
            if not len(exact):
                return v
            (jacobian, size), miss = self._power_jacobian(v), self.residuals(v)[exact]
            if (np.abs(miss) <= np.abs(excused) + EPS * size * top**2).all():
                return v
            scaled = jacobian[:, free] / size[:, None], ((miss - excused) / size).astype(float)
            step = np.linalg.lstsq(*scaled, rcond=1e-10)[0]
            if not np.linalg.norm(step) < 0.3:
                break
            polar[free] -= step
        return None

    def known(self, v):
        """The feasible state at v, charged for what is left of its infeasibility; or None."""
        if not np.isfinite(v).all():
            return None
        if self.point is not None:
            v = self._as_near_as_the_point(v)
            return None if v is None else Known(self.cost(v)[1], v.astype(complex), 0.0)
        v, radius = self.project(v)
        if radius > 1e-6:
            return None
        return Known(self.cost(v, radius)[1], v.astype(complex), radius)

    def branch_turn(self, v, centre):
        """The least angle range about `centre` that holds v; infinite if v winds around a loop."""
        angle = np.angle(v * centre.conj())
        first, second = self.ends.T
        across = wrap(angle[first] - angle[second]).astype(float)
        lifted, waiting = {0: 0.0}, list(zip(first.tolist(), second.tolist(), across, strict=True))
        while waiting:
            later = []
            for i, j, difference in waiting:
                if i in lifted:
                    if (
                        abs(lifted.setdefault(j, lifted[i] - difference) - lifted[i] + difference)
                        > 1
                    ):
                        return np.inf
                elif j in lifted:
                    lifted[i] = lifted[j] + difference
                else:
                    later.append((i, j, difference))
            if len(later) == len(waiting):
                raise ValueError("the nodes are not one island")
            waiting = later
        return float(np.abs(across).max(initial=0))


def model_of(network, meters, nodes=None) -> Model:
    """The model of these nodes, which must be whole islands; by default, of all."""
    nodes = np.arange(network.n_nodes) if nodes is None else nodes
    local = np.full(network.n_nodes + 1, -1)  # the last place is for branches out of service
    local[nodes] = np.arange(len(nodes))
    keep = local[network.site_node[meters.site]] >= 0
    kind, site = meters.kind[keep].astype(np.int64), meters.site[keep]
    node, matrix = local[network.site_node[site]], network.site_admittance
    of_voltage = (kind == VM) | (kind == VA)
    count = np.where(of_voltage, 1, np.diff(matrix.indptr)[site])
    row = np.repeat(np.arange(len(kind)), count)
    place = matrix.indptr[site][row] + np.arange(len(row)) - (np.cumsum(count) - count)[row]
    column = np.where(of_voltage[row], node[row], local[matrix.indices[place]])
    entry = np.where(of_voltage[row], 1, matrix.data[place])
    ends = local[np.column_stack([network.from_node, network.to_node])]
    value, sigma = meters.value[keep], meters.sigma[keep]
    return Model(nodes, ends[ends[:, 0] >= 0], kind, node, value, sigma, row, column, entry)


def island_models(network, meters) -> list[Model]:
    islands = range(network.islands.max() + 1)
    return [model_of(network, meters, np.flatnonzero(network.islands == i)) for i in islands]


def readings(network, meters, v) -> np.ndarray:
    """What each meter would read without noise."""
    return model_of(network, meters).readings(v).astype(float)


def objective(network, meters, v) -> float:
    return sum(model_of(network, meters).cost(v)) / 2
