"""What angle meters of one phasor cost by disagreeing. Unlike other meters they are not merged."""

import numpy as np

from certsync._arrays import IntArray, RealArray
from certsync.grid.kinds import wrap


def angle_disagreement(phasor: IntArray, value: RealArray, sigma: RealArray) -> float:
    """The least sum of (residual / sigma)^2 over the phasors' angles, given each meter's `phasor`.

    Readings are unwrapped about their phasor's finest meter. If they spread over more than half a
    turn the result may be too high, which can only narrow a tolerance.
    """
    order = np.lexsort((sigma, phasor))
    _, first, group = np.unique(phasor[order], return_index=True, return_inverse=True)
    value, sigma = value[order], sigma[order]
    apart, weight = wrap(value - value[first][group]), np.where(sigma > 0, sigma, np.inf) ** -2.0
    total, pull = np.bincount(group, weight), np.bincount(group, weight * apart)
    mean = np.divide(pull, total, out=np.zeros(len(first)), where=sigma[first] > 0)
    return float(weight @ (apart - mean[group]) ** 2)
