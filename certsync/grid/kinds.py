"""The kinds of meter: one record each, and the only place that tells them apart."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.grid.network import Network
from certsync.grid.site_map import foreign_meters

INTERNAL = 0.0  # as the factor of a unit: what `Measurements` holds, per unit or radians
NOISE_SIGMAS = 5  # how far noise may take the reading of a magnitude below zero


class Family(IntEnum):
    """What a meter takes of its complex quantity. Kinds of one family share their mathematics."""

    POWER = 0  # the real or the imaginary part
    MODULUS = 1
    ARGUMENT = 2


class Quantity(IntEnum):
    """The complex quantity at a site that a meter looks at."""

    VOLTAGE = 0
    CURRENT = 1
    POWER = 2


@dataclass(frozen=True)
class Plausible:
    """The readings that raise no doubt, and the likely cause of others."""

    limits: Callable[[Network, IntArray], tuple[Any, Any]]  # in per unit, at the given sites
    advice: str


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    quantity: Quantity
    family: Family
    imaginary: bool = False  # which part a power meter takes
    _: KW_ONLY
    label: str  # in a sentence
    synonyms: tuple[str, ...] = ()
    # One per unit in physical terms, from the base MVA and the site's base kV; 0 if unknown
    base: Callable[[float, RealArray], Any]
    units: Mapping[str, float]  # how many of each make one of `base`'s unit; the default first
    pandapower_sign: int = 1  # of a reading at a bus in pandapower's table
    positive: bool = False  # a reading must be above zero
    may_be_exact: bool = True  # a sigma of 0 is allowed
    plausible: Plausible | None = None
    optional: bool = False  # `skip_unsupported` leaves it out

    @property
    def unit(self) -> str:
        """The unit of a row that names none."""
        return next(iter(self.units))

    @property
    def on_branches(self) -> bool:
        """It may sit at a branch end; at a bus it then reads what that bus injects."""
        return self.quantity != Quantity.VOLTAGE

    @property
    def additive(self) -> bool:
        """The readings of parts add up to the reading of the whole."""
        return self.family == Family.POWER

    @property
    def wraps(self) -> bool:
        """Readings that differ by a full turn are the same."""
        return self.family == Family.ARGUMENT

    @property
    def fixes_phase(self) -> bool:
        """The reading changes when all the voltages of its island turn together."""
        return self.wraps and self.quantity != Quantity.POWER


def _base_ka(base_mva: float, base_kv: RealArray) -> RealArray:
    return base_mva / (np.sqrt(3) * np.where(base_kv > 0, base_kv, np.inf))


def _short_circuit_limits(network: Network, site: IntArray) -> tuple[float, RealArray]:
    """Up to the current of a drop of 1 per unit across the site's branches."""
    return -np.inf, abs(network.site_admittance[site]).sum(axis=1) / 2


# A kind's position here is its number in `Measurements.kind`.
KINDS = (
    Kind(
        "vm",
        Quantity.VOLTAGE,
        Family.MODULUS,
        label="voltage magnitude",
        synonyms=("v", "|v|"),
        base=lambda mva, kv: kv,
        units={"pu": INTERNAL, "kV": 1.0, "V": 1e3},
        positive=True,
        plausible=Plausible(
            lambda network, site: (0.6, 1.6),
            "readings in kV need the column 'unit', and are line to line",
        ),
    ),
    Kind(
        "p",
        Quantity.POWER,
        Family.POWER,
        label="P",
        base=lambda mva, kv: mva,
        units={"MW": 1.0, "kW": 1e3, "W": 1e6, "GW": 1e-3, "pu": INTERNAL},
        pandapower_sign=-1,
    ),
    Kind(
        "q",
        Quantity.POWER,
        Family.POWER,
        imaginary=True,
        label="Q",
        base=lambda mva, kv: mva,
        units={"Mvar": 1.0, "kvar": 1e3, "var": 1e6, "Gvar": 1e-3, "pu": INTERNAL},
        pandapower_sign=-1,
    ),
    Kind(
        "va",
        Quantity.VOLTAGE,
        Family.ARGUMENT,
        label="voltage angle",
        synonyms=("angle", "theta"),
        base=lambda mva, kv: 180 / np.pi,
        units={"deg": 1.0, "rad": INTERNAL},
        optional=True,
    ),
    Kind(
        "i",
        Quantity.CURRENT,
        Family.MODULUS,
        label="current magnitude",
        synonyms=("im", "current", "|i|"),
        base=_base_ka,
        units={"kA": 1.0, "A": 1e3, "pu": INTERNAL},
        may_be_exact=False,
        plausible=Plausible(_short_circuit_limits, "readings in A need the column 'unit'"),
        optional=True,
    ),
    Kind(
        "ia",
        Quantity.CURRENT,
        Family.ARGUMENT,
        label="current angle",
        base=lambda mva, kv: 180 / np.pi,
        units={"deg": 1.0, "rad": INTERNAL},
        may_be_exact=False,
        optional=True,
    ),
)
NUMBERS = {name: n for n, kind in enumerate(KINDS) for name in (kind.name, *kind.synonyms)}


