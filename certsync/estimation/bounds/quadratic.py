"""The Hermitian form S + Q - L that the local test and the floor test put under the objective.

Its variables are the node voltages, a *ground* that is always 1 if an angle is metered, and the xi
of each hub. Every other xi is minimised over, which couples all the neighbours of its node. At a
hub the factorization does that instead, and can wait until the neighbours have been eliminated.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray, largest
from certsync._caching import cached_property
from certsync.certificate import Slack
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.problem.indexing import Indexing, hub_nodes, multi_site_nodes
from certsync.linalg._jit import kernel
from certsync.linalg.ball import Numbers, below, concatenate, group_sum, round_up
from certsync.linalg.rounding import form_of
from certsync.linalg.rows import Rows, lay_out_terms

NO_LINKS = np.empty((2, 0), dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Shape:
    """The rows of the form: power sites, multi-site nodes, currents, angle meters, then links.

    It depends on the pattern of `indexing` alone. A hub's row is just its xi.

    A *link* is a pair of moduli whose ratios are compared: two nodes, or a current and its node.
    """

    indexing: Indexing
    links: IntArray

    @cached_property
    def grounded(self) -> bool:
        return len(self.indexing.arguments.node) > 0

    @cached_property
    def several(self) -> BoolArray:
        return multi_site_nodes(self.indexing.powers.rows.own_column, self.indexing.held)

    @cached_property
    def shared_nodes(self) -> IntArray:
        return np.flatnonzero(self.several)

    @cached_property
    def hubs(self) -> IntArray:
        return np.flatnonzero(hub_nodes(self.indexing.powers.rows.own_column, self.indexing.held))

    @cached_property
    def hub_sites(self) -> IntArray:
        return np.flatnonzero(np.isin(self.indexing.powers.rows.own_column, self.hubs))

    @cached_property
    def shared_entries(self) -> IntArray:
        """The entries of the power rows that lie at multi-site nodes other than hubs."""
        rows = self.indexing.powers.rows
        shares = self.several[rows.own_column]
        shares[self.hub_sites] = False
        return np.flatnonzero(shares[rows.row])

    @cached_property
    def shared_rows(self) -> IntArray:
        return self.indexing.powers.rows.row[self.shared_entries].astype(np.intp)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each of the five sorts of row lies."""
        indexing = self.indexing
        counts = [indexing.powers.rows.count, len(self.shared_nodes), len(indexing.current_sites)]
        counts += [len(indexing.arguments.node), self.links.shape[1]]
        return [slice(*pair) for pair in pairwise(accumulate(counts, initial=0))]

    @cached_property
    def link_terms(self) -> tuple[IntArray, IntArray, IntArray, ComplexArray]:
        """The link, modulus, node and coefficient of each term of a link's difference."""
        n, (first, second) = self.indexing.analysis.n, self.links
        currents, number = self.indexing.currents.phasors, np.arange(len(first))
        of_node = first < n
        link_of = np.full(currents.rows.count, -1)
        link_of[first[~of_node] - n] = number[~of_node]
        entries = np.flatnonzero(link_of[currents.rows.row] >= 0)
        current = currents.rows.row[entries].astype(np.intp)
        return (
            np.concatenate([number[of_node], link_of[current], number]),
            np.concatenate([first[of_node], n + current, second]),
            np.concatenate([first[of_node], currents.rows.column[entries], second]),
            np.concatenate([np.ones(of_node.sum()), currents.data[entries], -np.ones(len(first))]),
        )

    @cached_property
    def layout(self) -> tuple[Rows, IntArray | None]:
        """The rows, and the entry that each term adds to; None if there are only power sites."""
        indexing, n = self.indexing, self.indexing.analysis.n
        powers, currents = indexing.powers.rows, indexing.currents.phasors.rows
        angles, (link, _, link_node, _) = indexing.arguments.phasors.rows, self.link_terms
        if not (self.several.any() or indexing.has_phasors or len(link)):
            return powers, None
        nodes, ground = self.shared_nodes.copy(), np.full(angles.count, n)
        shared = np.searchsorted(nodes, powers.own_column[powers.row[self.shared_entries]])
        variables, hub_rows = n + int(self.grounded), np.searchsorted(nodes, self.hubs)
        xi = variables + np.arange(len(self.hubs))
        nodes[hub_rows] = xi
        parts = [
            (powers.row, powers.column, powers.own_column),
            (shared, powers.column[self.shared_entries], nodes),
            (currents.row, currents.column, currents.own_column),
            (
                np.append(angles.row, np.arange(angles.count)),
                np.append(angles.column, ground),
                ground,
            ),
            (link, link_node, self.links[1]),
        ]
        first = np.cumsum([0] + [len(own) for _, _, own in parts])
        row = np.concatenate([part[0] + offset for part, offset in zip(parts, first, strict=False)])
        column, own = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        xi_of_site = xi[np.searchsorted(self.hubs, powers.own_column[self.hub_sites])]
        row = np.concatenate([row, self.hub_sites, powers.count + hub_rows])
        column, variables = np.concatenate([column, xi_of_site, xi]), variables + len(xi)
        analysis = indexing.analysis if variables == n else None
        return lay_out_terms(row, column, own, variables, analysis)

    @cached_property
    def coupled_entries(self) -> IntArray:
        """The entry that each term of S off its diagonal adds to: of powers, then of angles."""
        indexing, position = self.indexing, self.layout[1]
        assert position is not None
        of_powers = len(indexing.powers.admittance)
        first_angle = of_powers + len(self.shared_entries) + len(indexing.currents.phasors.data)
        of_angles = position[first_angle : first_angle + len(indexing.arguments.phasors.data)]
        return np.append(position[:of_powers], of_angles)

    def per_variable(
        self, of_nodes: Numbers, ground: float = 1.0, xi: RealArray | float = 0.0
    ) -> Numbers:
        """One value per variable. The defaults are those at the expansion point."""
        if self.grounded:
            of_nodes = concatenate(of_nodes, np.array([ground]))
        return concatenate(of_nodes, np.full(len(self.hubs), xi)) if len(self.hubs) else of_nodes


