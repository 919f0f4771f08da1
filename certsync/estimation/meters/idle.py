"""Currents that read zero. Such a phasor has no angle, and its modulus alone says where it is."""

import numpy as np

from certsync._arrays import BoolArray, IntArray, RealArray
from certsync.grid.kinds import NUMBERS
from certsync.grid.measurements import P, Q

_I, _IA = NUMBERS["i"], NUMBERS["ia"]
_ZERO_SIGMAS = 3
_LARGEST_SIGMA = 0.1  # per unit; a meter that is poorer than this cannot tell a current from none
_SWITCHED_OFF = 1e3  # the reading beside a sigma this large is only there to fill its cell


def aimless_angles(kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray) -> BoolArray:
    """The meters of the angle of a current that reads exactly zero.

    A small current may be real and have a good angle, so any other reading keeps its angle.
    """
    angle = kind == _IA
    if not np.count_nonzero(angle):
        return angle
    return angle & np.isin(site, site[_all_that_read(value == 0, kind, site, sigma)])


def pinning(kind: IntArray, site: IntArray, value: RealArray, sigma: RealArray) -> BoolArray:
    """One ammeter at each site where zero, within its noise, is all that gives the phasor.

    It states two equations, as both parts of the current are zero.
    """
    pins = np.zeros(len(kind), dtype=bool)
    small = value <= np.where(sigma <= _LARGEST_SIGMA, _ZERO_SIGMAS * sigma, 0)
    if np.count_nonzero(zero := _all_that_read(small, kind, site, sigma)):
        known = np.union1d(site[kind == _IA], np.intersect1d(site[kind == P], site[kind == Q]))
        meters = np.flatnonzero(zero & ~np.isin(site, known))
        meters = meters[np.argsort(sigma[meters], kind="stable")]
        pins[meters[np.unique(site[meters], return_index=True)[1]]] = True
    return pins


def _all_that_read(zero: BoolArray, kind: IntArray, site: IntArray, sigma: RealArray) -> BoolArray:
    """The working ammeters of the sites where they are all among the meters that read `zero`."""
    ammeter = (kind == _I) & (sigma < _SWITCHED_OFF)
    zero = zero & ammeter
    if not np.count_nonzero(zero):
        return zero
    return zero & ~np.isin(site, site[ammeter & ~zero])
