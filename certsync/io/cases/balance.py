"""Check a case against the solved state that its file holds: that is how a misread shows."""

import warnings
from dataclasses import replace

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray
from certsync.errors import CertsyncWarning
from certsync.grid.case import Case, Devices, Role
from certsync.grid.network import Network

_TOLERATED_MVA = 1.0
_TOLERATED_SHARE = 0.01  # of the largest power, if that is less
_DIGITS = 1e-5  # how far rounding in the file may have moved a voltage, in per unit
_NAMED = 3


def checked(case: Case) -> Case:
    """The case, with a warning if its buses do not balance at a state that it calls solved.

    A device whose power is NaN takes whatever balances its bus. A bus that does not balance may
    hold something that was not read, so it is never taken for a zero injection.
    """
    devices = case.devices
    unstated = np.isnan(devices.power)
    case = replace(case, devices=replace(devices, power=np.where(unstated, 0, devices.power)))
    if not case.solved:
        return case
    network = case.compile()
    with np.errstate(all="ignore"):
        excess, out = imbalance(network)
        mva = excess * network.base_mva
    taking = devices.bus[unstated & devices.in_service]
    taking = taking[network.bus_node[taking] >= 0]
    nodes, first = np.unique(network.bus_node[taking], return_index=True)
    unscheduled = np.zeros(network.n_buses, dtype=complex)
    unscheduled[taking[first]], out[nodes] = np.nan_to_num(excess[nodes]), False
    case = replace(case, buses=replace(case.buses, unscheduled=unscheduled))
    if not out.any():
        return case
    warnings.warn(_warning(case, network, mva, out), CertsyncWarning, stacklevel=2)
    return _with_unknown_devices(
        case, np.flatnonzero(network.to_buses(out & network.zero_injection))
    )


def imbalance(network: Network) -> tuple[ComplexArray, BoolArray]:
    """Per node, what leaves it at the stored state beyond its devices' power; and if too much."""
    power = network.site_power(network.stored_voltage)
    excess = power[: network.n_nodes] - network.injection
    floor = min(_TOLERATED_MVA / network.base_mva, _TOLERATED_SHARE * np.abs(power).max(initial=0))
    tolerated = floor + _DIGITS * abs(network.ybus).sum(axis=1)
    return excess, ~(np.abs(excess) <= tolerated) & ~network.auxiliary


def _warning(case: Case, network: Network, mva: ComplexArray, out: BoolArray) -> str:
    nodes = np.flatnonzero(out)
    worst = nodes[np.argsort(-np.abs(mva[nodes]))[:_NAMED]]
    places = []
    for node in worst:
        bus, power = network.bus_ids[network.bus_node == node][0], mva[node]
        places.append(f"bus {bus} ({power.real:.3g} MW, {power.imag:.3g} Mvar)")
    return (
        f"{case.source}: the state stored in the file does not balance at {len(nodes)} of its "
        f"{network.n_buses} buses, worst at {', '.join(places)}. Either that state is out of date, "
        "or an element there was read wrongly. None of these buses is taken for a zero injection"
    )


def _with_unknown_devices(case: Case, bus: IntArray) -> Case:
    names = case.labels.devices
    unknown = Devices.group(Role.NOT_UNDERSTOOD, np.full(len(bus), "imbalance"), bus)
    devices, gathered = Devices.gather((case.devices, names.labels), unknown)
    labels = replace(case.labels, devices=replace(names, labels=gathered.labels))
    return replace(case, devices=devices, labels=labels)
