"""What the meters see of a small change of state: the model behind observability.

Shunts, line charging and taps are left out. If no current flows, a step zeta = rho + j theta in
the logarithm of each voltage sends the power conj(y (zeta_f - zeta_t)) into a branch of series
admittance y. The coefficients are residues modulo a prime, so their sizes cannot blur a rank.

A current has no derivative at zero, so its meters are taken at a light, generic load. Every row is
the leading term of the true one as that load vanishes, and so no rank is higher than the true rank.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from certsync._arrays import IntArray
from certsync.estimation.observability.places import Places
from certsync.grid import kinds
from certsync.grid.kinds import Family, Quantity
from certsync.grid.measurements import VM, P
from certsync.grid.network import Network
from certsync.linalg.arithmetic import PRIME
from certsync.linalg.rank import eliminate, null_vector, products, residues

# Admittances, or r/x ratios, that agree to this many bits are equal, whatever rounding did to them.
_BITS = 20

Model = Callable[[Places], sp.csr_array]


def sensitivity(places: Places, *, decoupled: bool = False) -> sp.csr_array:
    """A row per meter, with columns i for rho and n + i for theta at node i.

    A second row follows for each meter that pins a current; see `Places.meter_of_row`.
    `decoupled` makes every branch a pure reactance: P then sees only angles, and Q magnitudes.
    """
    places = places.pins_as_powers
    power = _unloaded_powers(places.network, decoupled=decoupled)
    rows = _plain_rows(places, power)
    if not places.reads_current.any():
        return rows
    flow = _apply(power, _generic_load(places, power)).reshape(2, -1)
    return _with_currents(places, rows, power, flow, _frame_nodes(places, flow), scale=False)


def loaded_sensitivity(places: Places) -> sp.csr_array:
    """The same rows at a random state, where reactive power sees angles without resistance too.

    With a = conj(y) v_f conj(v_t) and d = conj(y) |v_f|^2, the power into the from end changes by
    (2d - a) rho_f - a rho_t - j a (theta_f - theta_t). Complex residues are held as pairs.
    """
    network, places = places.network, places.pins_as_powers
    live, n = np.flatnonzero(network.in_service), network.n_nodes
    g, b = (np.tile(part[live], 2) for part in _residues(network, decoupled=False))
    near = np.append(network.from_node[live], network.to_node[live])
    far = np.roll(near, len(live))
    v: IntArray = np.random.default_rng(3).integers(1, PRIME, (2, n))
    if places.reads_current.any():
        v = _generic_load(places, _unloaded_powers(network, decoupled=False)).reshape(2, n)
    a, d = (_times((g, -b), _times(v[:, near], (v[0, end], -v[1, end]))) for end in (far, near))
    rows = np.tile(np.append(n + live, n + network.n_branches + live), 4)
    columns = np.concatenate([near, far, n + near, n + far])
    blocks = []
    for part, turned in ((0, a[1]), (1, -a[0])):
        data = np.concatenate([2 * d[part] - a[part], -a[part], turned, -turned])
        # Each end's power also counts towards the injection at its node.
        where = np.append(rows, np.tile(near, 4)), np.tile(columns, 2)
        blocks.append(sp.csr_array((np.tile(data, 2), where), shape=(network.n_sites, 2 * n)))
    power = _reduced(sp.vstack(blocks, format="csr"))
    plain = _plain_rows(places, power)
    if not places.reads_current.any():
        return plain
    # Powers are quadratic, so a common rise in magnitude changes each by twice itself.
    flow = _apply(power, np.repeat([(PRIME + 1) // 2, 0], n)).reshape(2, -1)
    return _with_currents(places, plain, power, flow, network.site_node[places.site], scale=True)


def unseen_step(places: Places) -> IntArray:
    """Rows rho and theta of a random step that no meter sees.

    P and Q on a branch make its ends move as one, and a voltage meter stills their magnitude.
    Using that first leaves few unknowns to eliminate in a well-metered grid.
    """
    n, piece = places.network.n_nodes, places.pieces(places.paired)
    count = piece.max() + 1
    free = np.append(np.bincount(piece, places.read[VM, :n]) == 0, np.ones(count, dtype=bool))
    spread = sp.eye_array(2 * count, dtype=np.int64, format="csr")[np.append(piece, count + piece)]
    spread = spread[:, free]
    factor = eliminate(_reduced(sensitivity(places) @ spread))
    return (spread @ null_vector(factor)).reshape(2, n)


def plainly_observable(places: Places) -> bool:
    """A sufficient test that needs no elimination, and that the usual layouts pass.

    Each island needs a voltage meter, and powers at all its nodes but one or that join them all.
    Powers are P and Q, or P alone if every magnitude is read and every branch has reactance.
    """
    network, known = places.network, places.paired
    n, island, y = network.n_nodes, network.islands, network.series_admittance[network.in_service]
    if not (np.bincount(island, places.read[VM, :n]).all() and y.all()):
        return False
    if places.every_magnitude_is_read and (np.abs(y.imag) > 2.0**-_BITS * np.abs(y)).all():
        known = places.read[P]
    injections = (np.bincount(island, ~known[:n]) <= 1).all()
    return bool(injections or places.pieces(known).max() == island.max())


def _unloaded_powers(network: Network, *, decoupled: bool) -> sp.csr_array:
    """The rows of P at every site, then those of Q."""
    g, b = (_site_rows(network, part) for part in _residues(network, decoupled=decoupled))
    return _reduced(sp.block_array([[g, -b], [-b, -g]], format="csr"))


def _residues(network: Network, *, decoupled: bool) -> list[IntArray]:
    """The conductance and the susceptance of each branch."""
    y = network.series_admittance
    size = np.abs(y)
    direction = np.full(len(y), -1j) if decoupled else y / np.where(size > 0, size, 1)
    parts = direction.real, direction.imag
    return [residues(np.rint(part * 2**_BITS).astype(np.int64), size, _BITS) for part in parts]


def _times(a: Any, b: Any) -> IntArray:
    a, b = np.mod(a, PRIME), np.mod(b, PRIME)
    real = products(a[0], b[0]) - products(a[1], b[1])
    return np.array([real, products(a[0], b[1]) + products(a[1], b[0])])


def _plain_rows(places: Places, power: sp.csr_array) -> sp.csr_array:
    """The rows of the meters of voltages and of powers. Those of currents are left empty."""
    n, m, site = places.network.n_nodes, places.network.n_sites, places.site
    of_voltage = kinds.each(places.kind, lambda k: k.quantity == Quantity.VOLTAGE)
    second = kinds.each(places.kind, lambda k: k.imaginary or k.family == Family.ARGUMENT)
    table = sp.vstack([sp.eye_array(2 * n, dtype=np.int64), power], format="csr")
    first_row = np.where(of_voltage, np.where(second, n, 0), np.where(second, 2 * n + m, 2 * n))
    rows = table[first_row + site]
    current = places.reads_current
    return _scaled(rows, np.where(current, 0, 1)) if current.any() else rows


def _with_currents(
    places: Places,
    rows: sp.csr_array,
    power: sp.csr_array,
    flow: IntArray,
    node: IntArray,
    *,
    scale: bool,
) -> sp.csr_array:
    """Fill in the currents' rows, where the sites carry the powers `flow`.

    With s = p + j q, conj(s) ds / |s|^2 is the change in log s. A current's modulus sees its real
    part less rho, if `scale` counts; its argument sees theta less its imaginary part. Both are
    taken at `node`. Where nothing flows, an angle can only be that of a charging current.
    """
    n, m, site = places.network.n_nodes, places.network.n_sites, places.site
    current, angle = places.reads_current, places.reads_angle
    p, q = np.where(current, flow[:, site], 0)
    square = (products(p, p) + products(q, q)) % PRIME
    own = np.where(angle, np.where(current & (square == 0), 1, square), -square if scale else 0)
    steps = sp.eye_array(2 * n, dtype=np.int64, format="csr")
    parts = (
        (power[site], np.where(angle, q, p)),
        (power[m + site], np.where(angle, -p, q)),
        (steps[np.where(angle, n + node, node)], np.where(node >= 0, own, 0)),
    )
    return _reduced(sum((_scaled(*part) for part in parts), rows))


def _generic_load(places: Places, power: sp.csr_array) -> IntArray:
    """A random step from no load that sends no power where P and Q are exact zeros."""
    idle = np.flatnonzero(places.select(places.exact_zero).paired)
    return null_vector(eliminate(power[np.append(idle, places.network.n_sites + idle)]))


def _frame_nodes(places: Places, flow: IntArray) -> IntArray:
    """Per meter, the node whose angle tells it how the whole grid is turned.

    Beside P and Q, a current's angle gives that of its node. Any other sees the differences of
    angle so much better that to it the whole island turns as one. It then gives way to the
    first sort, so it matters (is not -1) only if the island has fewer than two of those.
    """
    network, n = places.network, places.network.n_nodes
    node, ends = network.site_node[places.site], places.paired[n:].reshape(2, -1).any(axis=0)
    known = np.concatenate([places.paired[:n], ends, ends]) | ~flow.any(axis=0)
    direct = places.reads_angle & (known[places.site] | ~places.reads_current)
    anchor = network.reference_nodes.copy()
    island = network.islands[node[direct]]
    anchor[island] = np.where(np.bincount(island)[island] > 1, -1, node[direct])
    return np.where(direct, node, anchor[network.islands[node]])


def _apply(rows: sp.csr_array, x: IntArray) -> IntArray:
    terms = products(rows.data, x[rows.indices]), rows.indices, rows.indptr
    return sp.csr_array(terms, shape=rows.shape).sum(axis=1) % PRIME


def _scaled(rows: sp.csr_array, factor: IntArray) -> sp.csr_array:
    rows.data = products(rows.data, np.repeat(factor % PRIME, np.diff(rows.indptr)))
    return _reduced(rows)


def _reduced(rows: sp.csr_array) -> sp.csr_array:
    rows.data %= PRIME
    rows.eliminate_zeros()
    return rows


def _site_rows(network: Network, weight: IntArray) -> sp.csr_array:
    """[Laplacian; from ends; to ends] of the graph with these branch weights."""
    live = np.flatnonzero(network.in_service)
    where = np.tile(live, 2), np.concatenate([network.from_node[live], network.to_node[live]])
    sign, shape = np.repeat([1, -1], len(live)), (network.n_branches, network.n_nodes)
    incidence = sp.csr_array((sign, where), shape=shape)
    flow = sp.csr_array((sign * weight[where[0]], where), shape=shape)
    return sp.vstack([incidence.T @ flow, flow, -flow], format="csr")
