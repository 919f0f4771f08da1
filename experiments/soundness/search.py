"""The soundness study's own multistart: dense, damped Newton steps in polar coordinates.

It only proposes states. `Model.known` decides whether they are feasible and what they cost.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from experiments.soundness.model import IA, VA, Known, Model, P, Q

jit = njit(cache=True, error_model="numpy")
LEAST_MAGNITUDE = 1e-6


class Region(NamedTuple):
    """Magnitudes from `low` to `high`, and branch angles within `angle` of those of `centre`."""

    low: float = 0.0
    high: float = np.inf
    angle: float | None = None
    centre: np.ndarray | None = None

    def holds(self, model: Model, v: np.ndarray, margin: float = 0.0) -> bool:
        u = np.abs(v)
        if not (max(u.min() - margin, 0) >= self.low and u.max() + margin <= self.high):
            return False
        return self.angle is None or model.branch_turn(v, self.centre) + 4 * margin <= self.angle


ALL_STATES = Region()


@jit
def linearise(meters, weight, x, order, residual, jacobian, curvature):
    """Fill in the weighted residuals at x, which holds magnitudes and then angles; sum the squares.

    With `order` 2, also fill in their Jacobian, transposed, and the sum of residual times Hessian.
    """
    kind, node, value, rows = meters
    n = rows.shape[1]
    v, dv = np.empty(n, np.complex128), np.empty(2 * n, np.complex128)
    for j in range(n):
        dv[j] = complex(np.cos(x[n + j]), np.sin(x[n + j]))
        v[j] = x[j] * dv[j]
        dv[n + j] = 1j * v[j]
    if order:
        jacobian.fill(0.0)
        curvature.fill(0.0)
    total = 0.0
    for k in range(len(kind)):
        b, form = node[k], 0j
        for j in range(n):
            form += rows[k, j] * v[j]
        power, angle = kind[k] == P or kind[k] == Q, kind[k] == VA or kind[k] == IA
        part = -1j if kind[k] == Q else 1 + 0j
        square = form.real**2 + form.imag**2 + 1e-200
        inverse = form.conjugate() * (1 / square)
        # The reading changes by Re(slope d form), and a power also through its own voltage.
        if power:
            slope = (part * v[b]).conjugate()
            miss = (slope * form).real - value[k]
        elif angle:
            slope = -1j * inverse
            miss = np.arctan2(form.imag, form.real) - value[k]
            miss -= 2 * np.pi * np.rint(miss / (2 * np.pi))
        else:
            slope = np.sqrt(square) * inverse
            miss = np.sqrt(square) - value[k]
        residual[k] = weight[k] * miss
        total += residual[k] ** 2
        if not order:
            continue
        pull = weight[k] * residual[k]
        for j in range(n):
            if rows[k, j] == 0 and j != b:
                continue
            gradient = slope * rows[k, j]
            if power and j == b:
                gradient += part * form.conjugate()
            curvature[n + j, n + j] -= pull * (gradient * v[j]).real
            curvature[j, n + j] -= pull * (gradient * dv[j]).imag
            curvature[n + j, j] -= pull * (gradient * dv[j]).imag
            for p in range(j, 2 * n, n):
                jacobian[p, k] = weight[k] * (gradient * dv[p]).real
                change = rows[k, j] * dv[p]
                if power:
                    for q in range(b, 2 * n, n):
                        cross = pull * (part * dv[q] * change.conjugate()).real
                        curvature[p, q] += cross
                        curvature[q, p] += cross
                    continue
                for q in range(2 * n):
                    s, t = change * inverse, rows[k, q if q < n else q - n] * dv[q] * inverse
                    second = -(s * t).imag if angle else np.sqrt(square) * s.imag * t.imag
                    curvature[p, q] += pull * second
    return total


@jit
def _fence(fence, x, residual, jacobian, first):
    """Residuals, from place `first` on, for the branch angles that leave their range."""
    ends, centre, limit = fence
    n, total = len(x) // 2, 0.0
    for k in range(len(ends)):
        i, j = n + ends[k, 0], n + ends[k, 1]
        turn = x[i] - x[j] - centre[k]
        turn -= 2 * np.pi * np.rint(turn / (2 * np.pi))
        weight = 1e5 if abs(turn) > limit else 0.0
        residual[first + k] = weight * (turn - limit if turn > 0 else turn + limit)
        jacobian[i, first + k], jacobian[j, first + k] = weight, -weight
        total += residual[first + k] ** 2
    return total


@njit(cache=True, error_model="numpy", fastmath=True)
def _newton_step(residual, jacobian, curvature, free, size, damping, newton, step):
    """Solve (J'J + damping + curvature) step = -J'r in the `free` variables; return the gain.

    J'J is never formed, as couplers would drown it: with J = QR, the system is solved for R step.
    The curvature is left out if it makes the matrix indefinite.
    """
    m = len(residual)
    a, r = np.empty((size + 1, m)), np.zeros((size, size + 1))
    for k in range(m):
        a[size, k] = -residual[k]
        for p in range(size):
            a[p, k] = jacobian[free[p], k]
    for p in range(size):  # Householder reflections, with the damping rows on top
        square = 0.0
        for k in range(m):
            square += a[p, k] ** 2
        top = np.sqrt(damping)
        r[p, p] = -np.sqrt(square + damping)
        head = top - r[p, p]
        for q in range(p + 1, size + 1):
            dot = 0.0
            for k in range(m):
                dot += a[p, k] * a[q, k]
            dot *= 2 / (head**2 + square)
            r[p, q] = -dot * head
            for k in range(m):
                a[q, k] -= dot * a[p, k]
    y, h = np.empty(size), np.empty((size, size))
    if newton:
        for p in range(size):
            for q in range(size):
                h[p, q] = curvature[free[p], free[q]]
        for _ in range(2):  # h becomes R^-T h R^-1
            for p in range(size):
                for k in range(p):
                    for q in range(size):
                        h[p, q] -= r[k, p] * h[k, q]
                for q in range(size):
                    h[p, q] /= r[p, p]
            for p in range(size):
                for q in range(p):
                    h[p, q], h[q, p] = h[q, p], h[p, q]
        for p in range(size):  # Cholesky of I + h, and the forward solve
            h[p, p] += 1
            y[p] = r[p, size]
            for q in range(p + 1):
                for k in range(q):
                    h[p, q] -= h[p, k] * h[q, k]
                if q < p:
                    h[p, q] /= h[q, q]
                    y[p] -= h[p, q] * y[q]
            if h[p, p] < 1e-6:
                newton = False
                break
            h[p, p] = np.sqrt(h[p, p])
            y[p] /= h[p, p]
    gain = 0.0
    step.fill(0.0)
    for p in range(size - 1, -1, -1):
        if newton:
            for q in range(p + 1, size):
                y[p] -= h[q, p] * y[q]
            y[p] /= h[p, p]
        else:
            y[p] = r[p, size]
        gain += y[p] * r[p, size]
        rest = y[p]
        for q in range(p + 1, size):
            rest -= r[p, q] * step[free[q]]
        step[free[p]] = rest / r[p, p]
    return gain


@jit
def _descend(meters, weight, fence, low, high, x, damping):
    """Move x, between `low` and `high`, to a local minimum, and return the objective."""
    size, first = len(x), len(weight)
    m = first + len(fence[0])
    residual, jacobian = np.zeros(m), np.zeros((size, m))
    spare, curvature = np.zeros(m), np.zeros((size, size))
    step, trial, free = np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
    cost, count, moved = np.inf, np.int64(0), True
    for iteration in range(120):
        if moved:
            cost = linearise(meters, weight, x, np.int64(2), residual, jacobian, curvature)
            cost += _fence(fence, x, residual, jacobian, first)
            count = np.int64(0)
            for p in range(size):
                slope = 0.0
                for k in range(m):
                    slope += jacobian[p, k] * residual[k]
                if (x[p] > low[p] or slope < 0) and (x[p] < high[p] or slope > 0):
                    free[count] = p
                    count += low[p] < high[p]
        gain = _newton_step(
            residual, jacobian, curvature, free, count, damping, iteration > 2, step
        )
        if not gain > 1e-15 * cost + 1e-20:
            break
        moved, length = False, 1.0
        for p in range(size):
            length = min(length, 1 / (abs(step[p]) + 1e-300))
        for attempt in range(3):
            for p in range(size):
                trial[p] = min(max(x[p] + length * step[p], low[p]), high[p])
            new = linearise(meters, weight, trial, np.int64(0), spare, jacobian, curvature)
            if new + _fence(fence, trial, spare, np.empty((size, m)), first) < cost:
                moved = True
                damping = max(damping * (0.1 if attempt == 0 else 3.0), 1e-12)
                for p in range(size):
                    x[p] = trial[p]
                break
            length /= 3
        if not moved:
            if gain < 1e-11 * cost + 1e-14:
                break
            squared = 0.0
            for p in range(size):
                squared += step[p] ** 2
            damping = max(10 * damping, 3 * gain / squared)
    return cost


def dense_meters(model: Model, follows: np.ndarray) -> tuple[tuple, np.ndarray, np.ndarray]:
    """The meters for `linearise`, their sigmas, and each node's variable.

    Node i takes the voltage of node `follows[i]`. That keeps idle buses out of the search.
    """
    _, variable = np.unique(follows, return_inverse=True)
    rows = np.zeros((len(model.kind), variable.max() + 1), complex)
    np.add.at(rows, (model.row, variable[model.column]), model.entry)
    keep = rows.any(axis=1)
    meters = model.kind[keep], variable[model.node[keep]], model.value[keep], rows[keep]
    return meters, model.sigma[keep], variable


def derivatives(meters: tuple, weight: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weighted residuals, their Jacobian, and the sum of residual times Hessian."""
    residual, jacobian = np.zeros(len(weight)), np.zeros((len(x), len(weight)))
    curvature = np.zeros((len(x), len(x)))
    linearise(meters, weight, x, 2, residual, jacobian, curvature)
    return residual, jacobian.T, curvature


def random_starts(model: Model, rng: np.random.Generator, near: np.ndarray, count: int) -> list:
    """Half are drawn anywhere, and half are `near` with some buses drawn anywhere."""
    shape = count, len(near)
    starts = rng.uniform(0.1, 1.4, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape))
    starts[::2] = np.where(rng.random(shape) < 0.3, starts, near)[::2]
    strong = np.abs(model.entry) > 1e4  # the two ends of a coupler start together
    for i, j in zip(model.node[model.row[strong]], model.column[strong], strict=True):
        starts[:, max(i, j)] = starts[:, min(i, j)]
    return list(starts)


