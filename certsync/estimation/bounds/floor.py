"""The floor test: all angles, and magnitudes above a floor. Neighbours' meters pay for each other.

Its multipliers are, in order: the price of each node's xi, that of each angle meter's zeta, and a
weight per link. All are in units of rho^2, so that they serve on any floor.
"""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray, median
from certsync._caching import cached_property
from certsync.certificate import Slack
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.bounds.multipliers import (
    Step,
    factor_despite_rounding,
    probe,
    rebalance,
)
from certsync.estimation.bounds.pairs import tied_groups
from certsync.estimation.bounds.quadratic import (
    Shape,
    pair_weights,
    quadratic_slack,
    xi_multipliers,
)
from certsync.estimation.bounds.region import Region
from certsync.estimation.problem.indexing import Indexing
from certsync.linalg.ball import below, group_sum
from certsync.linalg.form import HermitianForm
from certsync.linalg.rounding import EnclosedForm, form_of
from certsync.linalg.rows import Rows, lay_out_terms

_RATE, _STEPS = 0.1, 1  # a larger rate oscillates
# The first price of a xi: these shares of the mean meter in its group, and of its own meter
_COMMON_SHARE, _OWN_SHARE = 0.05, 0.2
# The first weight of a link: this many common prices per unit of admittance, but at most this
# share of the stiffness across it
_LINK_PRICES, _LINK_SHARE = 2.0, 0.25


@dataclass(frozen=True, eq=False)
class _Graph:
    """The links of the floor test, and the rows rho_first - rho_second of its real matrix."""

    shape: Shape
    rows: Rows
    signs: RealArray
    # Per entry of the power rows that joins two nodes
    site_of_entry: IntArray
    size_of_entry: RealArray
    link_of_entry: IntArray
    of_currents: IntArray  # the links that the entries of currents lie on

    @cached_property
    def in_k(self) -> BoolArray:
        """The rows of the Hermitian form that are squares of meters."""
        _, _, currents, _, links = self.shape.parts
        in_k = np.ones(links.stop, dtype=bool)
        in_k[currents] = in_k[links] = False
        return in_k

    @cached_property
    def admittance(self) -> RealArray:
        """Per link between two nodes, the largest that a power site has across it, or 1."""
        admittance = np.ones(np.count_nonzero(self.shape.links[0] < self.shape.indexing.analysis.n))
        np.maximum.at(admittance, self.link_of_entry, self.size_of_entry)
        return admittance

    def metered_links(self, indexing: Indexing) -> BoolArray:
        """The links that a meter reads across. The others are left over from inactive meters."""
        metered = np.zeros(self.rows.count, dtype=bool)
        read = indexing.read_sites[self.site_of_entry]
        metered[self.link_of_entry[read]] = metered[self.of_currents] = True
        return metered


def _graph(indexing: Indexing) -> _Graph:
    n, powers, currents = indexing.analysis.n, indexing.powers.rows, indexing.currents.phasors.rows
    own = np.append(powers.own_column[powers.row], currents.own_column[currents.row])
    column = np.append(powers.column, currents.column).astype(np.intp)
    far = np.flatnonzero((own != column) & ~(indexing.held[own] & indexing.held[column]))
    keys = (np.minimum(own, column) * n + np.maximum(own, column))[far]
    keys, link = np.unique(keys, return_inverse=True)
    to_currents = [n + np.arange(currents.count), currents.own_column]
    links = np.concatenate([np.divmod(keys, n), to_currents], axis=1)
    number = np.tile(np.arange(links.shape[1]), 2)
    rows, position = lay_out_terms(number, links.ravel(), links[1], n + currents.count)
    signs = group_sum(np.repeat([1.0, -1.0], links.shape[1]), position, len(position))
    of_powers = far < len(powers.row)
    entries = far[of_powers]
    sites, sizes = powers.row[entries].astype(np.intp), np.abs(indexing.powers.admittance[entries])
    shape = Shape(indexing.detached(), links)
    return _Graph(shape, rows, signs, sites, sizes, link[of_powers], link[~of_powers])


