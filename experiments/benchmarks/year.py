"""Peak memory and CPU time of the command on a year of snapshots, and on a tenth of it.

    python -m experiments.benchmarks.year [CASE] [--snapshots 35040] [--workers 1] [--long]

The meters are the `flows` layout. The state drifts through each day, and each reading is missing
with probability `--gaps`. The command reads a wide CSV file, or with `--long` one row per reading,
and writes the states. Memory is that of the largest process; CPU time is that of them all.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import certsync as cs
from certsync.grid import kinds

PER_DAY = 96
# A child starts with its parent's peak memory, so a small process must stand in between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:]);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_maxrss, used.ru_utime + used.ru_stime)"
)


def write_tables(folder: Path, case: str, count: int, gaps: float, long: bool) -> list[str]:
    """The command's arguments for these tables."""
    network, rng = cs.load_network(case), np.random.default_rng(0)
    truth = cs.power_flow(network)
    meters = cs.simulate(network, truth, meters="flows")
    listed_file, readings_file = folder / "list.csv", folder / "readings.csv"
    cs.write_measurements(listed_file, meters, network)
    listed = pd.read_csv(listed_file, dtype=str, keep_default_na=False).drop(columns="value")
    listed = listed.assign(sigma=meters.sigma, unit="pu")
    names = [f"M{k}" for k in range(len(meters))]
    listed.assign(name=names).to_csv(listed_file, index=False)
    rows = listed.to_csv(index=False).splitlines()
    swings = 1 + 0.1 * np.sin(2 * np.pi * np.arange(PER_DAY) / PER_DAY)
    states = (network.to_nodes(abs(truth) * np.exp(1j * np.angle(truth) * s)) for s in swings)
    day = [kinds.read(network, meters.kind, meters.site, state) for state in states]
    with open(readings_file, "w") as file:
        print(f"time,value,{rows[0]}" if long else ",".join(["time", *names]), file=file)
        for k, time in enumerate(map(str, pd.date_range("2026", periods=count, freq="15min"))):
            values = rng.normal(day[k % PER_DAY], meters.sigma)
            cells = [f"{value:.6f}" for value in values.tolist()]
            for gap in np.flatnonzero(rng.random(len(cells)) < gaps):
                cells[gap] = ""
            if long:
                file.writelines(f"{time},{c},{r}\n" for c, r in zip(cells, rows[1:], strict=True))
            else:
                print(",".join([time, *cells]), file=file)
    return [str(readings_file)] if long else [str(listed_file), "--readings", str(readings_file)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="case118")
    parser.add_argument("--snapshots", type=int, default=365 * PER_DAY)
    parser.add_argument("--workers", default="1")
    parser.add_argument("--gaps", type=float, default=0.0)
    parser.add_argument("--long", action="store_true")
    options = parser.parse_args()
    print("| Snapshots | Table, MB | Peak memory, MB | CPU, s | Verdicts |\n|---|---|---|---|---|")
    for count in options.snapshots // 10, options.snapshots:
        with TemporaryDirectory() as name:
            folder = Path(name)
            tables = write_tables(folder, options.case, count, options.gaps, options.long)
            command = [sys.executable, "-m", "certsync", "estimate", options.case, *tables]
            command += ["--out", str(folder / "states.csv"), "--workers", options.workers]
            done = subprocess.run([sys.executable, "-c", MEASURE, *command], capture_output=True)
            *summary, used = done.stdout.decode().splitlines()
            size = os.path.getsize(folder / "readings.csv")
        peak, seconds = map(float, used.split())
        peak *= 1 if sys.platform == "darwin" else 1024
        verdicts = "; ".join(line for line in summary if f" of {count} " in line)
        print(f"| {count:,} | {size / 1e6:.0f} | {peak / 1e6:.0f} | {seconds:.0f} | {verdicts} |")


if __name__ == "__main__":
    main()
