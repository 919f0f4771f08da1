"""Distances between phase vectors, up to a global phase."""

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import Array, IntArray, RealArray
from certsync.errors import InputError


def angle_rmse(x: Array, reference: Array) -> float:
    """min over t and whole turns k of |theta - theta_ref - t - 2 pi k| / sqrt(n), in radians.

    Arguments are phasors if complex, and angles in radians if real. The minimum is exact: the best
    turns cut the circle in one of n gaps between the sorted differences, and every cut is tried.
    """
    check_arguments(angle_rmse, locals())
    difference = _difference(x, reference)
    n = len(difference)
    centre = np.angle(np.exp(1j * difference).sum())
    d = np.sort(np.angle(np.exp(1j * (difference - centre))))
    lifted = np.arange(n)  # cut i adds a turn to the i smallest
    prefix = np.cumsum(d) - d
    squares = 4 * np.pi * prefix + 4 * np.pi**2 * lifted
    cut = np.argmin(squares - (d.sum() + 2 * np.pi * lifted) ** 2 / n)
    d[:cut] += 2 * np.pi
    return float(d.std())


def grouped_rmse_degree(x: Array, reference: Array, group: IntArray) -> float:
    """`angle_rmse` in degrees, with a phase of its own for each group, such as an island."""
    members = np.split(np.argsort(group), np.flatnonzero(np.diff(np.sort(group))) + 1)
    squares = sum(len(rows) * angle_rmse(x[rows], reference[rows]) ** 2 for rows in members)
    return float(np.degrees(np.sqrt(squares / len(group))))


def phasor_distance(x: Array, reference: Array) -> float:
    """min over t of |x - reference exp(jt)|, for the unit phasors of the two arguments."""
    check_arguments(phasor_distance, locals())
    ratio = np.exp(1j * _difference(x, reference))
    return float(np.linalg.norm(ratio - np.exp(1j * np.angle(ratio.sum()))))


def _difference(x: Array, reference: Array) -> RealArray:
    a, b = (np.angle(v) if np.iscomplexobj(v) else np.asarray(v, float) for v in (x, reference))
    if a.shape != b.shape or a.ndim != 1 or not len(a):
        raise InputError(f"expected two vectors of one length, got shapes {a.shape} and {b.shape}")
    return a - b
