"""Newton's method for the AC power flow, which supplies the ground truth of simulations."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import CertsyncWarning, SolverError
from certsync.grid.network import PQ, REFERENCE, Network

TOLERANCE = 1e-10  # per unit, beyond the rounding in a node's power
_MAX_ITERATIONS = 30
_MAX_TURN, _MAX_STRETCH = 1.0, 0.3  # in one step: radians across a branch, share of a magnitude
_COLLAPSED = 0.5  # per unit


def power_flow(network: Network, *, scale_generation: bool = False) -> ComplexArray:
    """Bus voltages in per unit, in the file's order; 0 at a bus out of service.

    Newton's method runs from the stored voltages and, if that fails or ends at a solution at
    which no grid is operated, from starts that ignore them, and last by raising the load from
    zero. Reactive limits are not enforced. Raises SolverError if none leads to a solution.

    With `scale_generation`, one factor per island scales the generators' active power so that it
    covers the load and the losses. Otherwise the reference bus makes up the whole difference.
    """
    check_arguments(power_flow, locals())
    _warn_of_unsupplied_islands(network)
    with np.errstate(all="ignore"):
        best = _best_attempt(network, scale_generation)
        if not best.solved:
            level, v = _largest_loading(network, scale_generation)
            if level == 1:
                return network.to_buses(v)
            raise _failure(network, best, scale_generation, level, v)
    return network.to_buses(best.voltage)


@dataclass(frozen=True, eq=False)
class _Attempt:
    voltage: ComplexArray
    mismatch: RealArray  # per node
    solved: bool


def _best_attempt(network: Network, scale_generation: bool) -> _Attempt:
    equations, attempts = _Equations(network, scale_generation), []
    for start in _starts(equations):
        attempts.append(attempt := _newton(equations, start))
        if attempt.solved and _is_operable(network, attempt.voltage):
            return attempt
    if solutions := [attempt for attempt in attempts if attempt.solved]:
        return max(solutions, key=lambda attempt: np.abs(attempt.voltage).min())
    return min(attempts, key=lambda attempt: attempt.mismatch.max())


class _Equations:
    """P at every node but the slacks and Q at load nodes, in their angles and log-magnitudes.

    With `scale_generation`, what an island's slacks would have to add to their schedule is spread
    over its nodes in their `share` of the generation.
    """

    def __init__(self, network: Network, scale_generation: bool) -> None:
        self.network, y, n = network, network.ybus, network.n_nodes
        self.slack = network.node_type == REFERENCE
        self.slack[network.reference_nodes] = True
        self.share = _shares(network, self.slack) if scale_generation else np.zeros(n)
        self.free = np.array([~self.slack, ~self.slack & (network.node_type == PQ)])
        self.size = abs(y)
        self.row, self.column = np.repeat(np.arange(n), np.diff(y.indptr)), y.indices
        self.diagonal = np.flatnonzero(self.row == self.column)
        self._lay_out(_elimination_order(self.row, self.column, n))

    def _lay_out(self, order: IntArray) -> None:
        """Fix the Jacobian's pattern, with each node's two unknowns together and in `order`."""
        n = len(order)
        unknowns = np.column_stack([order, order + n]).ravel()
        self.unknowns = unknowns[self.free.ravel()[unknowns]]
        place = np.full(2 * n, -1, dtype=np.int32)
        place[self.unknowns] = np.arange(len(self.unknowns))
        i, j = self.row, self.column
        rows, columns = place[np.r_[i, i, i + n, i + n]], place[np.r_[j, j + n, j, j + n]]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        shape = (len(self.unknowns),) * 2
        self.pattern = sp.csc_array((kept, (rows[kept], columns[kept])), shape=shape)

    def island_total(self, values: RealArray) -> RealArray:
        """At each node, the sum over its island."""
        totals: Array = np.bincount(self.network.islands, values)
        return totals[self.network.islands]

    def mismatch(self, v: ComplexArray) -> RealArray:
        excess = v * np.conj(self.network.ybus @ v) - self.network.injection
        if self.share.any():
            excess -= self.share * self.island_total(excess.real)
        return np.where(self.free, [excess.real, excess.imag], 0)

    def hold(self, v: ComplexArray, mismatch: RealArray) -> bool:
        rounding = 4 * np.finfo(float).eps * np.abs(v) * (self.size @ np.abs(v))
        return bool((np.abs(mismatch) <= TOLERANCE + rounding).all())

    def step(self, v: ComplexArray, mismatch: RealArray) -> RealArray:
        """With c_ij = v_i conj(y_ij v_j): ds = j(Diag(s) - c) dangle + (Diag(s) + c) dlog|v|."""
        y = self.network.ybus
        c, s = v[self.row] * np.conj(y.data * v[self.column]), np.zeros(y.nnz, dtype=complex)
        s[self.diagonal] = v * np.conj(y @ v)
        values = np.concatenate([(c - s).imag, (s + c).real, (s - c).real, (s + c).imag])
        pattern = self.pattern
        jacobian = sp.csc_array(
            (values[pattern.data], pattern.indices, pattern.indptr), pattern.shape
        )
        # A second column changes the rounding of the first, and with it the readings of a seed.
        shares = [np.pad(self.share, (0, len(v)))] if self.share.any() else []
        right = np.column_stack([-mismatch.ravel(), *shares])
        solved = np.zeros(right.shape)
        solved[self.unknowns] = _solve(jacobian, right[self.unknowns], "NATURAL")
        if not shares:
            return solved.reshape(2, -1)
        step, per_loss = solved.T.reshape(2, 2, -1)
        # The shares of the losses add one term of rank 1 to each island's Jacobian.
        slope = [np.bincount(self.column, part) for part in values.reshape(4, -1)[:2]]
        loss, feedback = (self.island_total((slope * x).sum(axis=0)) for x in (step, per_loss))
        return step + per_loss * loss / (1 - feedback)


def _generation(network: Network) -> RealArray:
    given = network.generation
    return network.injection.real.clip(0) if given is None else given


def _shares(network: Network, slack: BoolArray) -> RealArray:
    """Each node's part in its island's generation; equal parts where none is scheduled."""
    generation, islands = _generation(network), network.islands
    scheduled = np.bincount(islands, generation)[islands] > 0
    weight = np.where(scheduled, generation, slack | (network.node_type != PQ))
    return weight / np.bincount(islands, weight)[islands]


def _newton(equations: _Equations, v: ComplexArray) -> _Attempt:
    """The solution, or else the iterate that came closest."""
    best = _Attempt(v, np.full(len(v), np.inf), False)
    for _ in range(_MAX_ITERATIONS):
        mismatch = equations.mismatch(v)
        if not np.isfinite(mismatch).all():
            break
        attempt = _Attempt(v, np.hypot(*mismatch), equations.hold(v, mismatch))
        if attempt.solved:
            return attempt
        best = min(best, attempt, key=lambda attempt: attempt.mismatch.max())
        step = equations.step(v, mismatch)
        across = step[0, equations.row] - step[0, equations.column]
        step /= max(1, np.abs(across).max() / _MAX_TURN, np.abs(step[1]).max() / _MAX_STRETCH)
        v = v * (1 + step[1]) * np.exp(1j * step[0])
    return best


def _starts(equations: _Equations) -> Iterator[ComplexArray]:
    network, stored = equations.network, equations.network.stored_voltage
    yield stored
    yield _linear_start(equations)
    angle = np.where(equations.slack, stored, stored[network.reference_nodes][network.islands])
    yield np.where(equations.free[1], 1, np.abs(stored)) * np.exp(1j * np.angle(angle))


def _linear_start(equations: _Equations) -> ComplexArray:
    """Angles from a DC power flow, and magnitudes spread from the set points through the taps."""
    network, stored = equations.network, equations.network.stored_voltage
    f, t, series, tap = _branches(network)
    weight = np.abs(series) * np.where(series.imag > np.abs(series.real), -1, 1)
    nodes = sp.eye_array(network.n_nodes, format="csr")
    incidence = nodes[f] - nodes[t]
    laplacian = (incidence.T @ sp.diags_array(weight) @ incidence).tocsr()

    def spread(free: BoolArray, given: RealArray, source: RealArray) -> RealArray:
        x = np.where(free, 0, given)
        x[free] = _solve(laplacian[free][:, free].tocsc(), (source - laplacian @ x)[free])
        return x

    # Generation that covers losses is drawn with the loads: sent to the slack, it bends the angles.
    power, islands = network.injection.real - network.shunt.real, network.islands
    power -= equations.share * equations.island_total(power)
    load = np.maximum(-power, 0)
    share = np.maximum(np.bincount(islands, power), 0) / np.bincount(islands, load)
    power -= load * np.nan_to_num(share, posinf=0)[islands]
    drive = incidence.T @ (weight * np.log(tap))
    angle = spread(equations.free[0], np.angle(stored), power + drive.imag)
    return np.exp(spread(equations.free[1], np.log(np.abs(stored)), drive.real) + 1j * angle)


def _branches(network: Network) -> tuple[IntArray, IntArray, ComplexArray, ComplexArray]:
    """Ends, series admittance and complex tap of the branches in service, nearly."""
    live = network.in_service & (network.y_ft != 0)
    ratio = np.sqrt(np.abs(network.y_tt[live] / network.y_ff[live]))
    tap = np.where((ratio > 0) & (ratio < np.inf), ratio, 1)
    tap = tap * np.exp(1j * network.phase_shift[live])
    return network.from_node[live], network.to_node[live], network.series_admittance[live], tap


def _is_operable(network: Network, v: ComplexArray) -> bool:
    """No collapsed voltage, and less than a quarter turn across every series impedance."""
    f, t, _, tap = _branches(network)
    return bool(np.abs(v).min() >= _COLLAPSED and ((v[f] / tap / v[t]).real > 0).all())


def _factor(matrix: sp.csc_array, ordering: str) -> Any:
    """SuperLU, tuned for a symmetric pattern with next to no dense blocks."""
    from scipy.sparse.linalg import splu

    settings = {"diag_pivot_thresh": 1e-3, "relax": 1, "panel_size": 1}
    return splu(matrix, ordering, options={"SymmetricMode": True}, **settings)


def _solve(matrix: sp.csc_array, right: RealArray, ordering: str = "MMD_AT_PLUS_A") -> RealArray:
    """NaN if the matrix is singular."""
    with suppress(RuntimeError):
        if len(right) and np.isfinite(matrix.data).all():
            return _factor(matrix, ordering).solve(right)
    return np.full(right.shape, np.nan)


def _elimination_order(row: IntArray, column: IntArray, n: int) -> IntArray:
    """A minimum-degree order of the nodes, which then serves every Jacobian."""
    dominant = sp.csc_array((np.where(row == column, n, -1.0), (row, column)), shape=(n, n))
    return np.argsort(_factor(dominant, "MMD_AT_PLUS_A").perm_c)


def _warn_of_unsupplied_islands(network: Network) -> None:
    nodes = network.reference_nodes
    loaded = np.bincount(network.islands, np.abs(network.injection)) > 0
    orphans = nodes[loaded & (network.node_type[nodes] == PQ)]
    if len(orphans):
        buses = network.buses_at(np.isin(np.arange(network.n_nodes), orphans))
        listed = ", ".join(map(str, buses[:10])) + (", ..." if len(buses) > 10 else "")
        note = (
            f"{network.name}: no generator holds the voltage in the island of bus {listed}. "
            "The power flow lets that bus supply its island"
        )
        warnings.warn(note, CertsyncWarning, stacklevel=3)


def _failure(
    network: Network, closest: _Attempt, scaled: bool, level: float, v: ComplexArray
) -> SolverError:
    """Name a cause only after trying its remedy. `v` is the solution at the loading `level`."""
    worst = closest.mismatch.max()
    message = (
        f"the power flow of {network.name} found no solution from any start: at best, "
        f"{worst * network.base_mva:.3g} MVA stays unbalanced at "
        f"{_place(network, closest.mismatch.argmax())}. "
    )
    if not scaled and _best_attempt(network, scale_generation=True).solved:
        return SolverError(
            f"{message}{_imbalance(network)} There is a solution if the generation is scaled to "
            "the load: use --scale-generation (scale_generation=True in power_flow)"
        )
    if not level:
        return SolverError(
            f"{message}The load may be far more than the grid can carry, or powers and "
            "impedances may be in the wrong units"
        )
    f, t, _, tap = _branches(network)
    k = np.abs(np.log(v[f] / tap / v[t])).argmax()
    return SolverError(
        f"{message}{'Even with the generation scaled to the load, the' if scaled else 'The'} grid "
        f"carries only about {level:.0%} of these powers. It is then most strained between "
        f"{_place(network, f[k])} and {_place(network, t[k])}"
    )


def _imbalance(network: Network) -> str:
    """The schedule of the island that is furthest from balance."""
    generation, surplus = (
        network.base_mva * np.bincount(network.islands, power)
        for power in (_generation(network), network.injection.real)
    )
    k = np.abs(surplus).argmax()
    return (
        f"The case schedules {generation[k]:,.6g} MW of generation for "
        f"{generation[k] - surplus[k]:,.6g} MW of load, and leaves the difference and the losses "
        f"to {_place(network, network.reference_nodes[k])}; its dispatch may be a placeholder."
    )


def _largest_loading(network: Network, scale_generation: bool) -> tuple[float, ComplexArray]:
    """The largest share of all scheduled powers that has a solution, by bisection from no load."""

    def at(level: float) -> Network:
        return replace(network, injection=level * network.injection)

    level, best = 0.0, _best_attempt(at(0), scale_generation)
    for step in 0.5 ** np.array([1, 2, 3, 4, 5, 6, 6]) if best.solved else ():
        attempt = _newton(_Equations(at(level + step), scale_generation), best.voltage)
        if attempt.solved:
            level, best = level + step, attempt
    return level, best.voltage


def _place(network: Network, node: int | np.integer[Any]) -> str:
    buses = network.bus_ids[network.bus_node == node]
    return f"bus {buses[0]}" if len(buses) else "a star point or an open line end"
