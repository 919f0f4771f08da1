"""Meters on single loads and generators, which add up to the injection of their bus."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.grid import kinds
from certsync.grid.kinds import KINDS
from certsync.io.meters.duplicates import Notes, Readings, agreeing, combined, grouped
from certsync.io.meters.sites import Devices

_APART = 5  # two readings disagree beyond this many sigmas of their difference


def sum_devices(
    readings: Readings, off: Readings, devices: Devices, notes: Notes
) -> tuple[Readings, Readings, dict[Hashable, tuple[Hashable, ...]]]:
    """The rows that read whole buses, those that fall short, and the rows of each sum.

    A sum takes the place of its first row. `off` has the rows that are switched off: a case may
    lack its loads, so a device that any row names counts as being there.
    """
    part = readings.device >= 0
    if not part.any():
        return readings, readings.select(part), {}
    thing = kinds.key(readings.kind, np.where(part, readings.device, -1 - np.arange(len(part))))
    value, sigma, keep = agreeing(readings, thing), readings.sigma.copy(), np.ones_like(part)
    named = {*readings.device[part].tolist(), *off.device[off.device >= 0].tolist()}
    present = devices.in_service_by_bus(named)
    summed: dict[Hashable, tuple[Hashable, ...]] = {}
    for rows in grouped(np.flatnonzero(part).tolist(), kinds.key(readings.kind, readings.bus)):
        first, by_device = rows[0], grouped(rows, readings.device)
        additive = KINDS[readings.kind[first]].additive
        for covered in [rows] if additive else by_device:
            if others := present[readings.bus[first]].difference(readings.device[covered].tolist()):
                keep[covered] = False
                _note_part(readings, covered, min(others), devices, notes)
        if additive and keep[first] and len(by_device) > 1:
            means, variances = np.array([combined(value[r], sigma[r]) for r in by_device]).T
            value[first], sigma[first] = means.sum(), np.sqrt(variances.sum())
            part[rows], keep[rows[1:]] = False, False
            places = readings.table.places[rows].tolist()
            summed[places[0]] = tuple(places)
    whole = replace(readings, value=value, sigma=sigma).select(keep)
    return whole, readings.select(part & ~keep), summed


def _note_part(
    readings: Readings, rows: list[int], other: int, devices: Devices, notes: Notes
) -> None:
    record, bus = KINDS[readings.kind[rows[0]]], readings.bus[rows[0]]
    lack = (
        f"which has no {record.name} reading, so the injection of the bus is unknown"
        if record.additive
        else f"and {record.label}s do not add up to that of the bus"
    )
    notes.leave_out(
        readings.table,
        np.array(rows),
        f"beside {devices.label(readings.device[rows[0]])}, bus {devices.network.bus_ids[bus]} has "
        f"{devices.label(other)}, {lack} (and likewise for any others)",
        topic=f"devices, additive: {record.additive}",
    )


def note_unnamed_devices(readings: Readings, devices: Devices, notes: Notes, advice: str) -> None:
    """Powers that disagree at a bus of several devices are likely to be those of the devices."""
    whole = readings.injection & (readings.device < 0) & devices.several[readings.bus]
    whole &= kinds.each(readings.kind, lambda k: k.additive)
    if len(rows := _disagreeing(readings, whole)):
        what = f"a second, different {KINDS[readings.kind[rows[0]]].label} at bus "
        what += str(devices.network.bus_ids[readings.bus[rows[0]]])
        notes.doubt(readings.table, rows, what, advice)


def _disagreeing(readings: Readings, among: BoolArray) -> IntArray:
    """The rows that are far from the first one of their kind at their bus."""
    rows = np.flatnonzero(among)
    thing = kinds.key(readings.kind[rows], readings.bus[rows])
    _, first, group = np.unique(thing, return_index=True, return_inverse=True)
    value, sigma, leader = readings.value[rows], readings.sigma[rows], first[group]
    return rows[np.abs(value - value[leader]) > _APART * np.hypot(sigma, sigma[leader])]
