"""Currents that read zero. Such a phasor has no angle, and its modulus alone says where it is."""

import numpy as np

from certsync._arrays import BoolArray, IntArray, RealArray
from certsync.grid.kinds import NUMBERS
from certsync.grid.measurements import P, Q

_I, _IA = NUMBERS["i"], NUMBERS["ia"]
_ZERO_SIGMAS = 3
_LARGEST_SIGMA = 0.1  # per unit; a meter that is poorer than this cannot tell a current from none


def aimless_angles(kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray) -> BoolArray:
    """The meters of the angle of a current that reads zero."""
    angle = kind == _IA
    if not np.count_nonzero(angle):
        return angle
    return angle & np.isin(site, site[_reading_zero(kind, site, value, sigma)])


def without_idle_noise(
    kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray
) -> RealArray:
    """The readings, with 0 for the modulus of each current that has an aimless angle.

    Its noise would put the phasor on a circle, on which no meter could place it.
    """
    idle = site[aimless_angles(kind, site, value, sigma)]
    return np.where((kind == _I) & np.isin(site, idle), 0.0, value)


def pinning(kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray) -> BoolArray:
    """One ammeter at each site where a reading of zero is all that gives the current's phasor.

    It states two equations, as both parts of the current are zero.
    """
    pins = np.zeros(len(kind), dtype=bool)
    if np.count_nonzero(zero := _reading_zero(kind, site, value, sigma)):
        known = np.union1d(site[kind == _IA], np.intersect1d(site[kind == P], site[kind == Q]))
        meters = np.flatnonzero(zero & ~np.isin(site, known))
        meters = meters[np.argsort(sigma[meters], kind="stable")]
        pins[meters[np.unique(site[meters], return_index=True)[1]]] = True
    return pins


def _reading_zero(kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray) -> BoolArray:
    """The ammeters of the sites where they all read zero, within their noise."""
    ammeter = kind == _I
    zero = ammeter & (value <= np.where(sigma <= _LARGEST_SIGMA, _ZERO_SIGMAS * sigma, 0))
    if not np.count_nonzero(zero):
        return zero
    return zero & ~np.isin(site, site[ammeter & ~zero])