def quadratic_slack(
    expansion: Expansion,
    shape: Shape,
    box: tuple[RealArray, RealArray],
    e: RealArray,
    c: RealArray,
    c_angle: RealArray,
    link_weight: RealArray,
) -> Slack:
    """The form for these multipliers. The caller sees to it that the moduli pay for them."""
    indexing, powers, angles = expansion.problem.indexing, expansion.powers, expansion.arguments
    rows, position = shape.layout
    weights, shared_weights, shared = _release_magnitudes(expansion, shape, e, c)
    data, coupling, largest_xi = powers.data, powers.coupling, np.empty(0)
    if position is not None:
        all_weights = [weights, shared_weights, expansion.current_diagonal]
        terms = [data, shared, indexing.currents.phasors.data]
        if shape.grounded:
            held = expansion.held_moduli[indexing.arguments.modulus_index]
            all_weights.append(angles.released(c_angle, held))
            terms += [angles.ratio, -np.ones(len(held))]
            turned = angles.ratio * (angles.y * -1j)[indexing.arguments.phasors.rows.row]
            coupling = concatenate(coupling, turned)
        terms.append(_link_data(expansion, shape))
        if len(shape.hubs):
            terms += [powers.g[shape.hub_sites], np.ones(len(shape.hubs))]
            largest_xi = _largest_xi(expansion, box, e)[shape.hubs]
        weights = np.concatenate([*all_weights, -link_weight])
        data = group_sum(concatenate(*terms), position, len(rows.row))
        coupling = group_sum(coupling, shape.coupled_entries, len(rows.row))
    form, exact = form_of(rows, data, weights, shape.per_variable(expansion.diagonal, 0), coupling)
    low, high = shape.per_variable(box[0]), shape.per_variable(box[1], xi=largest_xi)
    return Slack(form, expansion.offset_within(*box), low, high, exact)


def _largest_xi(expansion: Expansion, box: tuple[RealArray, RealArray], e: RealArray) -> RealArray:
    """|xi| = |u - u0^2 / u| is below the larger of its terms. A xi in no square is taken as 0."""
    with np.errstate(divide="ignore"):
        bound = round_up(np.maximum(box[1], expansion.u0**2 / box[0]))
    return np.where(_xi_matters(expansion, e), bound, 0)


