"""How far each product of two voltage ratios can stray from its linear part, within a region.

These are lines (10) and (11) of docs/explanation/full-certificate.md. Sines and cosines are bounded
by their series, and the margins outweigh the rounding here.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arrays import IntArray, RealArray
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.bounds.region import Region, largest_residual
from certsync.estimation.problem.indexing import Indexing

_UP, _DOWN = 1 + 1e-9, 1 - 1e-9
_WIDEST = 2.0  # radians; the bounds on sine and cosine hold up to here
_SPARE = 2e-9  # of an exact meter's miss, so that the bound can pass to any other feasible state


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of nodes, first < second, whose product some meter reads."""

    first: IntArray
    second: IntArray
    of_power: IntArray  # the pair of each entry of the power rows; -1 for a row's own entry
    of_current: IntArray  # the same for each pair of entries in a current's row


def find_pairs(indexing: Indexing) -> Pairs:
    n, powers, currents = indexing.analysis.n, indexing.powers.rows, indexing.currents.phasors.rows
    later, earlier = currents.entry_pairs()
    left = np.append(powers.own_column[powers.row], currents.column[later]).astype(np.intp)
    right = np.append(powers.column, currents.column[earlier]).astype(np.intp)
    keys = np.minimum(left, right) * n + np.maximum(left, right)
    distinct = np.unique(keys[left != right])
    pair = np.where(left != right, np.searchsorted(distinct, keys), -1)
    return Pairs(*np.divmod(distinct, n), pair[: len(powers.row)], pair[len(powers.row) :])


@dataclass(frozen=True, eq=False)
class Sectors:
    """Per pair: a <= alpha |eta_i - eta_j|, b <= beta |t| and |p - slope t| <= width |t|."""

    angle: RealArray  # |t| is at most this
    low: RealArray  # the least |r| at the first nodes, and below it at the second
    high: RealArray
    alpha: RealArray

    @property
    def beta(self) -> RealArray:
        t = self.angle
        return self.high.prod(axis=0) * (t / 2 - t**3 / 24 + t**5 / 720) * _UP

    @property
    def slope(self) -> RealArray:
        return (self.high.prod(axis=0) + self._least_slope) / 2

    @property
    def width(self) -> RealArray:
        return (self.high.prod(axis=0) * _UP - self._least_slope * _DOWN) / 2

    def noise(self, pull: RealArray, twist: RealArray) -> RealArray:
        """Weights on (eta_i - eta_j)^2, then on t^2, that outweigh the noise terms of (11)."""
        t, low, high = self.angle, self.low, self.high
        most = np.array([0.5 / low.sum(axis=0) ** 2, high.prod(axis=0) / 2]) * _UP
        least = (
            np.array([0.5 / high.sum(axis=0) ** 2, low.prod(axis=0) * (0.5 - t * t / 24)]) * _DOWN
        )
        rest = np.array([most[0] * np.minimum(t, 1), (high**2).mean(axis=0) * t / 6]) * _UP
        return 2 * (pull * np.where(pull > 0, most, least) + twist * rest).ravel()

    @property
    def _least_slope(self) -> RealArray:
        return self.low.prod(axis=0) * (1 - self.angle**2 / 6)


def find_sectors(expansion: Expansion, region: Region, pairs: Pairs) -> Sectors | None:
    """None if an angle is too wide for these bounds, or may wrap between two angle meters."""
    assert region.angle_range_degree is not None
    network, ends = expansion.problem.network, np.array([pairs.first, pairs.second])
    low, high = region.low / expansion.u0 * _DOWN, region.high / expansion.u0 * _UP
    widest, live = np.radians(region.angle_range_degree) * _UP, network.in_service
    branches = np.sort([network.from_node[live], network.to_node[live]], axis=0)
    keys = np.array([len(low), 1])
    # A current injection also couples its node's neighbours, which are two branches apart.
    angle = np.where(np.isin(keys @ ends, keys @ branches), widest, 2 * widest)
    apart, sine = _metered_limits(expansion, region, pairs, low, high, angle)
    with np.errstate(divide="ignore", invalid="ignore"):
        half = apart / (2 * np.sqrt(low[ends].prod(axis=0)))
        angle = np.fmin(angle, 2 * half / np.sqrt(1 - half * half) * _UP)  # tan x >= x
        angle = np.where(
            angle <= np.pi / 2 * _UP, np.fmin(angle, sine / np.sqrt(1 - sine * sine) * _UP), angle
        )
    if (angle > _WIDEST).any() or _may_wrap(expansion, region, ends, angle, branches, widest):
        return None
    lows, highs = low[ends], high[ends]
    alpha = ((highs - lows[::-1]) / (highs + lows[::-1])).max(axis=0)
    return Sectors(
        angle, lows, highs, np.minimum(alpha, apart / lows.sum(axis=0)) / 2 * _UP + 1e-12
    )


