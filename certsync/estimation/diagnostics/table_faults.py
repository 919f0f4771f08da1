"""Faults of a meter table: a sign, a unit, or one meter that claims to be all but exact."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certsync._arrays import BoolArray, RealArray
from certsync.estimation.diagnostics.trials import (
    MARGIN,
    ROUGHNESS,
    Cause,
    Explanation,
    Trial,
    local_fit,
)
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.measurements import Measurements
from certsync.grid.places import describe_meter

_ABSURD = 100  # a sigma this many times below the usual one of its kind
_SOFTENED = 30  # such a sigma is raised to the usual one over this
_BEST_ACCURACY = 1e-4  # the usual sigma is taken to be at least this share of the usual reading
_MOST_SIGNS = 4
_ZERO_SIGMAS = 3  # a current that reads less than this many sigmas has no angle to speak of
_USUAL_DROP = 0.01  # a large power over its site's admittance, in a loaded grid


def soften(meters: Measurements) -> tuple[Measurements, BoolArray]:
    """The meters with each absurdly small sigma raised to a merely small one, and which those are.

    A wrong meter then keeps a residual by which it can be found, and a right one still holds.
    """
    usual = np.ones(len(meters))
    for kind in np.unique(meters.kind):
        own = meters.kind == kind
        # Zero injections may be most of the meters, so they do not count towards what is usual.
        loaded = own & (meters.value != 0)
        sigmas, values = meters.sigma[loaded & (meters.sigma > 0)], np.abs(meters.value[loaded])
        usual[own] = max(_median(sigmas), _BEST_ACCURACY * (_median(values) or 1.0))
    tiny = meters.sigma < usual / _ABSURD
    return replace(meters, sigma=np.where(tiny, usual / _SOFTENED, meters.sigma)), tiny


def idle_angles(meters: Measurements, tiny: BoolArray) -> BoolArray:
    """The angles of the currents that read zero. They are arbitrary, and would hide the rest."""
    current = kinds.each(meters.kind, lambda k: k.quantity == Quantity.CURRENT)
    angle = kinds.each(meters.kind, lambda k: k.wraps)
    zero = current & ~angle & (meters.value < _ZERO_SIGMAS * meters.sigma) & ~tiny
    return current & angle & np.isin(meters.site, meters.site[zero])


def _median(values: RealArray) -> float:
    return float(np.median(values)) if len(values) else 0.0


def tiny_sigmas(
    base: Trial, given: Measurements, tiny: BoolArray, least_gain: float
) -> Iterator[Explanation]:
    """The worst of the softened meters, if it is about as bad as any and promises this much."""
    if base.residuals is None or not tiny.any():
        return
    network, gain = base.network, base.residuals.gain[: len(tiny)]
    k = int(np.argmax(np.where(tiny, gain, -1)))
    if gain[k] < max(least_gain, base.outlier_cost, gain.max() / 2):
        return
    meter, site = describe_meter(network, given.kind[k], given.site[k]), given.site[k]
    if given.origin is not None and given.origin.place[k] is not None:
        meter += f" ({given.origin.word} {given.origin.place[k]} of the table)"
    claim = "has an absurdly small sigma, and" if given.sigma[k] else "is taken as exact, but"
    text = f"The meter of {meter} {claim} the others contradict it"
    # An exact meter or a zero injection is meant to be so sure. Any other is blamed in a tie.
    passive = site < network.n_nodes and network.zero_injection[site]
    reasoned = not given.sigma[k] or (passive and not given.value[k])
    trial = local_fit(network, base.meters, base.solution.voltage, [k])
    yield Explanation(Cause("sigma", text, meter=k), trial, MARGIN * (0.7 if reasoned else -1.5))


def wrong_signs(base: Trial, least_gain: float) -> Iterator[Explanation]:
    """The changes of sign that promise a better fit, in turn, until one has restored it."""
    meters, options = base.meters, []
    angle = kinds.each(meters.kind, lambda k: k.wraps)
    opposite = np.where(angle, kinds.wrap(meters.value + np.pi), -meters.value)
    for cause, chosen in _sign_conventions(base):
        value = np.where(chosen, opposite, meters.value)
        options.append((_promised(base, value), cause, value))
    bar = base.objective - max(least_gain, base.outlier_cost)
    for promised, cause, value in sorted(options, key=lambda option: option[0])[:_MOST_SIGNS]:
        if promised < bar:
            trial = local_fit(base.network, replace(meters, value=value))
            yield Explanation(cause, trial)
            if trial.objective <= trial.limit:
                bar = min(bar, 2 * promised + MARGIN)


def _promised(base: Trial, value: RealArray) -> float:
    """The objective with these readings, to first order; 0 if nothing can be told."""
    if base.residuals is None:
        return 0.0
    fit, now = base.residuals.fit, base.residuals.residual
    misfit = base.in_sigmas(kinds.residual(base.meters.kind, value, base.predicted))
    change = misfit - fit.residual
    if base.unabsorbed(change) / ROUGHNESS + 2 * (change @ now) > 0:
        return np.inf  # it surely rises, and the solve can be spared
    return float(np.sum(fit.covariance.residual(misfit) ** 2))


def _sign_conventions(base: Trial) -> Iterator[tuple[Cause, BoolArray]]:
    """Each group of meters that is often counted the other way round; the commonest come first."""
    network, meters = base.network, base.meters
    power = _is_power(meters) & (meters.value != 0)
    reactive = kinds.each(meters.kind, lambda k: k.imaginary)
    aimed = kinds.each(meters.kind, lambda k: k.wraps and k.on_branches)
    at_bus = meters.site < network.n_nodes
    at_to_end = meters.site >= network.n_nodes + network.n_branches
    read, meant = "generation-positive", "load-positive"
    if meters.origin is not None and meters.origin.load_positive:
        read, meant = meant, read
    bus = f"seem to have the wrong sign: they look {meant}, but this table is read as {read}"
    flow = "look sign-flipped: a flow is read as positive into the branch, at either end"
    to_end = "to-end flows"
    if (network.labels.side_names()[1] == "lv").any():
        to_end += " (and a transformer's mv and lv ones)"
    places = (
        ("injection sign", "bus injections", at_bus, bus),
        ("flow sign", to_end, at_to_end, flow),
        ("flow sign", "branch flows", ~at_bus, flow),
    )
    parts = (
        ("The {}", power),
        ("The {} and current angles", power | aimed),
        ("The reactive {}", power & reactive),
        ("The active {}", power & ~reactive),
    )
    seen = {np.zeros(len(meters), dtype=bool).tobytes()}
    for phrase, part in parts:
        for name, noun, place, fault in places:
            if (key := (part & place).tobytes()) not in seen:
                seen.add(key)
                text = f"{phrase.format(noun)} {fault}"
                yield Cause(name, text), part & place


def wrong_units(base: Trial, least_gain: float) -> Iterator[Explanation]:
    """The two changes of unit, of values and sigmas alike, that load the grid most plausibly."""
    network, meters = base.network, base.meters
    power = _is_power(meters)
    if _gain_of_scaling(base, power) < least_gain / ROUGHNESS:
        return
    size = abs(network.site_admittance).sum(axis=1)[meters.site] / 2
    loaded = power & (meters.value != 0) & (size > 0)
    if not loaded.any():
        return
    drop = np.quantile(np.abs(meters.value[loaded]) / size[loaded], 0.9)
    mva = network.base_mva
    faults = {
        1e-6: "W and var, but are read as MW and Mvar",
        1e-3: "kW and kvar, but are read as MW and Mvar",
        1e3: "MW and Mvar read as kW and kvar, or like GW and Gvar read as MW and Mvar",
        1 / mva: "MW and Mvar, but are read as per unit",
        mva: f"per unit of {mva:g} MVA, but are read as MW and Mvar",
    }
    factors = [factor for factor in faults if factor != 1 and 1e-5 < factor * drop < 1]
    for factor in sorted(factors, key=lambda f: abs(np.log(f * drop / _USUAL_DROP)))[:2]:
        scale = np.where(power, factor, 1)
        changed = replace(meters, value=scale * meters.value, sigma=scale * meters.sigma)
        text = f"The powers look like {faults[factor]}: they need a factor of {factor:g}"
        yield Explanation(Cause("unit", text, value=factor), local_fit(network, changed))


def _gain_of_scaling(base: Trial, power: BoolArray) -> float:
    """Roughly what a free factor on all the powers would take off the objective."""
    if base.residuals is None:
        return np.inf
    column = base.in_sigmas(np.where(power, base.predicted, 0))
    return float((column @ base.residuals.residual) ** 2 / (1 + base.unabsorbed(column)))


def _is_power(meters: Measurements) -> BoolArray:
    return kinds.each(meters.kind, lambda k: k.quantity == Quantity.POWER)