def minima(
    model: Model, starts: list, follows: np.ndarray | None = None, region: Region = ALL_STATES
) -> list[Known]:
    """The distinct feasible states at which descents within the region end, best first."""
    follows = np.arange(len(model.nodes)) if follows is None else follows
    meters, sigma, variable = dense_meters(model, follows)
    leaders = np.unique(follows)
    n, held = len(leaders), model.held[:, leaders].ravel()
    if not model.is_angle.any():
        held[n] = 0.0
    floor, ceiling = max(region.low * (1 + 1e-7), LEAST_MAGNITUDE), region.high * (1 - 1e-7)
    low = np.where(np.isnan(held), np.repeat([floor, -np.inf], n), held)
    high = np.where(np.isnan(held), np.repeat([ceiling, np.inf], n), held)
    fence = np.zeros((0, 2), np.int64), np.zeros(0), 0.0
    if region.angle is not None:
        ends = model.ends[variable[model.ends[:, 0]] != variable[model.ends[:, 1]]]
        centre = np.angle(region.centre[ends[:, 0]] * region.centre[ends[:, 1]].conj())
        fence = variable[ends], centre, 0.995 * region.angle

    v = np.array(starts)[:, leaders]
    if not model.is_angle.any():
        v = v * np.exp(-1j * np.angle(v[:, :1]))
    points = np.clip(np.hstack([np.abs(v), np.angle(v)]), low, high)
    # Exact and stiff meters start soft, as their valleys are too narrow to follow from afar.
    noisy = np.sort(sigma[sigma > 0])
    typical = noisy[3 * len(noisy) // 4] if len(noisy) else 1e-2
    curved = (sigma > 0) | (meters[0] == P) | (meters[0] == Q)
    final, previous = np.where(sigma > 0, sigma, 1e-6 * typical), None
    for least in (3e-2, 1e-3, 1e-5, 0):
        weight = curved / np.maximum(final, least * typical)
        if previous is not None and (weight == previous).all():
            continue
        damping = 1e-6 if previous is not None else 1.0
        costs = [_descend(meters, weight, fence, low, high, x, damping) for x in points]
        points, previous = points[np.argsort(costs)], weight
        v = points[:, :n] * np.exp(1j * points[:, n:])
        repeated = np.tril(np.abs(v[:, None] - v).max(axis=2) < 1e-4, -1).any(axis=1)
        points, v = points[~repeated][:8], v[~repeated][:8]
    found = (model.known(end[variable]) for end in v)
    return sorted((state for state in found if state), key=lambda state: state.cost)
