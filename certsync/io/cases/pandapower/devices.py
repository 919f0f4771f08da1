"""A net's loads and sources. Their set values serve only the power flow, so none is required."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, RealArray
from certsync.grid.case import Devices, Role
from certsync.grid.labels import Names
from certsync.io.cases.pandapower.columns import BUS_COLUMNS, CONTROLLED, INJECTORS

_Group = tuple[Devices, Array]


def element_labels(name: str, index: Any) -> Array:
    return np.array([f"{name} {k}" for k in index.tolist()], dtype=str)


def read_devices(net: Any, notes: list[str]) -> tuple[Devices, Names]:
    """`notes` gets the set values that are missing."""
    tables = (_DeviceTable(net, name, notes) for name in INJECTORS if len(net.get(name, ())))
    return Devices.gather(*(g for table in tables for g in table.groups()), *_unknown(net))


class _DeviceTable:
    def __init__(self, net: Any, name: str, notes: list[str]) -> None:
        self.net, self.name, self.frame, self.notes = net, name, net[name], notes
        self.on: BoolArray = self.frame.in_service.to_numpy()

    def groups(self) -> Iterator[_Group]:
        name, value = self.name, self.value
        if name == "ext_grid":
            vm, va = self.voltage("vm_pu"), np.deg2rad(value("va_degree", np.nan))
            yield self.group(Role.GENERATOR, 0.0, holds_voltage=True, vm=vm, va=va)
        elif name == "gen":
            power = value("p_mw") * value("scaling", 1)
            yield self.group(Role.GENERATOR, power, holds_voltage=True, vm=self.voltage("vm_pu"))
        elif name == "dcline":
            flow = value("p_mw")
            sent = np.abs(flow)
            received = sent * (1 - value("loss_percent") / 100) - value("loss_mw")
            powers = np.where(flow > 0, [-sent, received], [received, -sent])
            for side, power in zip(("from", "to"), powers, strict=True):
                vm = self.voltage(f"vm_{side}_pu")
                yield self.group(Role.GENERATOR, power, f"{side}_bus", holds_voltage=True, vm=vm)
        elif name in CONTROLLED:
            for column in INJECTORS[name]:
                yield self.group(Role.OTHER_SOURCE, 0.0, column)
        elif name.endswith("sgen"):
            yield self.group(Role.OTHER_SOURCE, self.rated_power())
        else:
            role = Role.OTHER_SOURCE if name in ("storage", "ward", "xward") else Role.LOAD
            yield self.group(role, -self.rated_power())

    def rated_power(self) -> ComplexArray:
        """In MVA, with the table's own sign."""
        value = self.value
        power: Any
        if self.name.endswith("ward"):
            return value("ps_mw") + 1j * value("qs_mvar")
        if self.name == "motor":
            shaft = value("pn_mech_mw") * value("loading_percent", 100)
            active = shaft / value("efficiency_percent", 100)
            power = active + 1j * np.sqrt((active / value("cos_phi", 1)) ** 2 - active**2)
        elif self.name.startswith("asymmetric"):
            power = sum(value(f"p_{phase}_mw") + 1j * value(f"q_{phase}_mvar") for phase in "abc")
        else:
            power = value("p_mw") + 1j * value("q_mvar")
        return power * value("scaling", 1)

    def value(self, column: str, neutral: float = 0.0, least: float = -np.inf) -> RealArray:
        values = self.frame[column].to_numpy()
        known = np.isfinite(values) & (values > least)
        if (missing := self.on & ~known).any():
            self.notes.append(f"{self.name} {self.frame.index[missing][0]} has no valid {column}")
        return np.where(known, values, neutral)

    def voltage(self, column: str) -> RealArray:
        return self.value(column, np.nan, least=0)

    def group(self, role: Role, mva: Any, at: str = "bus", **given: Any) -> _Group:
        labels, bus = element_labels(self.name, self.frame.index), self.frame[at].to_numpy()
        power = np.where(np.isfinite(mva), mva, 0) / float(self.net.sn_mva)
        position = self.net.bus.index.get_indexer(bus)
        return Devices.group(role, labels, position, in_service=self.on, power=power, **given)


def _unknown(net: Any) -> Iterator[_Group]:
    """A table of a later pandapower, or of the user's own, may hold devices that inject."""
    for name, table in net.items():
        known = name in BUS_COLUMNS or name.startswith(("_", "res_"))
        if not known and hasattr(table, "iloc") and len(table) and "in_service" in table:
            for column in table.columns.intersection(["bus", "from_bus", "to_bus"]):
                rows = table[table[column].isin(net.bus.index) & ~table.in_service.isin([False])]
                bus = net.bus.index.get_indexer(rows[column])
                yield Devices.group(Role.NOT_UNDERSTOOD, element_labels(name, rows.index), bus)
