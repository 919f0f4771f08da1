"""Time certsync, power-grid-model and pandapower on the same meters, and print Markdown tables.

    python -m experiments.benchmarks.estimators [TABLE ...] [--cases case14 ...]

Every tool runs in a process of its own, on one thread. docs/reference/performance.md has the
method.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

import argparse
import platform
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

import certsync as cs
from certsync.study import solved_case
from experiments.benchmarks.timing import (
    EVERY_BUS,
    OURS,
    PANDAPOWER,
    PGM,
    Task,
    Timing,
    in_turns,
    side_by_side,
    workers_speedup,
)

SMALL, MEDIUM = ("case14", "case118"), ("case1354pegase", "case2869pegase")
LARGE = "case6470rte", "case9241pegase", "case13659pegase"
SNAPSHOTS, SERIES, GAPS = 8, 200, 0.01
PEER_SECONDS = 20  # for eight snapshots
AGAINST_PGM = "Certified", "Ours", "PGM", "Ours / PGM", "PGM's excess"


def passes(case: str) -> int:
    """More for a small case, whose calls are short."""
    return int(np.clip(10_000 // solved_case(case)[0].n_nodes, 2, 15))


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def certified(ours: Timing) -> str:
    return f"{ours.certified} of {len(ours.objectives)}"


def beside(ours: Timing, peer: Timing) -> list[str]:
    """The peer's time, ours over it, and by what share its objective exceeds ours."""
    if not peer.seconds:
        return [f"fails ({peer.error})", "", ""]
    failed = int(np.isnan(peer.objectives).sum())
    excess = np.nanmedian(np.divide(peer.objectives, ours.objectives) - 1)
    cell = f"{ms(peer.warm)} ({failed} fail)" if failed else ms(peer.warm)
    return [cell, f"{ours.warm / peer.warm:.2g}", f"{excess:.0e}"]


def cold(cases: list[str], layouts: tuple[str, ...]) -> Iterator[list]:
    yield ["Meters", "Case", *AGAINST_PGM]
    for layout in layouts:
        for case in cases:
            # Eight short calls would end before the processor's caches are warm.
            task = Task(case, layout, SNAPSHOTS * (8 if case in SMALL else 1))
            ours, pgm = side_by_side(task, (OURS, PGM), passes(case), PEER_SECONDS)
            yield [layout, case, certified(ours), ms(ours.warm), *beside(ours, pgm)]


def every_bus(cases=SMALL + MEDIUM + LARGE):
    """Every bus metered, with no previous state: CPU ms"""
    return cold(cases, ("bus",))


def layouts(cases=("case118", "case1354pegase", "case2869pegase", "case9241pegase")):
    """The named layouts, with no previous state: CPU ms"""
    return cold(cases, ("flows", "scada", "few-vm", "unpaired"))