def each(kind: IntArray, trait: Callable[[Kind], Any]) -> Array:
    """A trait of each meter's kind, as in `each(kind, lambda k: k.fixes_phase)`."""
    return np.array([trait(record) for record in KINDS])[kind]


def key(kind: IntArray, site: IntArray) -> IntArray:
    """One number per meter, equal for those that read the same thing."""
    return len(KINDS) * np.asarray(site, dtype=np.int64) + kind


def check_sites(network: Network, kind: IntArray, site: IntArray, live: bool = True) -> None:
    """Refuse a meter where its kind cannot sit or, with `live`, on a branch out of service."""
    limit = np.where(each(kind, lambda k: k.on_branches), network.n_sites, network.n_nodes)
    if ((site < 0) | (site >= limit)).any():
        cause = "one lies outside the network, or where its kind cannot be metered"
    elif live and (network.site_node[site] < 0).any():
        cause = "one lies on a branch out of service"
    else:
        return
    raise foreign_meters(cause)


def read(network: Network, kind: IntArray, site: IntArray, node_voltage: ComplexArray) -> RealArray:
    """What meters without error would read at these voltages, in per unit and radians."""
    current = (network.site_admittance @ node_voltage)[site]
    return reading(kind, node_voltage[network.site_node[site]], current)


def reading(kind: IntArray, voltage: ComplexArray, current: ComplexArray) -> RealArray:
    """What each meter takes of the voltage and the current at its own site."""
    seen = np.choose(
        each(kind, lambda k: k.quantity), [voltage, current, np.conj(current) * voltage]
    )
    part = np.where(each(kind, lambda k: k.imaginary), seen.imag, seen.real)
    return np.choose(each(kind, lambda k: k.family), [part, np.abs(seen), np.angle(seen)])


def residual(kind: IntArray, value: RealArray, predicted: RealArray) -> RealArray:
    """value - predicted; for angles the shorter way round, between -pi and pi."""
    difference = value - predicted
    return np.where(each(kind, lambda k: k.wraps), wrap(difference), difference)


def wrap(angle: RealArray, turn: float | RealArray = 2 * np.pi) -> RealArray:
    """The same angle within half a turn of zero. One that is there already keeps every digit."""
    rest = np.fmod(angle, turn)
    return rest - turn * np.round(rest / turn)


def metered_phase(network: Network, kind: IntArray, site: IntArray) -> BoolArray:
    """Per island, whether a meter fixes its phase, so that its voltages may not be turned."""
    nodes = network.site_node[site[each(kind, lambda k: k.fixes_phase)]]
    return np.bincount(network.islands[nodes], minlength=len(network.reference_nodes)) > 0


def site_kv(network: Network) -> RealArray:
    """The base voltage at every site, or 0 where it is unknown."""
    at_node = np.zeros(network.n_nodes + 1)  # the last is for dead elements
    known = np.flatnonzero((network.bus_node >= 0) & (network.base_kv > 0))[::-1]
    at_node[network.bus_node[known]] = network.base_kv[known]
    kv = at_node[network.site_node]
    # An open or a dead end has a bus, but is not at that bus's node.
    at_bus = np.append(network.base_kv, 0.0)[network.end_bus.ravel()]
    kv[network.n_nodes :] = np.where(at_bus > 0, at_bus, kv[network.n_nodes :])
    return kv


def unit_scale(kind: IntArray, factor: RealArray, base_mva: float, base_kv: RealArray) -> RealArray:
    """How many of each meter's unit, of this factor, make one per unit or radian; 0 if unknown."""
    scale = np.ones(len(kind))
    for number, record in enumerate(KINDS):
        chosen = (kind == number) & (factor != INTERNAL)
        scale[chosen] = factor[chosen] * record.base(base_mva, base_kv[chosen])
    return scale


def requirements(
    kind: IntArray, value: RealArray, sigma: RealArray
) -> Iterator[tuple[BoolArray, str, str]]:
    """Per rule: the readings that keep it, the field, and the fault, with {} for the label."""
    yield ~each(kind, lambda k: k.positive) | (value > 0), "value", "is not a positive {}"
    yield (
        each(kind, lambda k: k.may_be_exact) | (sigma > 0),
        "sigma",
        "is not positive, and a {} cannot be exact",
    )
    yield (
        each(kind, lambda k: k.family != Family.MODULUS) | (-value / NOISE_SIGMAS <= sigma),
        "value",
        f"is below zero by more than {NOISE_SIGMAS} sigma, and a {{}} has no sign",
    )
