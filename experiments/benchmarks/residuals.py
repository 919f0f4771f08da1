"""Time the diagnostics of one case, and print the peak memory of the whole process.

    python -m experiments.benchmarks.residuals [CASE] [--meters bus|flow|all]

Times are CPU times, after a smaller case has loaded the compiled kernels.
"""

import argparse
import resource
import sys
import time

import numpy as np

import certsync as cs


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def run(case: str, meters: str) -> list[str]:
    lines = ["| Step | Seconds | Peak MB so far |", "|---|---|---|"]

    def step(function, *arguments):
        began = time.process_time()
        value = function(*arguments)
        seconds = time.process_time() - began
        lines.append(f"| `{function.__name__}` | {seconds:.2f} | {peak_megabytes():.0f} |")
        return value

    network = cs.load_network(case)
    readings = cs.simulate(network, cs.power_flow(network), meters, 0.02, 0.001, seed=0)
    voltage = step(cs.estimate, network, readings).voltage
    residuals = step(cs.normalized_residuals, network, readings, voltage)
    step(cs.standard_errors, network, readings, voltage)
    step(cs.observability, network, readings, voltage)
    summary = (
        f"{case}, {len(readings)} meters. {np.isfinite(residuals).sum()} normalized residuals: "
        f"RMS {np.sqrt(np.nanmean(residuals**2)):.3f} (expected 1), "
        f"largest {np.nanmax(np.abs(residuals)):.2f}."
    )
    return [summary, "", *lines]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="case13659pegase")
    parser.add_argument("--meters", choices=("bus", "flow", "all"), default="all")
    options = parser.parse_args()
    run("case1354pegase", options.meters)
    print("\n".join(run(options.case, options.meters)))


if __name__ == "__main__":
    main()
