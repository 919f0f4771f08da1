"""From a case to its network: which buses are fused, what is live, and the sums at each node."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.grid.network import PQ, REFERENCE, Network, Taps

if TYPE_CHECKING:
    from certsync.grid.case import Case


def compile_case(case: "Case") -> Network:
    point_node, ends, count = nodes_of(case)
    buses, listed, labels = case.buses, case.listed, case.labels
    bus_node, live = point_node[: len(labels.buses)], ends[0] >= 0
    y = np.where(live, case.branches.y, 0)
    if not (finite := np.isfinite(y).all(axis=0)).all():
        name = labels.branch_in_words(int(np.argmin(finite)))
        cause = f"{name} has zero impedance, or a parameter that is no number"
        raise InputError(cause, case.source)
    shunt = _sum_at(point_node[case.shunts.point], case.shunts.y, count)
    if not np.isfinite(shunt).all():
        raise InputError("a shunt has a parameter that is no number", case.source)

    devices, taps = case.devices, case.taps
    device_node = np.where(devices.in_service, bus_node[devices.bus], -1)
    injection = _sum_at(device_node, devices.power, count)
    if buses.unscheduled is not None:
        injection += _sum_at(bus_node, buses.unscheduled, count)
    leader = _leaders(bus_node, buses.type, count)  # speaks for its node
    holding = np.where(devices.holds_voltage, device_node, -1)
    declared = np.append(buses.type, PQ)[leader]
    node_type = np.where(np.bincount(holding + 1, minlength=count + 1)[1:] > 0, declared, PQ)
    passive = np.ones(len(bus_node), dtype=bool)
    passive[devices.bus[devices.in_service]] = False
    if len(listed) < len(live):
        labels = labels.with_branches(listed)
    per_branch: list[Array] = [
        np.where(live, taps.ratio, 0),
        taps.at_to_end,
        taps.position,
        taps.step,
    ]
    ratio, at_to_end, position, step = (values[listed] for values in per_branch)
    (from_node, to_node), (y_ff, y_ft, y_tf, y_tt) = ends[:, listed], y[:, listed]
    network = Network(
        name=case.name,
        base_mva=case.base_mva,
        bus_ids=labels.buses.labels,
        bus_node=bus_node,
        base_kv=buses.base_kv,
        from_node=from_node,
        to_node=to_node,
        y_ff=y_ff,
        y_ft=y_ft,
        y_tf=y_tf,
        y_tt=y_tt,
        shunt=shunt,
        node_type=node_type,
        injection=injection,
        stored_voltage=_stored_voltage(case, leader, holding),
        elements=None if labels.by_row else labels,
        passive_buses=tuple(labels.buses.labels[passive].tolist()),
        generation=_generation(case, device_node, count),
        taps=Taps(ratio, at_to_end, position, step, taps.relative),
        case=case,
    )
    if case.solved and network.auxiliary.any():
        stored = network.to_nodes(network.to_buses(network.stored_voltage))
        network = replace(network, stored_voltage=stored)
    return _with_idle_references(network, (declared == REFERENCE) & (node_type == PQ))


def nodes_of(case: "Case") -> tuple[IntArray, IntArray, int]:
    """The node of each point and of each branch end, or -1, and the number of nodes.

    Buses come first, then star points, the ends behind open switches, and those at dead buses.
    Proof files hold states in this order, so it must not change.
    """
    buses, branches, switches = case.buses, case.branches, case.switches
    n, m = len(buses.in_service), len(branches.in_service)
    alive = np.concatenate([buses.in_service, np.ones(case.n_stars, dtype=bool)])
    coupling = switches.closed & (switches.other_bus >= 0)
    joined = np.array([switches.bus, switches.other_bus])[:, coupling]
    point = np.arange(len(alive))  # the one that stands for those that each is fused with
    if (joined := joined[:, alive[joined].all(axis=0)]).size:
        group = components(len(alive), joined)
        rank = np.zeros(n, dtype=np.int64) if buses.rank is None else buses.rank
        point[:n] = _leaders(group[:n], rank, int(group.max()) + 1)[group[:n]]

    # Each open end gets a point of its own.
    ends, closed = point[branches.ends], branches.in_service.copy()
    opened = switches.end[~switches.closed & (switches.end >= 0)]
    if not case.conventions.open_ends:
        closed[opened % max(m, 1)], opened = False, opened[:0]
    if branches.hangs is not None:
        branch, side = np.nonzero((~alive[branches.ends] & branches.hangs).T)
        opened = np.concatenate([opened, side * m + branch])
    ends.flat[opened] = len(alive) + np.arange(len(opened))
    used = np.concatenate([alive & (point == np.arange(len(alive))), np.ones(len(opened), bool)])
    closed &= used[ends].all(axis=0)

    if case.conventions.needs_supply or len(used) > n:
        island, roots = components(len(used), ends[:, closed]), buses.in_service
        if case.conventions.needs_supply:
            roots = roots & (buses.type == REFERENCE)
        used &= np.isin(island, island[point[:n][roots]])
        closed &= used[ends[0]]
    node = np.where(used, np.cumsum(used) - 1, -1)
    return node[point], np.where(closed, node[ends], -1), int(used.sum())


def components(count: int, edges: IntArray) -> IntArray:
    """The connected component of each of `count` vertices. `edges` has two rows."""
    from scipy.sparse.csgraph import connected_components

    graph = sp.csr_array((np.ones(edges.shape[1]), tuple(edges.astype(np.int32))), (count, count))
    return connected_components(graph, directed=False)[1]


def _leaders(group: IntArray, rank: IntArray, count: int) -> IntArray:
    """Per group, its first member of the highest rank, or -1. The group -1 is none."""
    order = np.argsort(-rank, kind="stable")[::-1]
    leader = np.full(count + 1, -1)
    leader[group[order]] = order
    return leader[:-1]


def _sum_at(node: IntArray, values: Array, count: int) -> Array:
    """The values added up by node, without those at the node -1."""
    total = np.zeros(count + 1, dtype=values.dtype)
    with np.errstate(all="ignore"):
        np.add.at(total, node, values)
    return total[:-1]


def _stored_voltage(case: "Case", leader: IntArray, holding: IntArray) -> ComplexArray:
    """Set points go before the stored state. With neither, the set points' mean and no angle."""
    order = slice(None, None, 1 if case.conventions.last_set_point else -1)

    def at_nodes(stored: RealArray, set_points: RealArray) -> RealArray:
        values = np.append(np.append(stored, np.nan)[leader], np.nan)
        values[np.where(np.isnan(set_points), -1, holding)[order]] = set_points[order]
        return values[:-1]

    vm, va = at_nodes(case.buses.vm, case.devices.vm), at_nodes(case.buses.va, case.devices.va)
    if (unknown := np.isnan(vm)).any():
        vm[unknown] = 1.0 if unknown.all() else vm[~unknown].mean()
    voltage: Array = vm * np.exp(1j * np.where(np.isnan(va), 0, va))
    return voltage


def _generation(case: "Case", node: IntArray, count: int) -> RealArray:
    power, generator = case.devices.power.real, case.devices.is_generator
    if not case.conventions.surplus_is_generation:
        return _sum_at(node[generator], power[generator].clip(0), count)
    surplus = _sum_at(node[~generator], power[~generator], count).clip(0)
    return (_sum_at(node[generator], power[generator], count) + surplus).clip(0)


def _with_idle_references(network: Network, idle: BoolArray) -> Network:
    """A reference bus with no generator is a load bus, unless nothing else can take its part."""
    if not idle.any():
        return network
    held = np.isin(network.islands, network.islands[network.node_type != PQ])
    return replace(network, node_type=np.where(idle & ~held, REFERENCE, network.node_type))