def series(cases=("case118", *MEDIUM, "case9241pegase")):
    """A series on `flows`, whole and with 1% of the meters missing: CPU ms per snapshot"""
    yield ["Case", *AGAINST_PGM, "With gaps: certified", "Ours", "Over ours without"]
    for case in cases:
        task = Task(case, "flows", SERIES, series=True)
        entries = [(OURS, task), (PGM, task), (OURS, replace(task, gaps=GAPS))]
        ours, pgm, gapped = in_turns(entries, max(passes(case) // 2, 2), 30 * PEER_SECONDS)
        with_gaps = [certified(gapped), ms(gapped.warm), f"{gapped.warm / ours.warm:.2g}"]
        yield [case, certified(ours), ms(ours.warm), *beside(ours, pgm), *with_gaps]


def workers(cases=("case1354pegase", "case9241pegase")):
    """The same series on one worker and on two: wall seconds"""
    yield ["Case", "One worker", "Two", "Gain", "Two, with their start"]
    for case in cases:
        one, two, first = workers_speedup(Task(case, "flows", SERIES, series=True), 3)
        yield [case, *(f"{figure:.3g}" for figure in (one, two, one / two, first))]


def misses(cases=("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase")):
    """What an estimate costs that ends uncertified: CPU ms, and over a certified one on `scada`"""
    kinds = {
        "Certified, scada": {"meters": "scada"},
        "Unpaired meters": {"meters": "unpaired"},
        "Noise of 3 per unit": {"sigma_power": 3, "sigma_vm": 0.004},
    }
    yield ["Case", *kinds]
    for case in cases:
        (network, truth), seconds = solved_case(case), {name: [] for name in kinds}
        for seed in range(SNAPSHOTS):
            for name, how in kinds.items():
                meters = cs.simulate(network, truth, **how, seed=seed)
                for _ in range(2):  # the second call finds the layout analysed, as in every table
                    began, result = time.process_time(), cs.estimate(network, meters)
                if result.certificate.certified == name.startswith("Certified"):
                    seconds[name].append(time.process_time() - began)
        base, *others = (np.median(times or np.nan) for times in seconds.values())
        cells = ["all certified" if np.isnan(t) else f"{ms(t)} ({t / base:.1f})" for t in others]
        yield [case, ms(base), *cells]


def large(cases=("case6470rte", "case_ACTIVSg25k", "case_ACTIVSg70k")):
    """Large grids"""
    yield ["Meters", "Case", "Certified", "CPU ms", "µs per bus", "Peak MB"]
    for layout in *EVERY_BUS, "scada":
        for case in cases:
            (ours,) = side_by_side(Task(case, layout, SNAPSHOTS), (OURS,), 1, 0)
            per_bus = f"{1e6 * ours.warm / solved_case(case)[0].n_nodes:.3g}"
            yield [layout, case, certified(ours), ms(ours.warm), per_bus, f"{ours.megabytes:.0f}"]


def star_network(buses: int) -> cs.Network:
    """Bus 1 feeds each other bus, with a load of 10 MW and 3 Mvar, through a line of its own."""
    bus = np.tile([0, 1, 10, 3, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (buses, 1))
    bus[:, 0], bus[0, 1] = np.arange(1, buses + 1), 3
    branch = np.tile([1, 0, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360], (buses - 1, 1))
    branch[:, 1] = np.arange(2, buses + 1)
    gen = np.array([[1, 0, 0, 0, 0, 1, 100, 1, 500, 0]])
    return cs.load_network({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


def star(cases=("200", "2000")):
    """A star of so many buses with flow meters: CPU ms of the first call and of a later one"""
    meters = {"flow": {"meters": "flow", "sigma_vm": 0.004}, "flows": {"meters": "flows"}}
    yield ["Meters", "Buses", "Certified", "First", "Later"]
    for name, how in meters.items():
        for buses in cases:
            seconds, passed = np.empty((SNAPSHOTS, 2)), 0
            for seed in range(SNAPSHOTS):
                network = star_network(int(buses))  # a new one has not been analysed
                readings = cs.simulate(network, cs.power_flow(network), **how, seed=seed)
                for call in range(2):
                    began, result = time.process_time(), cs.estimate(network, readings)
                    seconds[seed, call] = time.process_time() - began
                passed += int(result.certificate.certified)
            yield [name, buses, f"{passed} of {SNAPSHOTS}", *map(ms, np.median(seconds, axis=0))]


def pandapower(cases=("case118", *MEDIUM)):
    """Against pandapower, with every bus metered: CPU ms"""
    yield ["Case", "Ours", "pandapower", "Ours / pandapower", "Its excess", "Peak MB: ours, its"]
    for case in cases:
        ours, peer = side_by_side(Task(case, "bus", 4), (OURS, PANDAPOWER), 1, 10 * PEER_SECONDS)
        memory = f"{ours.megabytes:.0f}, {peer.megabytes:.0f}"
        yield [case, ms(ours.warm), *beside(ours, peer), memory]


def start_up(cases=("case1354pegase",)):
    """The first call in a process, in CPU ms; whole processes, in wall ms"""
    yield ["Case", "Our first call", "PGM's", "certsync estimate", "import scipy.sparse.linalg"]
    for case in cases:
        ours, pgm = side_by_side(Task(case, "bus", 2), (OURS, PGM), 1, PEER_SECONDS)
        commands = (
            (str(Path(sys.executable).with_name("certsync")), "estimate", case),
            (sys.executable, "-c", "import scipy.sparse.linalg"),
        )
        seconds = np.empty((6, 2))
        for k, which in np.ndindex(seconds.shape):
            began = time.perf_counter()
            subprocess.run(commands[which], capture_output=True, check=True)
            seconds[k, which] = time.perf_counter() - began
        yield [case, *map(ms, [ours.first, pgm.first, *np.median(seconds[1:], axis=0)])]


TABLES = {
    table.__name__.replace("_", "-"): table
    for table in (every_bus, layouts, series, workers, misses, large, star, pandapower, start_up)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--cases", nargs="+", help="instead of each table's own")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table is called {unknown.pop()}; choose from {', '.join(TABLES)}")

    print(f"{platform.platform()}, Python {platform.python_version()}")
    print(", ".join(f"{n} {version(n)}" for n in ("numpy", "scipy", "numba", PGM, PANDAPOWER)))
    for layout in "bus", "scada":  # fills numba's cache, so that no first call includes compiling
        side_by_side(Task("case14", layout, 2), (OURS,), 1, 0)
    for name in options.tables or TABLES:
        rows = TABLES[name](options.cases) if options.cases else TABLES[name]()
        header = next(rows)
        print(f"\n### {TABLES[name].__doc__}\n\n| {' | '.join(header)} |")
        print(f"|---|{'---:|' * (len(header) - 1)}")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
