"""The figures of docs/reference/proof-files.md.

    python -m experiments.soundness.proofs cases           gap, CPU time and size on four cases
    python -m experiments.soundness.proofs soundness 500   seeds 0 to 499 of the soundness study
    python -m experiments.soundness.proofs soundness 500 --mode full

The second holds each bound of the checker against the states that the study's own solver knows.
It appends to results/proofs-MODE.jsonl, and resumes if stopped.
"""

import argparse
import json
import sys
import warnings
from collections import Counter
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

import certsync as cs
from certsync import checker
from certsync.estimation.bounds.request import Request
from certsync.study import solved_case
from experiments.soundness.examine import known_states
from experiments.soundness.grids import MODES, draw

ROOT = Path(__file__).resolve().parents[2]

CASES = "case14", "case300", "case1354pegase", "case13659pegase"
METERING = {
    "angles": {},
    "full": {"sigma_vm": 0.004},
    "scada": {"meters": "scada"},
    "pmu": {"meters": "pmu"},
}
EXCEEDED = "bounds above a known state"


def measure(case: str, metering: str, path: Path) -> str:
    network, truth = solved_case(case)
    meters = cs.simulate(network, truth, **METERING[metering])
    result = cs.estimate(network, meters)
    try:
        cs.write_proof(path, (network, meters), result)
    except cs.SolverError as error:
        return f"| {case} | {metering} | {error} |"
    began = process_time()
    verdict = checker.check(checker.load(str(path)))
    seconds, share = process_time() - began, float(1 - verdict.lower_bound / verdict.objective)
    cells = [case, metering, result.evidence[0].test, verdict.fault or f"{share:.0e}"]
    return f"| {' | '.join(cells)} | {seconds:.2g} | {path.stat().st_size / 1e6:.2g} |"


def trial(seed: int, mode: str, path: Path) -> dict[str, int]:
    grid, count = draw(seed, mode), Counter(grids=1)
    problem = grid.network, grid.measurements
    try:
        with warnings.catch_warnings(action="ignore"):
            result = cs.estimate(*problem, tests=Request().quick.tests, **grid.options)
    except cs.CertsyncError:
        return count
    if not result.certificate.certified:
        return count
    count["certified"] = 1
    try:
        cs.write_proof(path, problem, result)
    except cs.SolverError as error:
        return count + Counter([str(error).partition(" (")[0]])
    count["accepted"] = int(cs.check_proof(path, problem, allow_removed=True).accepted)
    bound = checker.check(checker.load(str(path))).lower_bound
    low, high = result.certificate.vm_range or (0, np.inf)
    known = [(cost, np.abs(v)) for cost, v in known_states(seed, mode, result.voltage)]
    costs = [cost for cost, u in known if low <= u.min() and u.max() <= high]
    count["proofs with a known state in their region"] = int(bool(costs))
    count["known states compared"] = len(costs)
    count[EXCEEDED] = sum(bound > Fraction(cost) for cost in costs)
    return count


def soundness(seeds: range, mode: str, path: Path) -> int:
    log = ROOT / "results" / f"proofs-{mode}.jsonl"
    log.parent.mkdir(exist_ok=True)
    with log.open("a+", buffering=1) as file:
        file.seek(0)
        counts = dict(map(json.loads, file))
        for seed in seeds:
            if seed not in counts:
                counts[seed] = trial(seed, mode, path)
                file.write(json.dumps([seed, counts[seed]]) + "\n")
    print("| Outcome | Count | First seeds |\n|---|---:|---|")
    for name in dict.fromkeys(name for seed in seeds for name in counts[seed]):
        hits = [seed for seed in seeds if counts[seed].get(name)]
        print(f"| {name} | {sum(counts[seed][name] for seed in hits)} | {hits[:12]} |")
    return int(any(counts[seed].get(EXCEEDED) for seed in seeds))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("cases").add_argument("names", nargs="*", default=CASES)
    study = commands.add_parser("soundness")
    study.add_argument("grids", type=int)
    study.add_argument("--mode", choices=MODES, default="hard")
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        path = Path(folder) / "proof.json"
        if args.command == "soundness":
            return soundness(range(args.grids), args.mode, path)
        print("| Case | Meters | Test | Gap / objective | Seconds | MB |")
        print("|---|---|---|---:|---:|---:|")
        for case in args.names:
            for metering in METERING:
                print(measure(case, metering, path), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
