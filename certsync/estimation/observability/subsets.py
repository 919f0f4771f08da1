"""Random subsets of the meters that are observable by construction."""

import warnings
from bisect import bisect_left
from numbers import Real

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import BoolArray, IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.estimation.observability.determined import require_observable, undetermined_nodes
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import sensitivity
from certsync.estimation.problem.wls import pose
from certsync.grid.measurements import Measurements, P, Q, meters_on
from certsync.grid.network import Network
from certsync.linalg.rank import completing_rows, eliminate


def observable_subset(
    network: Network, measurements: Measurements, share: float, seed: int | np.random.Generator = 0
) -> Measurements:
    """The meters at a random `share` of the sites that have power meters, and all other meters.

    P and Q at a site stay or go together. The sites are shuffled, those that tell something new
    about the state move to the front, and the first ones are kept. So the subset is observable
    without a second draw, and for one seed it lies within that of any larger share.

    A share of 0 gives the sites at the front alone. So does any share too small to hold them, with
    a warning. Raises UnobservableError if all the meters together are not observable.
    """
    check_arguments(observable_subset, locals())
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"share must be a number from 0 to 1, not {share!r}")
    measurements = meters_on(network, measurements)
    require_observable(problem := pose(network, measurements))
    places, given = Places.of(problem), len(measurements)
    optional = np.isin(places.kind, (P, Q))
    optional[given:] = False  # the zeros that the model adds, as at a star point
    sites = np.random.default_rng(seed).permutation(np.unique(places.site[optional]))
    needed = np.isin(sites, _informative(places, optional, sites))
    sites = np.append(sites[needed], sites[~needed])

    def kept(count: int) -> BoolArray:
        return ~optional | np.isin(places.site, sites[:count])

    def observable(count: int) -> bool:
        return not undetermined_nodes(places.select(kept(count))).any()

    wanted = round(share * len(sites))
    count = max(wanted, int(needed.sum()))
    if not observable(count):  # the true model can ask for more, as where a line has no reactance
        count = bisect_left(range(len(sites)), True, lo=count, key=observable)
    if share and count > wanted:
        message = f"kept {count} of {len(sites)} sites, not {wanted}, so as to stay observable"
        warnings.warn(message, CertsyncWarning, stacklevel=2)
    return measurements.select(kept(count)[:given])


def _informative(places: Places, optional: BoolArray, sites: IntArray) -> IntArray:
    """The sites that raise the rank when added in turn, if P sees only angles and Q magnitudes.

    What they see of each other, through resistance, is too feeble to rely on.
    """
    turn = np.zeros(places.network.n_sites, dtype=np.int64)
    turn[sites] = np.arange(len(sites))
    meters = np.flatnonzero(optional)
    candidates = places.select(meters[np.argsort(turn[places.site[meters]], kind="stable")])
    rows = sensitivity(candidates, decoupled=True)
    fixed = sensitivity(places.select(~optional & ~places.reads_current), decoupled=True)
    return candidates.site[completing_rows(eliminate(fixed, rows), rows)]