def _xi_matters(expansion: Expansion, e: RealArray) -> BoolArray:
    """The nodes of free magnitude at which some e g is not 0."""
    indexing = expansion.problem.indexing
    node, held = indexing.powers.rows.own_column, indexing.held
    return (np.bincount(node, expansion.powers.loaded * e, len(held)) > 0) & ~held


def _link_data(expansion: Expansion, shape: Shape) -> Numbers:
    """The coefficients of the terms of r_first - r_second."""
    _, modulus, _, coefficient = shape.link_terms
    if not len(modulus):
        return coefficient
    return expansion.reciprocals.take(modulus) * coefficient


def pair_weights(
    expansion: Expansion, low: RealArray, high: RealArray
) -> tuple[RealArray, RealArray]:
    """e for each power site, and the curvature that is left at each node."""
    indexing, lift = expansion.problem.indexing, expansion.lift
    floor, curvature = low, expansion.vm_curvature
    if not indexing.all_held:
        floor, curvature = raise_floor(expansion, low, high)
    squares = (lift(floor) * floor).take(indexing.powers.rows.own_column)
    return np.maximum(below(squares * expansion.powers.pair_weight), 0), curvature


def raise_floor(
    expansion: Expansion, low: RealArray, high: RealArray
) -> tuple[RealArray, RealArray]:
    """Where little current can flow, trade a share of the voltage meter for a higher floor in e.

    Returns that floor and the curvature left. The margins outweigh the rounding here.
    """
    powers, terms = expansion.problem.indexing.powers, expansion.powers
    floor, curvature = low.copy(), expansion.vm_curvature.copy()
    sites = powers.rows.own_column, powers.row_size, terms.largest_g, terms.pair_weight
    _raise_floor(*sites, expansion.u0, largest(high), floor, curvature, np.zeros(len(low)))
    return floor, curvature


@kernel
def _raise_floor(
    node: IntArray,
    row_size: RealArray,
    load: RealArray,
    weight: RealArray,
    u0: RealArray,
    highest: float,
    floor: RealArray,
    curvature: RealArray,
    most: RealArray,
) -> None:
    for k in range(len(node)):
        i = node[k]
        most[i] += weight[k] * (row_size[k] * highest + load[k] * u0[i] * u0[i] / floor[i]) ** 2
    for i in range(len(u0)):
        ratio = (1 + 1e-8) * u0[i] * most[i] / (2 * curvature[i])
        share = min(max(5 * np.sqrt(ratio), 1e-3), 0.5)
        raised = (1 - 1e-8) * u0[i] - ratio / share
        if raised > floor[i]:
            floor[i], curvature[i] = raised, (1 - 1e-8 - share) * curvature[i]


def xi_multipliers(expansion: Expansion, low: RealArray, price: RealArray) -> RealArray:
    """The largest c with c |xi|^2 <= price rho^2 at each node, for magnitudes of `low` or more."""
    low = expansion.lift(low)
    ratio = low / ((low + expansion.u0) * expansion.u0)
    return np.maximum(below(ratio * ratio * price), 0)


def _release_magnitudes(
    expansion: Expansion, shape: Shape, e: RealArray, c: RealArray
) -> tuple[RealArray, RealArray, Numbers]:
    """Minimise over each xi_i: the weights of G's rows, and the weights -1/t and terms of R's.

    At a node with one site, R's row is a multiple of G's, and the two merge into weight e c / t.
    A hub keeps its xi, whose own row has the weight c.
    """
    indexing, powers = expansion.problem.indexing, expansion.powers
    rows, n, shared = indexing.powers.rows, len(indexing.held), shape.shared_entries
    if indexing.all_held:
        return e, e[:0], powers.data[shared]
    node, matters = rows.own_column, _xi_matters(expansion, e)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        inverse = 1 / (group_sum(powers.load * e, node, n) + c)
        merged = (matters & ~shape.several).take(node)
        weights = np.where(merged, below((inverse * c).take(node) * e), e)
        if not len(shape.shared_nodes):
            return weights, e[:0], powers.data[:0]
        of_nodes = np.where(matters, below(-inverse), 0)
    if len(hubs := shape.hubs):  # any weight holds for a xi that is taken as 0
        of_nodes[hubs] = np.where(matters[hubs], c[hubs], largest(e) + 1)
    terms = (powers.g.conj() * e).take(shape.shared_rows) * powers.data.take(shared)
    return weights, of_nodes.take(shape.shared_nodes), terms
