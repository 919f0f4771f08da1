"""How often the second moment relaxation closes a gap that the SDP leaves, in Markdown tables.

    python -m experiments.benchmarks.second_order [matrices|grids] [--draws 8] [--seed 0]

Only problems on which the staircase ends `loose` are kept. Times are CPU seconds on one thread.
The exit status is 1 if a bound exceeds the objective of a point found by another method.
"""

import argparse
import itertools
from collections.abc import Callable, Iterable
from statistics import median
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import certsync as cs
from certsync.study import solved_case
from certsync.study.compare.run import warm_up
from experiments.benchmarks.relaxations import row, table, verdict

SIZES = range(5, 11)
GRID_SECONDS = 60
# The SDP is loose on a grid only under heavy noise: on the flows, or on magnitudes that are held.
NOISY_FLOWS = {"meters": "flow", "sigma_power": 30.0}
NOISY_MAGNITUDES = {"meters": "bus", "sigma_vm": 0.1}
GRIDS = (
    ("case118", NOISY_FLOWS),
    ("case300", NOISY_FLOWS),
    ("case_ACTIVSg500", NOISY_FLOWS),
    ("case1354pegase", NOISY_FLOWS),
    ("case30", NOISY_MAGNITUDES),
)


def gaussian_c(n: int, rng: np.random.Generator) -> cs.PhaseProblem:
    return cs.PhaseProblem(rng.standard_normal((2 * n, 2 * n)).view(complex))


def planted_h(n: int, rng: np.random.Generator) -> cs.PhaseProblem:
    return cs.random_problem(n, np.sqrt(n), seed=rng)[0]


def first_loose(problems: Iterable[cs.PhaseProblem]) -> tuple[cs.PhaseProblem, float]:
    """The problem, and the SDP's gap in tolerances."""
    for problem in problems:
        if (found := cs.solve_staircase(problem)).status == "loose":
            return problem, found.certificate.gap / found.certificate.tolerance
    raise SystemExit("no draw has a loose SDP")


def best_known(problem: cs.PhaseProblem, rng: np.random.Generator) -> float:
    """By coordinate descent from 100 starts, which shares no code with the solvers."""
    c = problem.matrix.toarray()
    gram = c.conj().T @ c
    np.fill_diagonal(gram, 0)
    x = np.exp(2j * np.pi * rng.random((problem.n, 100)))
    for _, i in itertools.product(range(200), range(problem.n)):
        x[i] = np.exp(1j * np.angle(-gram[i] @ x))
    return float((abs(c @ x) ** 2).sum(axis=0).min())


def matrices(draws: int, seed: int) -> int:
    """Returns the number of false bounds."""
    header = "phasors", "draws", "certified", "false bounds", "spectral+newton is not optimal"
    table("Random matrices", *header, "median s", "longest s")
    families: tuple[Callable[..., cs.PhaseProblem], ...] = gaussian_c, planted_h
    false_bounds = 0
    for n in SIZES:
        rng, seconds, outcomes = np.random.default_rng([seed, n]), [], []
        for family in families * draws:
            problem, _ = first_loose(family(n, rng) for _ in range(10_000))
            began = process_time()
            found = cs.solve_sdp(problem, order=2).certificate
            seconds.append(process_time() - began)
            local = cs.refine(problem, cs.spectral_init(problem)).objective
            false = found.lower_bound > min(local, best_known(problem, rng))
            outcomes.append((found.certified, false, local > found.objective + found.tolerance))
        counts = np.count_nonzero(outcomes, axis=0)
        row(n, len(outcomes), *counts, f"{median(seconds):.2g}", f"{max(seconds):.2g}")
        false_bounds += int(counts[1])
    return false_bounds


def grids(seed: int) -> None:
    header = "case", "meters", "SDP's gap / tolerance", "second relaxation"
    table(f"Grids, with a limit of {GRID_SECONDS} s", *header, "seconds")
    for case, noise in GRIDS:
        network, truth = solved_case(case)
        readings = (cs.simulate(network, truth, **noise, seed=seed + k) for k in range(100))
        problem, gap = first_loose(cs.angle_problem(network, meters) for meters in readings)
        began = process_time()
        try:
            found = cs.solve_sdp(problem, order=2, time_limit=GRID_SECONDS)
            outcome = verdict(found.certificate.status)
        except cs.SolverError as error:
            outcome = str(error).split(":")[0]
        row(case, noise["meters"], f"{gap:.3g}", outcome, f"{process_time() - began:.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["matrices", "grids"])
    parser.add_argument("--draws", type=int, default=8, help="of each of two families, per size")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        warm_up("sdp2")
        false_bounds = 0 if arguments.part == "grids" else matrices(arguments.draws, arguments.seed)
        if arguments.part != "matrices":
            grids(arguments.seed)
    raise SystemExit(1 if false_bounds else 0)


if __name__ == "__main__":
    main()
