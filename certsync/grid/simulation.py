"""Seeded simulation of meter readings."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.errors import InputError
from certsync.grid.measurements import VM, Measurements, P, Q
from certsync.grid.network import Network

# The sigma, in per unit, that noiseless powers are given: 0 would make them constraints.
NOISELESS_SIGMA = 0.01

_GROUPS = ("bus", "from", "to")
_LAYOUTS = {"bus": ("bus",), "flow": ("from", "to"), "all": _GROUPS}


def simulate(
    network: Network,
    truth: ComplexArray,
    meters: Any = "bus",
    sigma_power: float = 0.02,
    sigma_vm: float = 0.0,
    seed: int | np.random.Generator = 0,
    weights: Any = None,
) -> Measurements:
    """A voltage meter at every bus, then P and then Q at the chosen sites, with Gaussian noise.

    `truth` has one complex voltage per bus, as from `power_flow`. The sigmas are in per unit, and
    P and Q get independent noise. With `sigma_vm` 0 the magnitudes are exact; with `sigma_power` 0
    the powers have no noise but are weighted as if their sigma were 0.01.

    `meters` is "bus", "flow" (both ends of every branch), "all", or a mask of True and False:

    - one entry per bus, in the file's order, then per from end, then per to end;
    - one entry per bus alone;
    - a dict with any of the keys "bus", "from" and "to", each with a mask or with one value;
    - one entry per site of the network, which differs from the first form only where nodes are
      not buses, and goes before it if both have the same length.

    Buses and branches out of service keep their entries and get no meter.

    `weights` has one of those forms or is one number. It replaces 1 / sigma_power^2 at the sites
    that it covers and leaves the noise as it is. A weight of 0 removes the site's meters.
    """
    if not isinstance(network, Network):
        raise InputError(f"expected a Network from load_network, got {type(network).__name__}")
    for name, value in (("sigma_power", sigma_power), ("sigma_vm", sigma_vm)):
        if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}") from None
    v, mask = _true_voltage(network, truth), _mask(network, meters)
    sigma = np.full(network.n_sites, float(sigma_power) or NOISELESS_SIGMA)
    if weights is not None:
        weight = _per_site(network, weights, "weights")
        mask &= weight != 0
        sigma[weight > 0] = weight[weight > 0] ** -0.5
    nodes, sites = np.flatnonzero(~network.auxiliary), np.flatnonzero(mask)
    vm = np.abs(v[nodes]) + sigma_vm * rng.standard_normal(len(nodes))
    if (vm <= 0).any():
        raise InputError(f"sigma_vm {sigma_vm:g} is so large that a voltage meter reads below zero")
    noise = sigma_power * rng.standard_normal((2, len(sites)))
    s = network.site_power(v)[sites]
    return Measurements(
        np.repeat([VM, P, Q], [len(nodes), len(sites), len(sites)]),
        np.concatenate([nodes, sites, sites]),
        np.concatenate([vm, s.real + noise[0], s.imag + noise[1]]),
        np.concatenate([np.full(len(nodes), sigma_vm), sigma[sites], sigma[sites]]),
    )


def _true_voltage(network: Network, truth: Any) -> ComplexArray:
    try:
        voltage = np.asarray(truth, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError("truth must be an array of complex voltages, one per bus") from None
    v = network.to_nodes(voltage)
    if buses := network.buses_at(v == 0):
        raise InputError(f"the true voltage of bus {buses[0]} is 0, although it is in service")
    return v


def _mask(network: Network, meters: Any) -> BoolArray:
    if isinstance(meters, str):
        if meters not in _LAYOUTS:
            raise InputError(f"meters must be bus, flow, all or a mask, not {meters!r}")
        meters = dict.fromkeys(_LAYOUTS[meters], True)
    chosen = np.nan_to_num(_per_site(network, meters, "meters"))
    if ((chosen != 0) & (chosen != 1)).any():
        raise InputError("a mask of meters holds True and False, not bus numbers or positions")
    mask = (chosen == 1) & (network.site_node >= 0)
    mask[: network.n_nodes] &= ~network.auxiliary
    return mask


def _per_site(network: Network, given: Any, name: str) -> RealArray:
    """A mask or weights in any form, with NaN at the sites that it does not cover."""
    n, m = network.n_buses, network.n_branches
    if not isinstance(given, Mapping):
        values = _numbers(given, name)
        if values.shape in ((), (network.n_sites,)):
            return np.broadcast_to(values, network.n_sites)
        if values.shape not in ((n,), (n + 2 * m,)):
            raise InputError(
                f"{name} must have {n} entries (buses) or {n + 2 * m} (buses, from ends, to ends), "
                f"not the shape {values.shape}. For branches alone, use the keys 'from' and 'to' "
                "of a dict"
            )
        parts = np.split(values, [n, n + m]) if len(values) > n else [values]
        given = dict(zip(_GROUPS, parts, strict=False))
    groups = {"bus": np.full(n, np.nan), "from": np.full(m, np.nan), "to": np.full(m, np.nan)}
    for key, part in given.items():
        if key not in groups:
            raise InputError(f"the keys of {name} must be 'bus', 'from' or 'to', not {key!r}")
        values, count = _numbers(part, name), len(groups[key])
        if values.shape not in ((), (count,)):
            raise InputError(f"{name}[{key!r}] must have {count} entries, not {values.shape}")
        groups[key][:] = values
    at_nodes, live = np.full(network.n_nodes, np.nan), network.bus_node >= 0
    np.fmax.at(at_nodes, network.bus_node[live], groups["bus"][live])  # fused buses share a node
    return np.concatenate([at_nodes, groups["from"], groups["to"]])


def _numbers(given: Any, name: str) -> RealArray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be an array of finite numbers that are not negative")
    return values.astype(float)
