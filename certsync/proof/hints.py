"""The free choices that lead the checker to a tight bound.

This is the one place that reads the inside of an `Evidence`. A mistake here can get a proof
rejected, but cannot get a false one accepted.
"""

import numpy as np

from certsync._arrays import RealArray
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.floor import FloorTest
from certsync.estimation.bounds.local import LocalTest
from certsync.estimation.bounds.quadratic import NO_LINKS, raise_floor
from certsync.estimation.bounds.region import Region
from certsync.linalg.ball import midpoint
from certsync.proof.statement import Record, meter_order, rows

COVERED_TESTS = "local", "floor"
# Each meter keeps this share of its weight, to pay for the rounding in its multiplier.
_KEPT = 1e-9


def grid_hints(evidence: Evidence) -> tuple[Record, RealArray]:
    """The hints of one island, and the upper limits on its magnitudes."""
    test, problem, region = evidence.posed(), evidence.problem, evidence.region
    assert isinstance(test, LocalTest | FloorTest)
    expansion, indexing, n = test.expansion, problem.indexing, problem.network.n_nodes
    powers, angles, u0 = expansion.powers, expansion.arguments, expansion.moduli
    payer, count = indexing.arguments.modulus_index, len(u0)

    floor, curvature = raise_floor(expansion, region.low, region.high)
    floor = np.where(floor > region.low, floor, 0)
    weight = np.append(curvature, expansion.curvature[n:]) * u0**2
    weight -= _KEPT * np.abs(weight)
    if isinstance(test, FloorTest):
        price, angle_price, link = np.split(evidence.multipliers, [n, n + len(payer)])
        links = test.graph.shape.links
    else:  # a node and its angle meters take equal shares of what its meter has left
        left = np.maximum(weight - np.bincount(payer, angles.charge, count), 0) * (1 - _KEPT)
        share = left / np.maximum(np.bincount(payer, minlength=count) + (np.arange(count) < n), 1)
        price, angle_price, link, links = share[:n], share[payer], np.empty(0), NO_LINKS

    y, s0, v = midpoint(powers.y), powers.point, expansion.voltage
    direction = np.angle(np.append(v, indexing.currents.phasors.nonzero_values(v)))
    d = np.append(midpoint(expansion.diagonal), expansion.current_diagonal)
    floor, price = (np.pad(column, (0, count - n)) for column in (floor, price))
    order = indexing.quantity_index[meter_order(problem)] - indexing.of_arguments.start
    order, (first, second) = order[order >= 0], links[:, link > 0]
    of_powers = s0[::2], s0[1::2], y[::2], y[1::2], powers.pair_weight * (1 - _KEPT)
    return {
        "level": region.objective * (1 + 1e-8),
        "anchor": _anchor(evidence, region, expansion.u0),
        "powers": rows(*(column[indexing.read_sites] for column in of_powers)),
        "moduli": rows(u0, d, weight, floor, price),
        "angles": rows(midpoint(angles.y)[order], angles.weight[order], angle_price[order]),
        "links": rows(first, second, direction[second] - direction[first], link[link > 0]),
    }, region.high


def phase_hints(y: RealArray, n_rows: int, objective: float, anchor: int) -> Record:
    """Those that make the checker's matrix C*C - Diag(y)."""
    moduli = [[1, d, 0, 0, 0] for d in [*(-y).tolist(), *[1] * n_rows]]
    empty: Record = {"powers": [], "angles": [], "links": []}
    return {"level": 2 * objective, "anchor": anchor, "moduli": moduli} | empty


def shifted(hints: Record, high: RealArray, cost: float) -> Record:
    """Hints that add one number to the diagonal at each node of limited magnitude.

    That makes a matrix definite which nearly is, and lowers the bound by at most `cost`.
    """
    limited = np.flatnonzero(np.isfinite(high))
    moduli, volume = [list(row) for row in hints["moduli"]], float(high[limited] @ high[limited])
    for node in limited:
        moduli[node][1] += cost / volume
    return hints | {"moduli": moduli}


def _anchor(evidence: Evidence, region: Region, u0: RealArray) -> int:
    """The most strongly tied node among those whose magnitude has a close upper limit."""
    reach = region.high / u0
    strength = np.abs(evidence.problem.network.ybus.diagonal())
    return int(np.argmax(np.where(reach <= 1.5 * reach.min(), strength, -1)))
