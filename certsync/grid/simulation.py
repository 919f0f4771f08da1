"""Seeded simulation of meter readings."""

from typing import Any

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.errors import InputError
from certsync.grid.measurements import VM, Measurements, P, Q
from certsync.grid.network import Network

# The sigma, in per unit, that noiseless powers are given: 0 would make them constraints.
NOISELESS_SIGMA = 0.01


def simulate(
    network: Network,
    truth: ComplexArray,
    meters: Any = "bus",
    sigma_power: float = 0.02,
    sigma_vm: float = 0.0,
    seed: int | np.random.Generator = 0,
    weights: RealArray | None = None,
) -> Measurements:
    """A voltage meter at every bus, then P and then Q at the chosen sites, with Gaussian noise.

    `meters` is "bus", "flow", "all", or a boolean mask over the sites. `weights`, one per site,
    replace 1 / sigma_power^2 and leave the noise as it is.
    """
    rng, v, n = np.random.default_rng(seed), network.to_nodes(truth), network.n_nodes
    at_bus = np.arange(network.n_sites) < n
    if isinstance(meters, str):
        if meters not in ("bus", "flow", "all"):
            raise InputError(f"meters must be bus, flow, all or a mask, not {meters!r}")
        meters = {"bus": at_bus, "flow": ~at_bus, "all": at_bus | ~at_bus}[meters]
    mask = np.array(meters, dtype=bool) & (network.site_node >= 0)
    mask[:n] &= ~network.auxiliary
    sigma = np.full(network.n_sites, sigma_power or NOISELESS_SIGMA)
    if weights is not None:
        mask &= np.asarray(weights) > 0
        sigma[mask] = np.asarray(weights)[mask] ** -0.5
    nodes, sites = np.flatnonzero(~network.auxiliary), np.flatnonzero(mask)
    vm = np.abs(v[nodes]) + sigma_vm * rng.standard_normal(len(nodes))
    noise = sigma_power * rng.standard_normal((2, len(sites)))
    s = network.site_power(v)[sites]
    return Measurements(
        np.repeat([VM, P, Q], [len(nodes), len(sites), len(sites)]),
        np.concatenate([nodes, sites, sites]),
        np.concatenate([vm, s.real + noise[0], s.imag + noise[1]]),
        np.concatenate([np.full(len(nodes), sigma_vm), sigma[sites], sigma[sites]]),
    )
