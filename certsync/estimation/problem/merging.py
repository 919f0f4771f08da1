"""From one snapshot's meters to a weight and a target for each quantity."""

import numpy as np

from certsync._arrays import BoolArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.estimation.problem.indexing import Indexing
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.measurements import Measurements, P, Q
from certsync.grid.network import Network
from certsync.grid.places import describe_meter
from certsync.linalg._jit import kernel
from certsync.linalg.form import EPS

Columns = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # kind, site, value, sigma


def merge(
    network: Network, indexing: Indexing, value: RealArray, sigma: RealArray
) -> tuple[RealArray, RealArray, RealArray, RealArray, BoolArray, float]:
    """The fields of a `WlsProblem` that follow its sigmas."""
    index, exact = indexing.quantity_index, indexing.exact
    meter_weight, weight, target = np.zeros(len(index)), np.zeros(len(exact)), np.zeros(len(exact))
    if indexing.has_phasors:
        wraps = (index >= indexing.of_arguments.start) & (np.abs(value) <= 1e30)
        value = np.where(wraps, kinds.wrap(value), value)
    if not _average(index, value, sigma, meter_weight, weight, target):
        raise InputError("in per unit, a sigma must be 0 or in [1e-30, 1e30], a value under 1e30")
    if len(repeated := indexing.remember("repeated", lambda: _repeated_exact(indexing))):
        _require_agreement(
            network, indexing.kind[repeated], indexing.site[repeated], value[repeated]
        )
    if len(indexing.current_sites):
        idle = indexing.of_currents.start + _idle_currents(network, indexing, exact & (target == 0))
        exact = exact.copy()
        exact[idle], target[idle] = True, 0
    weight[exact] = 0
    # A noisy meter of an exact quantity reads a constant, so the offset holds all of its share.
    miss = value - target[index]
    return value, meter_weight, weight, target, exact, float(meter_weight.dot(miss * miss))


@kernel
def _average(
    index: IntArray,
    value: RealArray,
    sigma: RealArray,
    meter_weight: RealArray,
    weight: RealArray,
    target: RealArray,
) -> bool:
    """A running mean, which keeps a lone reading exactly. False if a number is out of range."""
    for k in range(len(index)):
        if abs(value[k]) > 1e30 or sigma[k] > 1e30 or 0 < sigma[k] < 1e-30:
            return False
        if sigma[k] > 0:
            i, meter_weight[k] = index[k], 1 / (sigma[k] * sigma[k])
            before, weight[i] = weight[i], weight[i] + meter_weight[k]
            # Step from the heavier side, so that the lighter one adds only its own share of error.
            if meter_weight[k] > before:
                target[i] = value[k] + before / weight[i] * (target[i] - value[k])
            else:
                target[i] += meter_weight[k] / weight[i] * (value[k] - target[i])
    for k in range(len(index)):
        if sigma[k] == 0:
            target[index[k]] = value[k]
    return True


def _repeated_exact(indexing: Indexing) -> IntArray:
    """The exact meters that are not the only ones of their kind at their site."""
    stated = (~indexing.noisy).nonzero()[0]
    if len(stated) < 2:
        return stated[:0]
    keys = kinds.key(indexing.kind[stated], indexing.site[stated])
    _, same, count = np.unique(keys, return_inverse=True, return_counts=True)
    return stated[count[same] > 1]


def _require_agreement(network: Network, kind: IntArray, site: IntArray, value: RealArray) -> None:
    _, first, same = np.unique(kinds.key(kind, site), return_index=True, return_inverse=True)
    apart = np.abs(kinds.residual(kind, value, value[first][same])) > 8 * EPS * np.abs(value)
    if apart.any():
        meter = describe_meter(network, kind[apart][0], site[apart][0])
        raise InputError(f"two exact meters of {meter} disagree; give them a sigma")


def _idle_currents(network: Network, indexing: Indexing, zero: BoolArray) -> IntArray:
    """The metered currents that exact zero powers stop, as at an open end: they are constants."""
    n, idle = network.n_nodes, np.zeros(network.n_sites, dtype=bool)
    idle[indexing.power_sites] = zero[indexing.of_powers].reshape(-1, 2).all(axis=1)
    end = network.site_node[n:]
    leaf = idle[:n] & (np.bincount(end[end >= 0], minlength=n) == 1) & (network.shunt == 0)
    ends = (idle[n:] | (leaf[end] & (end >= 0))).reshape(2, -1)
    series = (network.y_ff == -network.y_tf) & (network.y_ft == -network.y_tt)
    idle[n:] = (ends | (ends[::-1] & series)).ravel()
    aimless = idle[indexing.site] & (indexing.quantity_index >= indexing.of_arguments.start)
    aimless &= kinds.each(indexing.kind, lambda k: k.quantity == Quantity.CURRENT)
    if aimless.any():
        meter = describe_meter(network, indexing.kind[aimless][0], indexing.site[aimless][0])
        raise InputError(f"the {meter} means nothing, as no current can flow there: leave it out")
    return np.flatnonzero(idle[indexing.current_sites])


def with_auxiliary_injections(network: Network, meters: Measurements) -> Columns:
    columns = meters.kind, meters.site, meters.value, meters.sigma
    if not np.count_nonzero(network.auxiliary):
        return columns
    balanced = (
        network.auxiliary if network.severed is None else network.auxiliary & ~network.severed
    )
    nodes = np.flatnonzero(balanced)
    zeros = np.zeros(2 * len(nodes))
    added: tuple[np.ndarray, ...]
    added = np.tile(np.array([P, Q], dtype=np.int8), len(nodes)), np.repeat(nodes, 2), zeros, zeros
    kind, site, value, sigma = (np.concatenate(pair) for pair in zip(columns, added, strict=True))
    return kind, site, value, sigma
