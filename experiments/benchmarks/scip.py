"""Branch and prune against SCIP, a general global solver, on small and sparsely metered grids.

    python -m experiments.benchmarks.scip [--draws 3] [--time-limit 12]

It needs pyscipopt, from the `benchmark` extra. Only draws that the quick tests leave open count.
SCIP gets our state as its incumbent, our tolerance, and the bounds on each residual that follow
from that state. Our time is that of the whole estimate, which also has to find the state. Both are
CPU times, taken in turns, and a time-out counts as the limit.
"""

import argparse
import warnings
from itertools import islice
from time import process_time

import numpy as np
from pyscipopt import Model, quicksum

import certsync as cs
from certsync.grid.measurements import VM, P
from experiments.benchmarks.small_cases import SPARSE, VM_RANGE, draws


def scip_model(network: cs.Network, meters: cs.Measurements, result: cs.Estimate) -> Model:
    """Rectangular voltages, lifted so that every meter is linear, with the cone of each pair."""
    model, (low, high), known = Model(), VM_RANGE, []
    v = result.voltage * np.exp(-1j * np.angle(result.voltage[0]))

    def variable(value: float, least: float, most: float):
        known.append((model.addVar(lb=least, ub=most), value))
        return known[-1][0]

    e = [variable(v[0].real, low, high), *(variable(x, -high, high) for x in v.real[1:])]
    f = [variable(0, 0, 0), *(variable(x, -high, high) for x in v.imag[1:])]
    square = [variable(abs(x) ** 2, low**2, high**2) for x in v]
    for i in range(len(v)):
        model.addCons(square[i] == e[i] * e[i] + f[i] * f[i])
    products = {}

    def product(i: int, j: int) -> tuple:
        """The real and the imaginary part of v_i conj(v_j)."""
        if i == j:
            return square[i], 0
        if i > j:
            real, imag = product(j, i)
            return real, -imag
        if (i, j) not in products:
            value = v[i] * v[j].conj()
            c, s = (variable(x, -(high**2), high**2) for x in (value.real, value.imag))
            model.addCons(c == e[i] * e[j] + f[i] * f[j])
            model.addCons(s == f[i] * e[j] - e[i] * f[j])
            model.addCons(c * c + s * s == square[i] * square[j])
            products[i, j] = c, s
        return products[i, j]

    rows, most, residuals = network.site_admittance.toarray(), 1.001 * result.objective**0.5, []
    scaled = -cs.meter_estimates(network, meters, result).residual / meters.sigma
    for k, (kind, site) in enumerate(zip(meters.kind, meters.site, strict=True)):
        b = network.site_node[site]
        if kind == VM:
            predicted = variable(abs(v[b]), low, high)
            model.addCons(predicted * predicted == square[b])
        else:
            row = rows[site] if kind == P else 1j * rows[site]
            parts = ((row[j], *product(b, j)) for j in np.flatnonzero(row))
            predicted = quicksum(a.real * c + a.imag * s for a, c, s in parts)
        residuals.append(variable(scaled[k], -most, most))
        model.addCons(predicted - meters.sigma[k] * residuals[-1] == meters.value[k])
    cost = variable(scaled @ scaled, 0, most**2)
    model.addCons(quicksum(r * r for r in residuals) <= cost)
    model.setObjective(cost)
    incumbent = model.createSol()
    for each, value in known:
        model.setSolVal(incumbent, each, value)
    model.hideOutput()
    assert model.checkSol(incumbent, original=True), "the model must hold our state"
    model.addSol(incumbent)
    model.setParams({"limits/absgap": result.certificate.tolerance, "timing/clocktype": 1})
    return model


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=3, help="per row")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--time-limit", type=float, default=12)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    list(islice(draws(SPARSE[2], 0), 5))  # loads the kernels
    print("| Case | Ours | s | SCIP | s | SCIP's bound / objective | Ratio |")
    print("|---|---|---:|---|---:|---:|---:|")
    ratios = []
    for row in SPARSE:
        still_open = (each for each in draws(row, args.seed) if each[2].searches[0].boxes)
        for network, meters, result, ours in islice(still_open, args.draws):
            model = scip_model(network, meters, result)
            model.setParam("limits/time", args.time_limit)
            began = process_time()
            model.optimize()
            theirs = min(process_time() - began, args.time_limit)
            ratios.append(theirs / (ours if result.certificate.certified else args.time_limit))
            print(
                f"| {row.case} | {result.certificate.status} | {ours:.3f} | {model.getStatus()} | "
                f"{theirs:.2f} | {model.getDualbound() / result.objective:.4f} | "
                f"{ratios[-1]:.0f} |",
                flush=True,
            )
    print(f"\nThe median ratio over {len(ratios)} cases is {np.median(ratios):.0f}.")


if __name__ == "__main__":
    main()
