"""All that a case file says of a grid, in service or not, in terms that suit every format.

A reader fills a `Case`, and `compile` makes the `Network` of its statuses and taps. Numbers are in
per unit and radians. A *point* is the position of a bus or, counting on from the last bus, of the
star point of a three-winding transformer.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync._frozen import Frozen, derived
from certsync.errors import InputError
from certsync.grid.compiling import compile_case
from certsync.grid.labels import Label, Labels, Names
from certsync.grid.network import Network, Taps


@dataclass(frozen=True, eq=False, repr=False)
class Buses(Frozen):
    in_service: BoolArray
    base_kv: RealArray  # 0: unknown
    type: IntArray  # PQ, PV or REFERENCE; it counts where a device holds the voltage
    vm: RealArray  # the stored state, from which a power flow starts; NaN where there is none
    va: RealArray
    _: KW_ONLY
    # Nodes are in the order of their buses. Of fused buses the first of the highest rank counts.
    rank: IntArray | None = None
    # What a stored state adds to the devices' schedule, where their power depends on the voltage
    unscheduled: ComplexArray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Frozen):
    """Two-ports. One out of service keeps its ends and its admittances, which may then be NaN."""

    ends: IntArray  # (2, branches): the points at the from ends and at the to ends
    y: ComplexArray  # (4, branches): y_ff, y_ft, y_tf and y_tt, taps included
    in_service: BoolArray
    _: KW_ONLY
    hangs: BoolArray | None = None  # at a bus out of service it has an open end, and stays live
    # A switch with an impedance. A network lists it only while it is closed between live buses.
    is_switch: BoolArray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Switches(Frozen):
    """Ideal switches, each between a bus and either another bus or a branch end at that bus."""

    bus: IntArray
    other_bus: IntArray  # -1 at a branch
    end: IntArray  # the branch, plus the number of branches for its to end; -1 between buses
    closed: BoolArray
    locked: BoolArray | None = None  # the case's numbers hold only for its present status

    @classmethod
    def none(cls) -> "Switches":
        empty = np.zeros(0, dtype=np.int64)
        return cls(empty, empty, empty, empty.astype(bool))


@dataclass(frozen=True, eq=False, repr=False)
class Shunts(Frozen):
    """The admittances to earth that are in service. They are part of the network."""

    point: IntArray
    y: ComplexArray


class Role(IntEnum):
    LOAD = 0
    GENERATOR = 1  # its active power is what `scale_generation` scales
    OTHER_SOURCE = 2  # storage, a converter, an equivalent, ...
    NOT_UNDERSTOOD = 3  # it may inject anything


@dataclass(frozen=True, eq=False, repr=False)
class Devices(Frozen):
    """What injects. A bus with a device in service is no zero injection, whatever its power."""

    bus: IntArray
    role: IntArray
    in_service: BoolArray
    power: ComplexArray  # scheduled, generation-positive; 0 if unknown
    holds_voltage: BoolArray
    vm: RealArray  # the set points of one that holds the voltage; NaN for none
    va: RealArray

    @classmethod
    def group(
        cls, role: Role, labels: Array, bus: IntArray, **given: Any
    ) -> tuple["Devices", Array]:
        """Devices of one role, for `gather`. By default they are in service, at no power."""
        usual = {
            "in_service": True,
            "power": 0j,
            "holds_voltage": False,
            "vm": np.nan,
            "va": np.nan,
        }
        columns = {
            name: np.full(len(bus), value, dtype=type(usual[name]))
            for name, value in (usual | given).items()
        }
        return cls(bus, np.full(len(bus), role), **columns), labels

    @classmethod
    def gather(cls, *groups: tuple["Devices", Array]) -> tuple["Devices", Names]:
        """One table of one or more groups, and its labels."""
        tables, labels = zip(*groups, strict=True)
        columns = (np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls))
        return cls(*columns), Names(np.concatenate(labels))

    @property
    def is_generator(self) -> BoolArray:
        return self.role == Role.GENERATOR


@dataclass(frozen=True)
class Conventions:
    """Where formats read the same data differently. The defaults are MATPOWER's."""

    needs_supply: bool = False  # a bus with no path to a reference bus is out of service
    open_ends: bool = True  # a branch stays live behind an open switch; else it is left out
    last_set_point: bool = True  # of several at one node the last counts; else the first
    surplus_is_generation: bool = False  # so is what a node's other devices feed in together


