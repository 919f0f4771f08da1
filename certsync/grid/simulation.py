"""Seeded simulation of meter readings."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.errors import InputError
from certsync.grid import kinds
from certsync.grid.measurements import VM, Measurements, P, Q, meters_on
from certsync.grid.meter_layouts import LAYOUTS, Draw, Sigmas, idle_sites
from certsync.grid.network import Network

SIGMA_POWER, SIGMA_VM = 0.02, 0.0  # per unit, for meters that have no sigmas of their own
# The sigma, in per unit, that noiseless powers are given: 0 would make them constraints.
NOISELESS_SIGMA = 0.01

_GROUPS = ("bus", "from", "to")
_MASKS = {"bus": ("bus",), "flow": ("from", "to"), "all": _GROUPS}


def simulate(
    network: Network,
    truth: ComplexArray,
    meters: Any = "bus",
    sigma_power: float | None = None,
    sigma_vm: float | None = None,
    seed: int | np.random.Generator = 0,
    weights: Any = None,
) -> Measurements:
    """Readings of the state `truth`, each with independent Gaussian noise.

    `truth` has one complex voltage per bus, as from `power_flow`. The sigmas are in per unit. With
    `sigma_vm` 0 the magnitudes are exact; with `sigma_power` 0 the powers have no noise but are
    weighted as if their sigma were 0.01.

    `meters` may name a random, observable layout like a real grid's: "scada", "few-vm", "flows",
    "feeder", "unpaired" or "pmu". Or it may be `Measurements`, whose meters are read anew. These
    keep their own sigmas unless others are given; exact zero injections, angles and currents keep
    theirs in any case.

    Otherwise there is a voltage meter at every bus (sigma 0 by default), then P and then Q (0.02)
    at "bus", "flow" (both ends of every branch), "all", or a mask of True and False:

    - one entry per bus, in the file's order, then per from end, then per to end;
    - one entry per bus alone;
    - a dict with any of the keys "bus", "from" and "to", each with a mask or with one value;
    - one entry per site of the network, which differs from the first form only where nodes are
      not buses, and goes before it if both have the same length.

    Buses and branches out of service keep their entries and get no meter.

    `weights` has one of those forms or is one number. It replaces 1 / sigma_power^2 at the sites
    that it covers and leaves the noise as it is. A weight of 0 removes the site's meters.
    """
    check_arguments(simulate, locals())
    for name, given in (("sigma_power", sigma_power), ("sigma_vm", sigma_vm)):
        if not (given is None or (isinstance(given, Real) and 0 <= float(given) < np.inf)):
            raise InputError(f"{name} must be a finite number that is not negative, not {given!r}")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}") from None
    v = _true_voltage(network, truth)
    placed = _placed(network, v, meters, rng)
    weight = np.full(len(placed), np.nan)
    if weights is not None:
        weight = np.where(
            _is_power(placed), _per_site(network, weights, "weights")[placed.site], weight
        )
        placed, weight = placed.select(weight != 0), weight[weight != 0]

    is_power, is_vm = _is_power(placed), placed.kind == VM
    zero = is_power & (placed.sigma == 0) & idle_sites(network, v)[placed.site]
    noise, sigma = placed.sigma.copy(), placed.sigma.copy()
    if sigma_vm is not None:
        noise[is_vm] = sigma[is_vm] = sigma_vm
    if sigma_power is not None:
        noise[is_power & ~zero] = sigma_power
        sigma[is_power & ~zero] = sigma_power or NOISELESS_SIGMA
    sigma[weight > 0] = weight[weight > 0] ** -0.5
    value = kinds.read(network, placed.kind, placed.site, v)
    value = np.where(zero, 0, value + noise * rng.standard_normal(len(placed)))
    value = np.where(kinds.each(placed.kind, lambda kind: kind.wraps), kinds.wrap(value), value)
    if (value[is_vm] <= 0).any():
        largest = noise[is_vm].max()
        raise InputError(f"sigma_vm {largest:g} is so large that a voltage meter reads below zero")
    return replace(placed, value=value, sigma=sigma, site_map=network.site_map)


def _is_power(meters: Measurements) -> BoolArray:
    return kinds.each(meters.kind, lambda kind: kind.quantity == kinds.Quantity.POWER)


def _placed(
    network: Network, v: ComplexArray, meters: Any, rng: np.random.Generator
) -> Measurements:
    """The meters with their own sigmas. Their values mean nothing yet."""
    if isinstance(meters, Measurements):
        meters = meters_on(network, meters)
        kinds.check_sites(network, meters.kind, meters.site)
        return meters
    if isinstance(meters, str) and meters in LAYOUTS:
        sigmas: Sigmas = LAYOUTS[meters](Draw(network, v, rng))
    else:
        powers = np.where(_mask(network, meters), SIGMA_POWER, np.nan)
        sigmas = {VM: np.where(network.auxiliary, np.nan, SIGMA_VM), P: powers, Q: powers}
    sites = [np.flatnonzero(~np.isnan(sigma)) for sigma in sigmas.values()]
    sigma = np.concatenate([s[site] for s, site in zip(sigmas.values(), sites, strict=True)])
    kind = np.repeat(list(sigmas), list(map(len, sites)))
    return Measurements(kind, np.concatenate(sites), np.ones(len(kind)), sigma)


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
        if meters not in _MASKS:
            names = ", ".join(LAYOUTS)
            raise InputError(f"meters must be {names}, bus, flow, all or a mask, not {meters!r}")
        meters = dict.fromkeys(_MASKS[meters], True)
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