def _largest_miss(expansion: Expansion, region: Region) -> RealArray:
    """Per quantity, the most by which a state that the bound covers can miss its target."""
    return largest_residual(expansion.problem, region.objective) + expansion.allowed_miss + _SPARE


def _metered_limits(
    expansion: Expansion,
    region: Region,
    pairs: Pairs,
    low: RealArray,
    high: RealArray,
    angle: RealArray,
) -> tuple[RealArray, RealArray]:
    """Limits on |r_i - r_j| and on |sin t|, from the flows that no good state can miss by much.

    A flow at node b is s = g |r_b|^2 + c z, with z = r_b conj(r_j - r_b).
    """
    problem, v = expansion.problem, expansion.voltage / np.abs(expansion.voltage) * expansion.u0
    powers, at = problem.indexing.powers, problem.indexing.of_powers
    rows = powers.rows
    entries = np.flatnonzero((np.diff(rows.start) == 2)[rows.row] & (pairs.of_power >= 0))
    row, other, pair = rows.row[entries], rows.column[entries], pairs.of_power[entries]
    node = rows.own_column[row]
    c = v[node] * (powers.admittance[entries] * v[other]).conj()
    g = powers.predict(v).reshape(-1, 2)[row]
    eta = np.maximum(high**2 - 1, 1 - low**2)[node, None]
    error = 1e-13 * (powers.row_size[row] * (expansion.u0 * high).max() ** 2)[:, None]
    reach = _largest_miss(expansion, region)[at].reshape(-1, 2)[row] + error
    reach = (reach + np.abs(problem.target[at].reshape(-1, 2)[row] - g) + np.abs(g) * eta) * _UP

    apart, sine = np.full((2, len(angle)), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        np.fmin.at(apart, pair, np.hypot(*reach.T) / (np.abs(c) * low[node]) * _UP)
        # P alone confines Im z, once the range has confined Re z; a narrower angle narrows that.
        step = np.maximum(high[other] - low[node], high[node] - low[other])
        t = angle[pair]
        for _ in range(3):
            radial = high[node] * (step + high[other] * t * t / 2)
            limit = (
                (reach[:, 0] + np.abs(c.real) * radial)
                / np.abs(c.imag * low[node] * low[other])
                * _UP
            )
            t = np.where(t <= np.pi / 2 * _UP, np.fmin(t, limit / np.sqrt(1 - limit**2) * _UP), t)
        np.fmin.at(sine, pair, limit)
    return apart, sine


def _may_wrap(
    expansion: Expansion,
    region: Region,
    ends: IntArray,
    angle: RealArray,
    branches: IntArray,
    widest: float,
) -> bool:
    """Whether the angles along some path could add up to a full turn between two angle meters."""
    from scipy.sparse.csgraph import dijkstra

    indexing, n = expansion.problem.indexing, len(expansion.voltage)
    node, at = indexing.arguments.node, indexing.of_arguments
    if not len(node):
        return False
    present = indexing.arguments.predict(expansion.voltage)
    radius = _largest_miss(expansion, region)[at]
    radius += np.abs(indexing.arguments.residual(present, expansion.problem.target[at]))
    keys, first = np.unique(np.array([n, 1]) @ np.hstack([ends, branches]), return_index=True)
    length = np.append(angle, np.full(branches.shape[1], widest))[first] + 1e-9
    root = np.argmin(radius)
    path = dijkstra(sp.csr_array((length, np.divmod(keys, n)), (n, n)), False, node[root])
    return not ((radius[root] + path[node] + radius) * _UP < 2 * np.pi).all()
