"""The slack matrix S + Q of the full problem; docs/full-certificate.md derives it.

The derivation holds for *any* expansion point (s0, u0) and any multipliers of exact slots, so
those are plain floats. All that follows from them is computed in `Numbers`: plain arrays, or for
a proof balls that enclose the exact values.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.certificate import Slack
from certsync.estimation.local import Solution
from certsync.estimation.problem import WlsProblem
from certsync.linalg.ball import (
    UNIT,
    Ball,
    Numbers,
    above,
    below,
    concatenate,
    enclose,
    group_sum,
    magnitude,
    midpoint,
    squared_modulus,
)
from certsync.linalg.form import HermitianForm
from certsync.linalg.rounding import EnclosedForm

# An exact power may take any weight in Q, and a stiff one any up to its own. More widens the
# certificate's reach, and its rounding.
_EXACT_EMPHASIS = 10
# A magnitude that its meter confines to this many per unit gets a free multiplier, like a held one.
_TIED = 1e-4


@dataclass(frozen=True, eq=False)
class Expansion:
    """The parts of the bound that do not depend on the range of magnitudes."""

    problem: WlsProblem
    u0: RealArray
    offset: float
    coupling: Numbers  # Diag(y) A
    diagonal: Numbers  # the diagonal term of S
    borrowed: RealArray  # its free multipliers at magnitudes that are tied but not held
    g: Numbers
    data: Numbers  # G
    loaded: BoolArray  # the rows where g is not exactly 0
    pair_weight: RealArray  # min(wp, wq), rounded down
    stiffness: RealArray  # w m / u0, rounded down


def expand(problem: WlsProblem, solution: Solution, *, rigorous: bool = False) -> Expansion:
    """Expand F about a solution: equation (1) and the matrix G of equation (2)."""
    layout, rows, split = problem.layout, problem.layout.rows, problem.n_powers
    lift = enclose if rigorous else np.asarray
    point = np.where(problem.exact, problem.target, solution.predicted)
    # A stiff slot's weight would magnify the rounding in h(v), so it is treated as an exact one.
    given = np.zeros(split) if solution.multipliers is None else solution.multipliers
    stiff = np.flatnonzero(problem.stiff & (given != 0))
    point[stiff] = problem.target[stiff]
    s0, u0 = point[:split].view(np.complex128), point[split:]

    meter_weight = _meter_weight(problem, rigorous)
    residual = lift(point[layout.slot]) - problem.meter_value
    pull = group_sum(meter_weight * residual, layout.slot, len(point))
    weight = group_sum(meter_weight, layout.slot, len(point))
    # On an exact slot the meters read a constant, and a free multiplier takes their place.
    pull = pull * ~problem.exact
    y = pull[:split] + given * (problem.constrained | problem.stiff)
    coupling = (y[::2] + y[1::2] * 1j)[rows.row] * layout.admittance
    diagonal = pull[split:] / u0
    tied = _tied(problem, solution.objective)
    free_diagonal = np.zeros(len(u0))
    if tied.any():
        terms = midpoint(coupling), midpoint(diagonal)
        free_diagonal = _tied_multipliers(problem, tied, *terms, solution.voltage)
        diagonal = diagonal + free_diagonal
    offset = (
        (meter_weight * residual * residual).sum()
        - 2 * (y * point[:split]).sum()
        - (diagonal * u0 * u0).sum()
    )
    if len(stiff):  # w D^2 >= cap D^2 + 2 y D - y^2 / (w - cap), for any y
        spare = weight[stiff] - problem.softened.weight[stiff]
        offset = offset - (lift(given[stiff]) * given[stiff] / spare).sum()

    g = lift(s0.conj()) * (1 / (lift(u0) * u0))[rows.hub_column]
    power_weight = below(weight[:split])
    if problem.constrained.any() or problem.softened is not problem:
        lesser = problem.softened.power_weight(_EXACT_EMPHASIS)
        power_weight = np.where(problem.constrained | problem.stiff, lesser, power_weight)
    return Expansion(
        problem,
        u0,
        float(below(offset)),
        coupling,
        diagonal,
        free_diagonal * ~layout.held,
        g,
        data=layout.admittance - group_sum(g, rows.hub, len(rows.row)),
        loaded=s0 != 0,
        pair_weight=np.maximum(np.minimum(power_weight[::2], power_weight[1::2]), 0),
        stiffness=np.maximum(below(weight[split:] - pull[split:] / u0), 0),
    )


def full_slack(expansion: Expansion, low: RealArray, high: RealArray) -> Slack:
    """S + Q for the states with low <= |v| <= high: inequality (3)."""
    layout = expansion.problem.layout
    node = layout.rows.hub_column
    rigorous = isinstance(expansion.data, Ball)
    lift = enclose if rigorous else np.asarray
    free = not layout.held.all()
    floor, stiffness = _raise_floor(expansion, low, high) if free else (low, expansion.stiffness)
    weights = np.maximum(below((lift(floor) * floor)[node] * expansion.pair_weight), 0)
    data, coupling = expansion.data, expansion.coupling
    if free:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            data, weights = _free_magnitudes(expansion, lift(low), stiffness, weights)
        coupling = concatenate(
            coupling, np.zeros(len(layout.slack_rows.row) - len(layout.rows.row))
        )

    diagonal = expansion.diagonal
    form = HermitianForm(
        layout.slack_rows, midpoint(data), weights, midpoint(diagonal), midpoint(coupling)
    )
    exact = EnclosedForm(form, data.radius, diagonal.radius, coupling.radius) if rigorous else None
    offset, at = expansion.offset, np.flatnonzero(expansion.borrowed)
    if len(at):  # repay the most that d (u^2 - u0^2) can be
        d, u0 = expansion.borrowed[at], expansion.u0[at]
        worst = enclose(np.where(d > 0, high[at], low[at]))
        offset = float(below(offset - ((worst - u0) * (worst + u0) * d).sum()))
    return Slack(form, offset, low, high, exact)


def objective_above(problem: WlsProblem, voltage: ComplexArray) -> float:
    """A rigorous upper bound on F at these voltages, with held magnitudes set exactly right.

    It also holds after the rounding of turning them to the reference angle.
    """
    layout, rows = problem.layout, problem.layout.rows
    u = np.abs(voltage)
    miss = np.where(layout.held, np.abs(u - problem.magnitude), 0) + 6 * UNIT * u
    v = Ball(voltage, miss)
    current = group_sum(v[rows.column] * layout.admittance, rows.row, rows.count)
    power = v[rows.hub_column] * current.conj()
    parts = Ball(power.mid.view(np.float64), np.repeat(power.radius, 2))
    predicted = concatenate(parts, Ball(u, miss + 4 * UNIT * u))
    residual = predicted[layout.slot] - problem.meter_value
    return float(above((_meter_weight(problem, True) * residual * residual).sum()))


def _meter_weight(problem: WlsProblem, rigorous: bool) -> Numbers:
    """For a proof, balls that hold both 1 / sigma^2 and its rounded value."""
    weight = problem.meter_weight
    return Ball(weight, 4 * UNIT * weight) if rigorous else weight


def _tied(problem: WlsProblem, objective: float) -> BoolArray:
    """The held magnitudes, and those whose own meter outweighs all else that acts on them."""
    layout, weight = problem.layout, problem.weight[problem.n_powers :]
    confined = weight * _TIED**2 > objective
    if confined.any():
        rows, pairs = layout.rows, problem.softened.power_weight(1).reshape(-1, 2).max(axis=1)
        terms = pairs[rows.row] * squared_modulus(layout.admittance)
        confined &= weight > group_sum(terms, rows.column, len(weight))
    return layout.held | confined


def _tied_multipliers(
    problem: WlsProblem,
    tied: BoolArray,
    coupling: ComplexArray,
    diagonal: RealArray,
    v: ComplexArray,
) -> RealArray:
    """The diagonal that makes S v radially stationary at each tied magnitude.

    The tied nodes of an island also share out the radial slope left at its other nodes. Then
    v*Sv = 0, and the gap is of second order in the gradient.
    """
    rows, n = problem.layout.rows, len(v)
    terms = (v[rows.hub_column].conj().take(rows.row) * coupling * v.take(rows.column)).real
    radial = group_sum(terms, rows.column, n)
    radial += group_sum(np.add.reduceat(terms, rows.start[:-1]), rows.hub_column, n)
    squares = squared_modulus(v)
    radial += diagonal * squares
    if not tied.all():
        island = rows.analysis.components
        left = np.bincount(island, radial * ~tied)
        radial += (left / np.maximum(np.bincount(island, tied), 1))[island]
    return np.where(tied, -radial / squares, 0)


def _raise_floor(
    expansion: Expansion, low: RealArray, high: RealArray
) -> tuple[RealArray, RealArray]:
    """Where little current can flow, trade a share of the voltage meter for a higher floor in e.

    Returns that floor and the stiffness left. The margins outweigh the rounding here.
    """
    layout, u0, stiffness = expansion.problem.layout, expansion.u0, expansion.stiffness
    node, g = layout.rows.hub_column, expansion.g
    with np.errstate(all="ignore"):
        load = magnitude(g) if isinstance(g, Ball) else np.abs(g)
        current = layout.row_size * high.max() + load * (u0 * u0 / low)[node]
        most = group_sum(expansion.pair_weight * current**2, node, len(u0))
        ratio = (1 + 1e-8) * u0 * most / (2 * stiffness)
        share = np.clip(5 * np.sqrt(ratio), 1e-3, 0.5)
        floor = (1 - 1e-8) * u0 - ratio / share
    raised = floor > low
    return np.where(raised, floor, low), np.where(raised, (1 - 1e-8 - share) * stiffness, stiffness)


def _free_magnitudes(
    expansion: Expansion, low: Numbers, stiffness: RealArray, e: RealArray
) -> tuple[Numbers, RealArray]:
    """Minimise over each xi_i: the rows [G; R] and weights [e; -1/t] of Q.

    At a node with one site, R's row is a multiple of G's, and the two merge into weight e c / t.
    """
    layout, g = expansion.problem.layout, expansion.g
    rows, n = layout.rows, len(layout.held)
    node = rows.hub_column
    ratio = low / (low + expansion.u0)
    c = np.maximum(below(ratio * ratio * stiffness), 0)
    t = group_sum(squared_modulus(g) * e, node, n) + c
    # Only where some e g is not 0, at a free magnitude, does the minimum cost anything.
    costly = np.zeros(n, dtype=bool)
    costly[node[expansion.loaded & (e > 0)]] = True
    costly &= ~layout.held
    inverse = 1 / t
    star_weights = np.where(costly, below(-inverse), 0)[layout.stars]
    costly[layout.stars] = False
    weights = np.where(costly[node], below((inverse * c)[node] * e), e)
    if not len(layout.stars):
        return expansion.data, weights
    terms = (g.conj() * e)[rows.row[layout.star_source]] * expansion.data[layout.star_source]
    stars = group_sum(terms, layout.star_target, len(layout.slack_rows.row) - len(rows.row))
    return concatenate(expansion.data, stars), np.concatenate([weights, star_weights])