class FloorTest:
    def __init__(self, expansion: Expansion, region: Region) -> None:
        indexing = expansion.problem.indexing
        self.expansion, self.region = expansion, region
        self.graph = indexing.remember_for_pattern("floor graph", lambda: _graph(indexing))
        e, curvature = pair_weights(expansion, region.low, region.high)
        self.e, self.spare = indexing.powers.tame(e), expansion.spare(curvature)
        self.index, self.n = indexing.arguments.modulus_index, len(curvature)
        self._last: tuple[RealArray, Slack] | None = None

    @property
    def point(self) -> ComplexArray:
        return self.graph.shape.per_variable(self.expansion.voltage)

    def slack(self, multipliers: RealArray) -> Slack:
        """Inequality (6): the Hermitian matrix, on the premise that the real one is definite."""
        prices, link = multipliers[: len(self._payer)], self._split(multipliers)[2]
        spent = group_sum(self.expansion.lift(prices), self._payer, len(self.spare))
        left = np.where(self._in_play(multipliers), below(self.spare - spent), 1.0)
        return replace(self._hermitian_slack(multipliers), premise=self._real_form(link, left))

    def first_multipliers(self, group: IntArray | None = None) -> RealArray:
        """A share of each modulus's own meter and of its group's; links by admittance.

        By default a `group` holds the nodes that the pairs tie together.
        """
        expansion, graph, n = self.expansion, self.graph, self.n
        problem, (first, second) = expansion.problem, graph.shape.links
        if group is None:
            group = np.zeros(n, dtype=np.intp) if self.e.all() else tied_groups(problem)
        own = np.maximum(self.spare, 0)
        read = own[own > 0]
        usual = median(read if len(read) else np.append(problem.meter_weight, 1.0))
        usable = np.where(problem.indexing.held, usual, np.minimum(own[:n], 10 * usual))
        common = _COMMON_SHARE * (np.bincount(group, usable) / np.bincount(group).clip(1))[group]

        # A current needs its link only if its own meter cannot pay for its angle.
        n_shares = np.bincount(self.index, minlength=len(own))
        needs_link = self.spare[n:] < n_shares[n:]
        to_current = np.where(needs_link, 4 * (np.abs(self.spare[n:]) + n_shares[n:]), 0)
        budget = np.append(
            common + _OWN_SHARE * own[:n], np.where(needs_link, to_current / 4, 0.9 * own[n:])
        )
        n_shares[:n] += 1
        prices = (budget / np.maximum(n_shares, 1))[self._payer]

        # A link may not ask for more than the meters across it have left at those prices.
        powers, c = problem.indexing.powers, xi_multipliers(expansion, self.region.low, prices[:n])
        left = np.where(problem.indexing.held, 1, c / self._xi_weight(c))[powers.rows.own_column]
        admittance, between = graph.admittance, len(graph.admittance)
        stiffness = (self.e * left).take(graph.site_of_entry) * graph.size_of_entry**2
        stiffness = group_sum(stiffness, graph.link_of_entry, between)
        i, j = first[:between], second[:between]
        link = np.where(group[i] == group[j], _LINK_PRICES * common[j] * admittance, 0)
        link = np.where(stiffness > 0, np.minimum(link, _LINK_SHARE * stiffness), link / admittance)
        if not problem.indexing.read_sites.all():
            link = np.where(graph.metered_links(problem.indexing)[:between], link, 0)
        return np.concatenate([prices, link, to_current])

    def tuning(self, multipliers: RealArray) -> RealArray:
        """The multipliers over the first ones. Unlike them, it carries over to other meters.

        What is tuned to a gap would not suit the meter that returns there.
        """
        first, (nodes, links) = self.first_multipliers(), self._at_gaps
        tuning = np.divide(multipliers, first, out=np.ones(len(first)), where=first > 0)
        tuning[nodes], tuning[links] = np.maximum(tuning[nodes], 1), np.minimum(tuning[links], 1)
        return tuning

    def tuned(self, tuning: RealArray, group: IntArray | None = None) -> RealArray:
        """The first multipliers, with another snapshot's `tuning`. Links at a gap get no more."""
        first, links = self.first_multipliers(group), self._at_gaps[1]
        multipliers = tuning * first
        multipliers[links] = np.minimum(multipliers[links], first[links])
        return multipliers

    @cached_property
    def _at_gaps(self) -> tuple[IntArray, IntArray]:
        """Among the multipliers, the prices and the links of the nodes that have an unread site."""
        indexing, (first, second) = self.expansion.problem.indexing, self.graph.shape.links
        nodes = indexing.powers.rows.own_column[~indexing.read_sites]
        at_gap = np.zeros(len(self.spare), dtype=bool)
        at_gap[nodes] = True
        return nodes, len(self._payer) + np.flatnonzero(at_gap[first] | at_gap[second])

    def may_pass(self, multipliers: RealArray, shift: float) -> bool:
        """The best case is that of moduli that pay any price, and need no links."""
        price, c_angle, link = self._split(multipliers)
        box, most = (self.region.low, self.region.high), (0 * price + 1e100, 0 * c_angle + 1e100)
        form = quadratic_slack(self.expansion, self.graph.shape, box, self.e, *most, 0 * link).form
        return form.factor(form.rounding + shift) is not None

    def improve(self, multipliers: RealArray, rng: np.random.Generator) -> Step | None:
        expansion, graph, n = self.expansion, self.graph, self.n
        price, c_angle, link = self._split(multipliers)
        spent = group_sum(multipliers[: len(self._payer)], self._payer, len(self.spare))
        playing = self._in_play(multipliers)
        real = self._real_form(link, np.where(playing, np.maximum(self.spare, 0), 1))[0]
        debt = np.where(playing, np.minimum(self.spare, 0) - spent, 0)
        real_factor = factor_despite_rounding(real, 0.0)

        c = xi_multipliers(expansion, self.region.low, price)
        whole = self._hermitian_slack(multipliers).form
        in_k = np.where(graph.in_k, whole.weights, 0)
        squares = HermitianForm(whole.rows, whole.data, in_k, 0 * whole.diagonal)
        rest = replace(whole, weights=whole.weights - in_k)
        pins = np.zeros(squares.analysis.n)
        stiffness = np.where(self.point != 0, squares.rounding, 0)  # a hub's xi does not turn
        pins[squares.analysis.largest_per_component(stiffness)] = np.inf
        factor = factor_despite_rounding(squares, pins)
        if factor is None or real_factor is None:
            return None

        rho = probe(real_factor, replace(real, weights=0 * link, diagonal=debt), rng, _STEPS)
        x, links = probe(factor, rest, rng, _STEPS), slice(whole.rows.count - len(link), None)
        gain = self._released(x.gain, c, c_angle)
        gain[:n] *= c / np.maximum(price, 1e-300)
        of_rho = np.einsum("ij,ij->i", rho.before, rho.before) / rho.before.shape[1] + 1e-150
        gain, loss = np.append(gain, rho.gain), np.append(of_rho[self._payer], x.loss[links])
        improved = rebalance(multipliers, gain, loss, _RATE)
        # A modulus without a link has nobody to share with.
        first, second = graph.shape.links
        linked = np.bincount(first, link, len(spent)) + np.bincount(second, link, len(spent))
        alone = np.flatnonzero(linked[self._payer] == 0)
        improved[alone] = multipliers[alone]
        obstacles = x.last_square[links] * rest.rounding[second]
        ends = np.append(np.where(first < n, first, second), second)
        return Step(improved, max(x.growth, rho.growth), group_sum(np.tile(obstacles, 2), ends, n))

    def _hermitian_slack(self, multipliers: RealArray) -> Slack:
        """The last one is kept, since multipliers that fail are improved next."""
        if self._last is None or not np.array_equal(self._last[0], multipliers):
            expansion, box = self.expansion, (self.region.low, self.region.high)
            price, c_angle, link = self._split(multipliers)
            c = xi_multipliers(expansion, box[0], price)
            slack = quadratic_slack(expansion, self.graph.shape, box, self.e, c, c_angle, link)
            self._last = multipliers.copy(), slack
        return self._last[1]

    @cached_property
    def _payer(self) -> IntArray:
        """The modulus that pays for each xi and zeta."""
        return np.append(np.arange(self.n), self.index)

    def _split(self, multipliers: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        n, payers = self.n, len(self._payer)
        return multipliers[:n], multipliers[n:payers], multipliers[payers:]

    def _in_play(self, multipliers: RealArray) -> BoolArray:
        """The moduli that can change and that have any term in the real matrix."""
        used, paying = self.spare != 0, multipliers > 0
        if not used.all():
            used[self._payer[paying[: len(self._payer)]]] = True
            used[self.graph.shape.links.compress(paying[len(self._payer) :], axis=1)] = True
        return used & ~self.expansion.held_moduli

    def _real_form(
        self, link: RealArray, diagonal: RealArray
    ) -> tuple[HermitianForm, EnclosedForm | None]:
        rows = self.graph.rows
        signs = np.where(self.expansion.held_moduli.take(rows.column), 0, self.graph.signs)
        return form_of(rows, self.expansion.lift(signs), link, diagonal)

    def _xi_weight(self, c: RealArray) -> RealArray:
        """t, the whole weight on each |xi|^2."""
        node = self.expansion.problem.indexing.powers.rows.own_column
        return group_sum(self.expansion.powers.load * self.e, node, self.n) + c + 1e-300

    def _released(self, of_rows: RealArray, c: RealArray, c_angle: RealArray) -> RealArray:
        """The mean squares of the xi and zeta that minimise the squares, from those of the rows."""
        expansion, shape, angles = self.expansion, self.graph.shape, self.expansion.arguments
        (of_sites, shared, _, of_angles, _), powers = shape.parts, expansion.powers
        node = expansion.problem.indexing.powers.rows.own_column
        push = np.bincount(node, powers.load * self.e**2 * of_rows[of_sites], self.n) * 1.0
        push[shape.shared_nodes], t = of_rows[shared], self._xi_weight(c)
        of_xi = push / t / t
        of_xi[shape.hubs] = push[shape.hubs]
        whole = angles.weight + angles.charge
        of_zeta = angles.weight * whole / (whole + c_angle) ** 2 * of_rows[of_angles]
        squares = np.append(of_xi, of_zeta)
        return np.where(expansion.held_moduli[self._payer], 0, squares) + 1e-150
