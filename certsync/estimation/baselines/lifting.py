"""The meters as functions of X = vv*, and the bound that their multipliers give.

A power is linear in X, and so is the square of a voltage or current magnitude. Call that linear
function l(X). For any multiplier t, a meter of reading z and standard deviation s costs at least

    t l(X) - t z - (t s / 2)^2            if it reads a power,
    t l(X) - t z^2 / (1 - t s^2)          if it reads a magnitude, and t s^2 < 1,

as completing the square shows. With s = 0 these vanish wherever the meter is met. Their sum is
offset + v*Sv, the first two terms of line (1) in docs/explanation/full-certificate.md, expanded
about the readings that the multipliers imply.

The relaxation has no feasible point of its own, so its bound covers every state that counts as
meeting the exact powers. Each of those costs it |t| times the miss that is allowed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.certificate import RELATIVE_TOLERANCE, Slack, judge
from certsync.estimation.bounds.region import CEILING
from certsync.estimation.problem.wls import FEASIBLE
from certsync.grid.kinds import KINDS, Family, Quantity, each
from certsync.grid.measurements import Measurements, P, Q
from certsync.grid.network import Network
from certsync.linalg.ball import below, enclose
from certsync.linalg.form import HermitianForm
from certsync.linalg.rows import Rows, lay_out
from certsync.sync.sdp import RefusedError


class Bound(NamedTuple):
    value: float
    multipliers: RealArray
    vm_range: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Lifting:
    """One entry per meter. Row k of `matrix` gives the voltage or current that meter k looks at."""

    matrix: sp.csr_array
    node: IntArray
    value: RealArray
    sigma: RealArray
    turn: ComplexArray  # a power meter reads Re(conj(turn) s); 0 for a magnitude
    on_voltage: BoolArray

    @cached_property
    def modulus(self) -> BoolArray:
        return self.turn == 0

    @cached_property
    def _rows(self) -> Rows:
        return lay_out(self.matrix, self.node)

    @cached_property
    def _allowed_miss(self) -> RealArray:
        """Per meter, at least the most by which a feasible state misses an exact power."""
        highest = self.value[self.on_voltage].max(initial=1.0)
        size = abs(self.matrix).sum(axis=1) * highest**2
        return np.where((self.sigma == 0) & ~self.modulus, FEASIBLE + 1e-13 * size, 0.0)

    def terms(self) -> tuple[sp.csr_array, IntArray, IntArray]:
        """T, i and j, such that l(X) = Re(T X[i, j])."""
        a = self.matrix.tocoo()
        power = ~self.modulus[a.row]
        # A power is the sum of conj(a_j) X[node, j], and a square that of a_i conj(a_j) X[i, j].
        squared = np.flatnonzero(~power)
        member = sp.csr_array(
            (np.ones(len(squared)), (squared, a.row[squared])), (a.nnz, a.shape[0])
        )
        first, second = (member @ member.T).tocoo().coords
        meter = np.append(a.row[power], a.row[first])
        left = np.append(self.turn[a.row[power]].conj(), a.data[first])
        right = np.append(np.flatnonzero(power), second)
        entries = left * a.data[right].conj(), (meter, np.arange(len(meter)))
        i = np.append(self.node[a.row[power]], a.col[first])
        return sp.csr_array(entries, (a.shape[0], len(meter))), i, a.col[right]

    def hold(self, voltage: ComplexArray) -> ComplexArray:
        """The voltages with each exact magnitude set to its reading."""
        exact, size = self.on_voltage & (self.sigma == 0), np.abs(voltage)
        size[self.node[exact]] = self.value[exact]
        return size * np.exp(1j * np.angle(voltage))

    def objective(self, factor: ComplexArray) -> float:
        """The relaxation's objective at X = YY*."""
        seen = self.matrix @ factor
        power = (factor[self.node] * seen.conj()).sum(axis=1)
        modulus = np.linalg.norm(seen, axis=1)
        residual = np.where(self.modulus, modulus, (self.turn.conj() * power).real) - self.value
        noisy = self.sigma > 0
        return float(((residual[noisy] / self.sigma[noisy]) ** 2).sum())

    def slack(self, multipliers: RealArray, ceiling: float = np.inf) -> Slack:
        """F(v) >= offset + v*Sv, and limits on |v| for states that cost at most `offset`."""
        rows, z, s = self._rows, self.value, self.sigma
        with np.errstate(divide="ignore"):
            t = np.where(self.modulus, np.minimum(multipliers, (1 - 1e-9) / s**2), multipliers)
        data, n = self.matrix.data[rows.source], rows.analysis.n
        coupling = (t * self.turn / 2)[rows.row] * data
        form = HermitianForm(rows, data, t * self.modulus, np.zeros(n), coupling)
        p, m = enclose(t * ~self.modulus), enclose(t * self.modulus)
        costs = p * z + p * p * s * s * 0.25 + m * z * z / (-(m * s * s) + 1)
        costs = costs + enclose(np.abs(t)) * self._allowed_miss
        offset = float(below(-costs.sum()))

        at, reading = self.node[self.on_voltage], z[self.on_voltage]
        radius = s[self.on_voltage] * np.sqrt(max(offset, 0.0))
        radius += 1e-8 * (radius + reading) * (radius > 0)
        low, high = np.zeros(n), np.full(n, ceiling)
        np.maximum.at(low, at, reading - radius)
        np.minimum.at(high, at, reading + radius)
        return Slack(form, offset, low, high)

    def lower_bound(self, multipliers: RealArray, guess: ComplexArray) -> Bound:
        """The best bound that the certificate makes of these multipliers, or of near ones.

        A solver leaves S slightly indefinite, which bounds nothing where a magnitude has no limit.
        So the voltage meters' multipliers are also tried raised, until S is definite; if that is
        not enough, magnitudes get a ceiling. `guess` is near the null vector of S.
        """
        candidates, form = [multipliers], self.slack(multipliers).form
        metered = np.bincount(self.node, self.on_voltage, len(guess))
        for step in form.rounding.mean() * 2.0 ** np.arange(60):
            if form.factor(step * metered - 2 * form.rounding) is not None:
                candidates.append(multipliers + step * self.on_voltage)
                break

        def best(ceiling: float) -> Bound:
            # A state outside the slack's limits costs more than the offset, so that caps the bound.
            slacks = [self.slack(t, ceiling) for t in candidates]
            values = [judge(s, guess, max(s.offset, 0.0), 0.0).lower_bound for s in slacks]
            span = (0.0, ceiling) if np.isfinite(ceiling) else None
            return Bound(max(values), candidates[int(np.argmax(values))], span)

        everywhere = best(np.inf)
        if metered.all():
            return everywhere
        capped = best(
            max(CEILING, float(np.ceil(1.5 * self.value[self.on_voltage].max(initial=0))))
        )
        gain = capped.value - everywhere.value
        return capped if gain > 0.1 * RELATIVE_TOLERANCE * max(capped.value, 1) else everywhere


def lift(network: Network, meters: Measurements) -> Lifting:
    """The given meters, then the exact zero P and Q of each node that has no bus."""
    if refused := [KINDS[k].name for k in np.unique(meters.kind) if KINDS[k].wraps]:
        raise RefusedError(
            f"the SDP cannot take angle meters ({', '.join(refused)}): their terms are not convex "
            "in X. Leave them out to compare it"
        )
    hidden = np.flatnonzero(network.auxiliary)
    kind = np.append(meters.kind, np.tile([P, Q], len(hidden)))
    site = np.append(meters.site, np.repeat(hidden, 2))
    value, sigma = (np.pad(column, (0, 2 * len(hidden))) for column in (meters.value, meters.sigma))
    on_voltage = each(kind, lambda k: k.quantity == Quantity.VOLTAGE)
    both = sp.vstack([network.site_admittance, sp.eye_array(network.n_nodes)], format="csr")
    turn = each(kind, lambda k: (k.family == Family.POWER) * (1j if k.imaginary else 1))
    matrix = both[site + network.n_sites * on_voltage]
    return Lifting(matrix, network.site_node[site], value, sigma, turn, on_voltage)
