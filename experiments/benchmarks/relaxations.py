"""Set the SDP, the staircase and trust regions against the spectral pipeline, in Markdown tables.

    python -m experiments.benchmarks.relaxations [--quick]

Meters are P and Q at every bus, at sigma_power 0.02 and seed 0. Times are wall-clock seconds on
one thread, without imports, compilation or the ordering of the matrix, so use a quiet machine.
"""

import argparse
import time

from threadpoolctl import threadpool_limits

import certsync as cs
from certsync.study.compare.run import warm_up

SMALL = ("case14", "case30", "case57", "case118")
LARGE = ("case300", "case_ACTIVSg500", "case1354pegase", "case1888rte", "case2869pegase")
LARGEST = "case13659pegase"
REFERENCE = "spectral+newton"
QUICK_METHODS = (REFERENCE, "spectral+gauss-newton", "spectral+trust-region", "staircase")
SDP_SECONDS, ABLATION_SECONDS, STAIRCASE_SECONDS = 120, 10, 120
REPEATS = 5


def angle_problem(case: str, sigma_vm: float = 0.0) -> cs.PhaseProblem:
    network = cs.load_network(case)
    meters = cs.simulate(network, cs.power_flow(network), sigma_power=0.02, sigma_vm=sigma_vm)
    return cs.angle_problem(network, meters)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title: str, *header: str) -> None:
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def verdict(status: str) -> str:
    return status.replace("_", " ")


def sdp_cells(case: str, solver: str, scaled: bool, time_limit: float) -> list[object]:
    """Seconds, status, rank, and how far the safe bound lies below the certified optimum."""
    problem = angle_problem(case)
    (reference,) = cs.compare(problem, REFERENCE, repeats=1)
    if reference.status != "certified":
        raise SystemExit(f"{case}: the spectral pipeline is not certified")
    began = time.perf_counter()
    try:
        found = cs.solve_sdp(problem, solver, scaled=scaled, time_limit=time_limit)
    except cs.SolverError as error:
        return [f"{time.perf_counter() - began:.3g}", str(error).split(" (")[0], "", ""]
    seconds, shortfall = time.perf_counter() - began, 1 - found.lower_bound / reference.objective
    return [f"{seconds:.3g}", verdict(found.certificate.status), found.rank, f"{shortfall:.0e}"]


def local_methods(cases: tuple[str, ...]) -> None:
    title = f"Milliseconds to a point and its certificate (iterations), best of {REPEATS}"
    table(title, "case", *QUICK_METHODS)
    for case in cases:
        problem, cells = angle_problem(case), []
        for run in cs.compare(problem, QUICK_METHODS, repeats=REPEATS):
            cell = verdict(run.status)
            if cell == "certified":
                # The staircase's own time already includes a certificate.
                seconds = run.seconds_min + (run.method != "staircase") * run.certificate_seconds
                cell = f"{1e3 * seconds:.3g} ({run.iterations})"
            cells.append(cell)
        row(case, *cells)


def sdp(cases: tuple[str, ...], ablated: tuple[str, ...]) -> None:
    columns = "seconds", "status", "rank", "1 - bound / certified spectral objective"
    table(f"The SDP with SCS, given {SDP_SECONDS} s", "case", *columns)
    for case in cases:
        row(case, *sdp_cells(case, "SCS", True, SDP_SECONDS))
    table(f"Other forms and solvers, given {ABLATION_SECONDS} s", "case", "form", *columns)
    for case in ablated:
        for solver, scaled in ("SCS", False), ("CLARABEL", True):
            form = f"{'scaled blocks' if scaled else 'textbook'}, {solver}"
            row(case, form, *sdp_cells(case, solver, scaled, ABLATION_SECONDS))


def staircase(cases: tuple[str, ...]) -> None:
    title = f"The staircase at sigma_vm 0.001 with magnitudes fixed, given {STAIRCASE_SECONDS} s"
    table(title, "case", "seconds", "outcome", "rank", "objective", "bound", "SDP's relative gap")
    for case in cases:
        problem = angle_problem(case, sigma_vm=0.001)
        began = time.perf_counter()
        found = cs.solve_staircase(problem, time_limit=STAIRCASE_SECONDS)
        seconds = f"{time.perf_counter() - began:.3g}"
        figures = f"{found.certificate.objective:.6e}", f"{found.lower_bound:.6e}"
        gap = 1 - found.lower_bound / found.relaxed_objective
        row(case, seconds, found.status, found.rank, *figures, f"{gap:.0e}")


def full_problem(cases: tuple[str, ...]) -> None:
    title = f"The full problem at sigma_vm 0.004, given {SDP_SECONDS} s"
    table(title, "case", "estimate, s", "status", "SDP, s", "solved", "rank", "bound / optimum")
    for case in cases:
        network = cs.load_network(case)
        meters = cs.simulate(network, cs.power_flow(network), sigma_power=0.02, sigma_vm=0.004)
        ours, relaxed = cs.compare((network, meters), ["estimate", "sdp"], time_limit=SDP_SECONDS)
        cells = [relaxed.status, "", "", ""]
        if found := relaxed.result:
            share = f"{found.lower_bound / ours.objective:.3f}"
            cells = [f"{relaxed.seconds:.3g}", found.solved, found.rank, share]
        row(case, f"{ours.seconds:.2g}", verdict(ours.status), *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the smallest case only")
    quick = slice(1 if parser.parse_args().quick else None)
    for solver in ("SCS", "CLARABEL"):
        warm_up("sdp", solver)
    warm_up("staircase")
    with threadpool_limits(1):
        local_methods((*SMALL, *LARGE, LARGEST)[quick])
        sdp((*SMALL, *LARGE)[quick], SMALL[:3][quick])
        staircase(("case118", "case1354pegase", "case2383wp", LARGEST)[quick])
        full_problem((*SMALL, *LARGE[:3])[quick])


if __name__ == "__main__":
    main()