@dataclass(frozen=True, eq=False, repr=False)
class Case(Frozen):
    name: str
    base_mva: float
    labels: Labels
    buses: Buses
    branches: Branches
    taps: Taps
    shunts: Shunts
    devices: Devices
    _: KW_ONLY
    switches: Switches = field(default_factory=Switches.none)
    n_stars: int = 0
    solved: bool = False  # the buses' `vm` and `va` are said to solve this topology
    conventions: Conventions = Conventions()
    # For changers that have positions but no equal `step`: from all the branches' positions to
    # their `y`, of which only those changers' columns are used. It must be fit for pickling.
    tap_model: Callable[[RealArray], ComplexArray] | None = None
    source: str | None = None  # the file, for messages

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {len(self.labels.buses)} buses)"

    def compile(self) -> Network:
        """The network of the present statuses and taps."""
        return compile_case(self)

    @derived
    def listed(self) -> IntArray:
        """The position here of each of the network's branches."""
        branches = self.branches
        if branches.is_switch is None:
            return np.arange(len(branches.in_service))
        live = np.pad(self.buses.in_service, (0, self.n_stars))
        closed = branches.in_service & live[branches.ends].all(axis=0)
        return np.flatnonzero(closed | ~branches.is_switch)

    @property
    def topology(self) -> bytes:
        """Equal for two variants of one case if their statuses and taps are."""
        taps = np.where(np.isnan(self.taps.position), self.taps.ratio, self.taps.position) + 0.0
        return b"".join(a.tobytes() for a in (self.branches.in_service, self.switches.closed, taps))

    def changed(
        self, status: Mapping[Label, bool] | None = None, taps: Mapping[Label, float] | None = None
    ) -> "Case":
        """The case with branches and switches in (True) or out, and with other taps, by label.

        A tap is a position if the transformer has them, and else a ratio. One winding of three
        goes by its label and side, as in "trafo3w 0 mv". Raises InputError for what cannot be set.
        """
        in_service, closed = self.branches.in_service.copy(), self.switches.closed.copy()
        for label, on in (status or {}).items():
            branches, switches = self._branches(label), _find(self.labels.switches, label)
            if branches and switches:
                raise InputError(f"{label!r} names both a branch and a switch")
            if not (branches or switches):
                raise InputError(f"the case has no branch or switch {label!r}")
            locked = self.switches.locked
            if locked is not None and (locked & (closed != on))[switches].any():
                raise InputError(f"the case holds for one status of {label!r} only: edit the file")
            in_service[branches], closed[switches] = on, on
        y, moved = self._retapped(taps) if taps else (self.branches.y, self.taps)
        branches_now = replace(self.branches, in_service=in_service, y=y)
        switches_now = replace(self.switches, closed=closed)
        case = replace(self, branches=branches_now, switches=switches_now, taps=moved)
        return case if case.topology == self.topology else replace(case, solved=False)

    def _branches(self, label: Label) -> list[int]:
        """The branches of an element, or the one winding that a label and a side name."""
        names = self.labels.branches
        if (found := _find(names, label)) or not isinstance(label, str):
            return found
        element, _, side = label.strip().rpartition(" ")
        found = _find(names, element)
        sides = self.labels.side_names()
        return [b for b in found if len(found) > 1 and side in sides[:, b]]

    def _retapped(self, values: Mapping[Label, float]) -> tuple[ComplexArray, Taps]:
        taps = self.taps
        ratio, position = taps.ratio.copy(), taps.position.copy()
        for label, value in values.items():
            branch = self._tapped(label)
            if not np.isnan(position[branch]):
                position[branch] = value
                if not np.isnan(taps.step[branch]):
                    ratio[branch] += (value - taps.position[branch]) * taps.step[branch]
            else:
                ratio[branch] = value
            if not (np.isfinite(value) and ratio[branch] > 0):
                name = self.labels.branch_in_words(branch)
                raise InputError(f"a tap of {value:g} gives {name} no positive ratio")
        # An ideal transformer of this ratio is put in at the tapped end.
        factor = np.divide(ratio, taps.ratio, out=np.ones(len(ratio)), where=taps.ratio > 0)
        powers = np.where(taps.at_to_end, [[0], [1], [1], [2]], [[2], [1], [1], [0]])
        with np.errstate(all="ignore"):  # `compile` names a live branch that has no numbers
            y: Array = self.branches.y / factor**powers
        modelled = ~np.isnan(position) & np.isnan(taps.step)
        if (position != taps.position)[modelled].any():
            assert self.tap_model is not None
            y[:, modelled] = self.tap_model(position)[:, modelled]
        return y, replace(taps, ratio=ratio, position=position)

    def _tapped(self, label: Label) -> int:
        if not (branches := self._branches(label)):
            raise InputError(f"the case has no branch {label!r}")
        tapped = [b for b in branches if self.taps.ratio[b] > 0]
        name = self.labels.branch_in_words(branches[0])
        if self.taps.relative:  # a ratio would have no meaning in the file's terms
            tapped = [b for b in tapped if not np.isnan(self.taps.position[b])]
        if not tapped:
            raise InputError(f"{name} has no tap changer")
        if len(tapped) > 1:
            raise InputError(f"{name} has several tap changers: add the side to its label")
        return tapped[0]


def _find(names: Names, label: Label) -> list[int]:
    try:
        return names.find(label)
    except ValueError as error:
        raise InputError(str(error)) from None


def case_of(network: Network) -> Case | None:
    """The case from which other topologies of this network may be compiled.

    There is none if the network was built by hand, or edited: compiling would undo the edit.
    """
    if network.case is None:
        return None
    original = network.case.compile()
    names = "base_mva bus_ids bus_node base_kv from_node to_node y_ff y_ft y_tf y_tt shunt"
    names += " node_type injection stored_voltage passive_buses"
    same = (np.array_equal(getattr(network, n), getattr(original, n)) for n in names.split())
    return network.case if all(same) else None
