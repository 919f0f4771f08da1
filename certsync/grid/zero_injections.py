"""Exact zero injections at the buses that have no load and no source."""

import warnings
from dataclasses import replace

import numpy as np

from certsync._arrays import IntArray
from certsync.errors import CertsyncWarning
from certsync.grid.kinds import KINDS, Family, Quantity
from certsync.grid.measurements import Measurements, Origin, P, Q, meters_on
from certsync.grid.network import Network

_ZERO_SIGMAS = 4  # a reading counts as zero within this many sigmas
_SEES_INJECTION = np.array(
    [kind.quantity != Quantity.VOLTAGE and kind.family != Family.ARGUMENT for kind in KINDS]
)


def with_zero_injections(network: Network, measurements: Measurements) -> Measurements:
    """The meters, followed by an exact zero for each unmetered P and Q of a bus that has no device.

    Nothing is added at a bus where a meter shows an injection: the case then lacks a device that
    the grid has. In `origin`, the place of an added meter is None.
    """
    measurements = meters_on(network, measurements)
    if not network.zero_injection.any():
        note = f"{network.name} has no bus that is known to have no load and no source"
        warnings.warn(note, CertsyncWarning, stacklevel=2)
    kind, site = measurements.kind, measurements.site
    nodes = np.flatnonzero(network.zero_injection)
    far_from_zero = np.abs(measurements.value) > _ZERO_SIGMAS * measurements.sigma
    nodes = np.setdiff1d(nodes, site[_SEES_INJECTION[kind] & far_from_zero])
    lack_p, lack_q = (np.setdiff1d(nodes, site[kind == part]) for part in (P, Q))
    added = np.concatenate([lack_p, lack_q])
    if not len(added):
        return measurements
    return replace(
        measurements,
        kind=np.concatenate([kind, np.repeat([P, Q], [len(lack_p), len(lack_q)])]),
        site=np.concatenate([site, added]),
        value=np.pad(measurements.value, (0, len(added))),
        sigma=np.pad(measurements.sigma, (0, len(added))),
        origin=measurements.origin and _extended(measurements.origin, network, added),
    )


def _extended(origin: Origin, network: Network, nodes: IntArray) -> Origin:
    """Each added meter names the first bus of its node, and stands in no row."""
    known, first = np.unique(network.bus_node, return_index=True)
    return replace(
        origin,
        place=np.concatenate([origin.place.astype(object), np.full(len(nodes), None)]),
        bus=np.concatenate([origin.bus, first[np.searchsorted(known, nodes)]]),
    )
