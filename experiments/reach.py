"""How often an estimate is certified: the tables of docs/reference/reach.md.

    python -m experiments.reach [TABLE ...]

Each case gets three seeds and no start. A run that is not counted is named under its table.
"""

import argparse
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from time import process_time
from typing import NamedTuple

import numpy as np

import certsync as cs
from certsync.estimation.bounds.region import usual_range
from certsync.io.cases.matpower.files import packaged_cases
from certsync.study import solved_case
from experiments.presets import PAPER_CASES

SEEDS = range(3)
NOISES = ((0.01, 0.004), (0.02, 0.001))  # sigma_power, sigma_vm
LAYOUTS = "scada", "flows", "pmu", "few-vm"
MEDIUM = 3400  # buses


class Run(NamedTuple):
    name: str
    outcome: str
    counts: bool  # certified from a floor of 0.8 or less, or from just under the lowest magnitude
    seconds: float


def run(name, network, meters, **options) -> tuple[Run, cs.Estimate]:
    began, result = process_time(), cs.estimate(network, meters, **options)
    seconds, certificate = process_time() - began, result.certificate
    if not (result.converged and certificate.certified):
        outcome = certificate.status.replace("_", " ") if result.converged else "not converged"
        return Run(name, outcome, False, seconds), result
    floor = certificate.vm_range[0] if certificate.vm_range else 0
    lowest = np.abs(network.to_nodes(result.voltage)).min()
    outcome = f"{floor:g}" if floor else "0"
    return Run(name, outcome, floor <= 0.8 or floor > lowest - 0.01, seconds), result


def runs(cases: Iterable, *how) -> list[Run]:
    """`cases` yields networks with their true states, and `how` is for `simulate`."""
    return [
        run(f"{network.name}, seed {seed}", network, cs.simulate(network, truth, *how, seed=seed))[
            0
        ]
        for network, truth in cases
        for seed in SEEDS
    ]


def table(label: str, groups: Iterable[tuple[str, list[Run]]]) -> None:
    print(
        f"\n| {label} | Certified | From a floor of (runs) | Longest, CPU s |\n|---|---|---|---:|"
    )
    missed = []
    for name, group in groups:
        floors = Counter(one.outcome for one in group if one.counts)
        spread = ", ".join(f"{floor} ({floors[floor]})" for floor in sorted(floors))
        longest = max(one.seconds for one in group)
        print(
            f"| {name} | {floors.total()} of {len(group)} | {spread} | {longest:.2g} |", flush=True
        )
        missed += [f"- {name}: {one.name}: {one.outcome}" for one in group if not one.counts]
    print("", *missed, sep="\n")


def paper_cases() -> Iterator:
    return map(solved_case, PAPER_CASES)


def radial_cases() -> Iterator:
    for name, path in sorted(packaged_cases().items()):
        if os.path.getsize(path) < 200_000:  # the larger ones are transmission grids
            network = cs.load_network(name)
            if network.in_service.sum() == network.n_nodes - len(network.reference_nodes):
                yield solved_case(name)


def pandapower_nets() -> Iterator:
    from pandapower import networks

    for net in networks.mv_oberrhein(), networks.create_cigre_network_mv():
        network = cs.load_network(net)
        yield network, cs.power_flow(network)


def every_bus() -> None:
    groups = ((f"{p}, {vm}", runs(paper_cases(), "bus", p, vm)) for p, vm in NOISES)
    table("sigma_power, sigma_vm", groups)


def layouts() -> None:
    table("Layout", ((name, runs(paper_cases(), name)) for name in LAYOUTS))


def feeders() -> None:
    groups = {"MATPOWER's radial cases": radial_cases, "pandapower's two": pandapower_nets}
    table("`feeder` on", ((name, runs(cases(), "feeder")) for name, cases in groups.items()))


def unpaired() -> None:
    groups: dict[str, list[Run]] = {f"Up to {MEDIUM}": [], "More": []}
    above = []
    for network, truth in paper_cases():
        for seed in SEEDS:
            name, meters = (
                f"{network.name}, seed {seed}",
                cs.simulate(network, truth, "unpaired", seed=seed),
            )
            plain = cs.estimate(network, meters)
            from_truth = cs.estimate(network, meters, start=truth, tests=())
            if plain.objective > from_truth.objective * (1 + 1e-9):
                above.append(name)
            span = usual_range(np.abs(network.to_nodes(plain.voltage)))
            ranged = run(name, network, meters, vm_range=span, angle_range_degree=45)[0]
            list(groups.values())[network.n_buses > MEDIUM].append(ranged)
    table("Buses", groups.items())
    print(f"Runs that end above the objective reached from the truth: {len(above)}", *above)


def proved() -> None:
    print("\n| Case | Meters | Proved | Gap / objective | CPU s |\n|---|---|---|---:|---:|")
    for case in "case1354pegase", "case13659pegase":
        network, truth = solved_case(case)
        for name, how in ("exact vm", ()), ("bus", ("bus", 0.02, 0.001)), ("scada", ("scada",)):
            one, result = run(case, network, cs.simulate(network, truth, *how), prove=True)
            proof = result.certificate
            share = proof.gap / proof.objective
            print(f"| {case} | {name} | {proof.proved} | {share:.0e} | {one.seconds:.2g} |")


TABLES = {f.__name__.replace("_", "-"): f for f in (every_bus, layouts, feeders, unpaired, proved)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    chosen = parser.parse_args().tables or TABLES
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"no table is called {unknown.pop()}; choose from {', '.join(TABLES)}")
    warnings.simplefilter("ignore", cs.CertsyncWarning)
    for table_name in chosen:
        TABLES[table_name]()
