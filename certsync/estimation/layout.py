"""What depends only on the network and on where its meters are. Kept between snapshots."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.grid.measurements import VM, Q
from certsync.grid.network import Network
from certsync.linalg.rows import Rows, lay_out

_LAYOUTS_PER_NETWORK = 3
_cache: "WeakKeyDictionary[Network, dict[bytes, Layout]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Layout:
    """The metered sites as rows of A, and each meter's *slot*.

    Slots number the metered quantities: P and Q of row k are 2k and 2k + 1, and the magnitude of
    node i is 2 * rows.count + i. The zero injections of auxiliary nodes follow the user's meters.

    A node of free magnitude with several metered sites is a *star*. The certificate has one more
    row for each, over the union of its sites' entries.
    """

    sites: IntArray
    rows: Rows
    admittance: ComplexArray  # on `rows`
    row_size: RealArray  # the sum of its moduli in each row
    slot: IntArray
    held: BoolArray  # per node: the magnitude is exact, or fixed by request
    stars: IntArray
    slack_rows: Rows  # `rows`, then the stars
    star_source: IntArray  # the entries of `rows` that lie in a star...
    star_target: IntArray  # ...and which of the stars' entries each adds to
    facts: dict[str, object] = field(default_factory=dict)  # other modules' findings about it


def find_layout(network: Network, kind: IntArray, site: IntArray, held: BoolArray) -> Layout:
    """The layout of these meters, analysed once while the network lives."""
    known = _cache.setdefault(network, {})
    key = kind.tobytes() + site.tobytes() + held.tobytes()
    layout = known.pop(key, None) or _analyse(network, kind, site, held)
    known[key] = layout
    for stale in list(known)[:-_LAYOUTS_PER_NETWORK]:
        known.pop(stale, None)
    return layout


def check_sites(network: Network, kind: IntArray, site: IntArray) -> None:
    limit = np.where(kind == VM, network.n_nodes, network.n_sites)
    if ((site < 0) | (site >= limit)).any() or (network.site_node[site] < 0).any():
        raise InputError(
            "a meter lies outside the network or on a branch out of service; "
            "were the measurements read for another network?"
        )


def _analyse(network: Network, kind: IntArray, site: IntArray, held: BoolArray) -> Layout:
    n, power = network.n_nodes, kind != VM
    sites, row = np.unique(site[power], return_inverse=True)
    slot = 2 * len(sites) + site
    slot[power] = 2 * row + (kind[power] == Q)

    a, node = network.site_admittance[sites], network.site_node[sites]
    pattern = sp.csr_array((np.ones(a.nnz), a.indices, a.indptr), shape=a.shape)
    is_star = (np.bincount(node, minlength=n) > 1) & ~held
    stars = np.flatnonzero(is_star)
    if len(stars):
        gather = sp.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), (n, len(node)))
        both = sp.vstack([pattern, gather[stars] @ pattern], format="csr")
        slack_rows = lay_out(both, np.concatenate([node, stars]))
        rows = lay_out(pattern, node, slack_rows.analysis)
    else:
        slack_rows = rows = lay_out(pattern, node)

    source = np.flatnonzero(is_star[node[rows.row]])
    keys = (slack_rows.hub_column[slack_rows.row] * n + slack_rows.rank)[a.nnz :]
    target = np.searchsorted(keys, node[rows.row[source]] * n + rows.rank[source])
    data, size = a.data[rows.source], abs(a).sum(axis=1)
    return Layout(sites, rows, data, size, slot, held, stars, slack_rows, source, target)
