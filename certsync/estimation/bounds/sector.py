"""The sector test: any P and Q meters, within a range of magnitudes and of angles across branches.

Its real variables are eta and theta at each node, s and p on each pair of nodes that a meter
couples, and a last one that is always 1. Its multipliers are those of a, b and q on each pair.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.certificate import Slack
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.bounds.multipliers import (
    Step,
    factor_despite_rounding,
    probe,
    rebalance,
)
from certsync.estimation.bounds.region import Region
from certsync.estimation.bounds.remainders import Pairs, Sectors, find_pairs, find_sectors
from certsync.linalg.ball import (
    Numbers,
    above,
    below,
    concatenate,
    group_sum,
    magnitude,
)
from certsync.linalg.form import HermitianForm
from certsync.linalg.rounding import form_of
from certsync.linalg.rows import lay_out_terms

_RATE, _STEPS = 0.12, 3  # with fewer steps the search drifts past the answer
_LEAST = 1e-3  # of its first value, for any multiplier
_FIRST = 30.0, 3.0, 30.0  # of a, b and q, in units of the noise on their pair


def sector_test(expansion: Expansion, region: Region) -> "SectorTest | None":
    """None if a current's angle is metered, a current reads below zero, or an angle might wrap."""
    indexing = expansion.problem.indexing
    n = indexing.analysis.n
    if (indexing.arguments.modulus_index >= n).any() or (expansion.curvature < 0).any():
        return None
    pairs = indexing.remember_for_pattern("sector pairs", lambda: find_pairs(indexing))
    sectors = find_sectors(expansion, region, pairs)
    return None if sectors is None else SectorTest(expansion, region, pairs, sectors)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of the matrix, as terms: row, variable, coefficient."""

    own: IntArray
    terms: Sequence[tuple[IntArray, IntArray, Numbers]]
    coupling: list[Numbers] | None = None  # per term; it multiplies the row's own variable


class SectorTest:
    def __init__(
        self, expansion: Expansion, region: Region, pairs: Pairs, sectors: Sectors
    ) -> None:
        self.expansion, self.region, self.pairs, self.sectors = expansion, region, pairs, sectors
        n, m = len(expansion.voltage), len(pairs.first)
        self.eta, self.theta, self.s, self.p = np.split(
            np.arange(2 * n + 2 * m), [n, 2 * n, 2 * n + m]
        )
        self.one = 2 * n + 2 * m
        # Held magnitudes do not move, and without an angle meter one angle may be taken as 0.
        self.absent = np.zeros(self.one + 1, dtype=bool)
        self.absent[self.eta] = expansion.problem.indexing.held
        self.absent[self.theta[0]] = not len(expansion.arguments.x0)
        self._assemble()

    @property
    def point(self) -> ComplexArray:
        return (np.arange(self.one + 1) == self.one).astype(np.complex128)

    def slack(self, multipliers: RealArray) -> Slack:
        """Inequality (12)."""
        in_k, in_n = self._weights(multipliers)
        weights = below(self.expansion.lift(in_k) - in_n)
        form, exact = form_of(self.rows, self.data, weights, self.absent * 1.0, self.coupling)
        limit = np.where(self.point != 0, 1, np.inf)
        return Slack(form, self.offset, self.point.real, limit, exact)

    def first_multipliers(self) -> RealArray:
        """In proportion to the noise on each pair: its admittance over its meters' sigma."""
        rows, pairs = self.expansion.problem.indexing.powers, self.pairs
        weight = self._power_weight.reshape(-1, 2).max(axis=1)
        usual = np.median(weight[weight > 0]) if weight.any() else 1.0
        size = np.zeros(len(pairs.first))
        far = pairs.of_power >= 0
        np.maximum.at(size, pairs.of_power[far], np.abs(rows.admittance[far]))
        size = np.where(size > 0, size, 1.0) * np.sqrt(usual)
        return np.kron(_FIRST, size)

    def may_pass(self, multipliers: RealArray, shift: float) -> bool:
        return True

    def improve(self, multipliers: RealArray, rng: np.random.Generator) -> Step | None:
        in_k, in_n = self._weights(multipliers)
        squares = HermitianForm(self.rows, self.data, in_k, self.absent * 1.0)
        factor = factor_despite_rounding(squares, np.where(self.point != 0, np.inf, 0))
        if factor is None:
            return None
        rest = HermitianForm(self.rows, self.data, -in_n, 0 * squares.diagonal, self.coupling)
        x = probe(factor, rest, rng, _STEPS)

        (a, b, _), sectors = np.split(multipliers, 3), self.sectors
        of_s, of_q = np.split(x.gain[self._small], 2)
        of_eta, of_angle = np.split(x.loss[self._large], 2)
        gain = np.concatenate([of_s * (b / (a + b)) ** 2, of_s * (a / (a + b)) ** 2, of_q])
        loss = [sectors.alpha**2 * of_eta, sectors.beta**2 * of_angle, sectors.width**2 * of_angle]
        improved = rebalance(multipliers, gain, np.concatenate(loss) + 1e-300, _RATE)
        obstacles = (x.last_square * np.abs(in_n))[self._large].reshape(2, -1).sum(axis=0)
        ends = np.append(self.pairs.first, self.pairs.second)
        obstacles = group_sum(np.tile(obstacles, 2), ends, len(self.eta))
        first = self.first_multipliers()
        return Step(np.clip(improved, _LEAST * first, first / _LEAST**2), x.growth, obstacles)

    def _weights(self, multipliers: RealArray) -> tuple[RealArray, RealArray]:
        """Of each row in K, rounded down, and in N, rounded up."""
        (a, b, q), sectors = np.split(multipliers, 3), self.sectors
        in_k, in_n = self._fixed_weights.copy(), np.zeros(self.rows.count)
        in_k[self._small] = np.append(a * b / (a + b) * (1 - 1e-14), q)
        spent = np.append(a * sectors.alpha**2, b * sectors.beta**2 + q * sectors.width**2)
        in_n[self._large] = above(self.expansion.lift(spent * (1 + 1e-14)) + self._noise)
        return in_k, in_n

    @cached_property
    def _power_weight(self) -> RealArray:
        powers, weight = self.expansion.problem.indexing.powers, self.expansion.powers.weight
        return np.minimum(weight, np.repeat(powers.tame(weight.reshape(-1, 2).max(axis=1)), 2))

    def _assemble(self) -> None:
        expansion, pairs, sectors = self.expansion, self.pairs, self.sectors
        eta, theta, i, j = self.eta, self.theta, pairs.first, pairs.second
        nodes, each = np.arange(len(eta)), np.arange(len(i))
        on_diagonal, off_diagonal = self._in_ratios()
        pull, twist = above(off_diagonal.real), off_diagonal.imag

        # Line (11): what r*Sr has of first order, and a bound on all but eta * t of the rest.
        ends, both = np.append(i, j), np.tile(each, 2)
        along_eta = on_diagonal + group_sum(off_diagonal.real[both], ends, len(eta))
        along_theta = group_sum(concatenate(twist, -twist), ends, len(eta))
        constant = expansion.offset_within(self.region.low, self.region.high)
        self.offset = float(below(along_eta.sum() + constant))
        self._noise = sectors.noise(pull, magnitude(twist))

        one, ones = np.full(len(eta), self.one), np.ones(len(eta))
        angle = [(each, theta[i], np.ones(len(i))), (each, theta[j], -np.ones(len(i)))]
        # An s that only a current reads would be a component of its own, with no variable to pin.
        tied = each, np.full(len(i), self.one), np.zeros(len(i))
        blocks = [
            _Block(self.s, [(each, self.s, np.ones(len(i))), tied]),
            _Block(
                self.p,
                [(each, self.p, np.ones(len(i)))]
                + [(r, v, -sectors.slope * c) for r, v, c in angle],
            ),
            _Block(eta[i], [(each, eta[i], np.ones(len(i))), (each, eta[j], -np.ones(len(i)))]),
            _Block(theta[i], angle),
            self._power_block(),
            _Block(one, [(nodes, eta, ones), (nodes, one, 0 * ones)], [along_eta * 0.5, 0 * ones]),
            self._angle_block(),
            _Block(
                one, [(nodes, theta, 0 * ones), (nodes, one, 0 * ones)], [along_theta, 0 * ones]
            ),
        ]
        for end in (i, j):
            terms = [(each, v, np.zeros(len(i))) for v in (eta[end], theta[i], theta[j])]
            blocks.append(_Block(eta[end], terms, [np.zeros(len(i)), twist * 0.5, twist * -0.5]))
        self._small, self._large = slice(0, 2 * len(i)), slice(2 * len(i), 4 * len(i))
        self._lay_out(blocks)

        scale = (
            expansion.lift(expansion.u0)
            * expansion.u0
            / (self.region.high + expansion.lift(expansion.u0))
        )
        of_eta = np.maximum(below(scale * scale * expansion.vm_curvature), 0)
        weights = np.concatenate([self._power_weight, of_eta, expansion.arguments.weight])
        self._fixed_weights = np.pad(
            weights, (4 * len(i), self.rows.count - 4 * len(i) - len(weights))
        )

    def _lay_out(self, blocks: list[_Block]) -> None:
        first = np.cumsum([0] + [len(block.own) for block in blocks])
        own = np.concatenate([block.own for block in blocks])
        row = np.concatenate(
            [r + k for b, k in zip(blocks, first, strict=False) for r, _, _ in b.terms]
        )
        column = np.concatenate([v for block in blocks for _, v, _ in block.terms])
        data = concatenate(*(c for block in blocks for _, _, c in block.terms))
        coupling = concatenate(
            *(c for b in blocks for c in b.coupling or [np.zeros(len(r)) for r, _, _ in b.terms])
        )
        self.rows, position = self.expansion.problem.indexing.remember_for_pattern(
            "sector rows", lambda: lay_out_terms(row, column, own, self.one + 1)
        )
        present, size = ~self.absent[column], len(self.rows.row)
        self.data = group_sum(self.expansion.lift(data * present), position, size)
        self.coupling = group_sum(coupling * (present & ~self.absent[own[row]]), position, size)

    @cached_property
    def _v0(self) -> Numbers:
        return self.expansion.phases[: len(self.eta)] * self.expansion.u0

    def _in_ratios(self) -> tuple[Numbers, Numbers]:
        """S in the ratios r = v / v0: its diagonal, and its element on each pair."""
        expansion, pairs, v0 = self.expansion, self.pairs, self._v0
        indexing = expansion.problem.indexing
        rows, currents = indexing.powers.rows, indexing.currents.phasors
        later, earlier = currents.rows.entry_pairs()
        d = expansion.current_diagonal[currents.rows.row[later]] * np.where(
            later == earlier, 0.5, 1
        )
        of_currents = expansion.lift(currents.data[later].conj()) * currents.data[earlier] * d
        # Each term stands for 2 Re(term conj(r_left) r_right).
        left = np.append(rows.own_column[rows.row], currents.rows.column[later])
        right = np.append(rows.column, currents.rows.column[earlier])
        terms = concatenate(expansion.powers.coupling, of_currents) * v0[left].conj() * v0[right]
        pair, far = np.append(pairs.of_power, pairs.of_current), left != right
        oriented = terms.real + terms.imag * np.where(left < right, 1j, -1j)
        diagonal = group_sum(terms.real[~far] * 2, left[~far], len(self.eta))
        diagonal = diagonal + expansion.diagonal * expansion.u0 * expansion.u0
        return diagonal, group_sum(oriented[far], pair[far], len(pairs.first))

    def _power_block(self) -> _Block:
        """Line (9) turns each change in P and in Q into a linear function of the variables."""
        expansion, powers = self.expansion, self.expansion.problem.indexing.powers
        rows, v0, pair = powers.rows, self._v0, self.pairs.of_power
        row, own, far = rows.row.astype(np.intp), rows.own_column[rows.row], pair >= 0
        c = v0[own] * (v0[rows.column] * powers.admittance).conj()
        turned = c * np.where(own < rows.column, 1j, -1j)
        one = np.full(rows.count, self.one)
        constant = group_sum(c, row, rows.count) - expansion.powers.point.view(np.complex128)
        terms = [
            (row, self.eta[own], c * 0.5),
            (row, self.eta[rows.column], c * 0.5),
            (row[far], self.s[pair[far]], -c[far]),
            (row[far], self.p[pair[far]], turned[far]),
            (np.arange(rows.count), one, constant),
        ]
        parts = [(2 * r, v, c.real) for r, v, c in terms] + [
            (2 * r + 1, v, c.imag) for r, v, c in terms
        ]
        return _Block(np.repeat(one, 2), parts)

    def _angle_block(self) -> _Block:
        """A voltage angle's residual x0 + D, with D = theta + miss, costs 2 y D + w D^2 more."""
        expansion, indexing = self.expansion, self.expansion.problem.indexing
        angles, target = expansion.arguments, expansion.problem.target[indexing.of_arguments]
        miss: Numbers
        if expansion.rigorous:
            miss = indexing.arguments.enclose(self._v0, target) - target - angles.x0
        else:
            miss = (
                indexing.arguments.residual(indexing.arguments.predict(self._v0), target)
                - angles.x0
            )
        each, one = np.arange(len(target)), np.full(len(target), self.one)
        terms = [(each, self.theta[indexing.arguments.node], np.ones(len(each))), (each, one, miss)]
        return _Block(one, terms, [angles.y, angles.y * miss])
