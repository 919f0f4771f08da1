"""Hunt for a false bound or verdict on small random grids and matrices.

Each problem is minimised from many starts by a solver that shares no code with certsync, and every
certificate is checked against the known states in its region. `grids.py` describes the modes.

    python -m experiments.soundness.run 20000 --mode full     seeds 0 to 19,999; resumes if stopped
    python -m experiments.soundness.run 500 1000 --workers 2  seeds 500 to 999
    python -m experiments.soundness.run --seed 17 --dump DIR  one seed in detail, and its files

Results are appended to results/soundness-MODE.jsonl. After a change of code, pass --fresh.
A few slow calls take most of the time. `--limit` cuts those off, and reports how many.
`--exhaustive 2` also searches each grid for up to 2 seconds, and checks each complete list.
"""

import argparse
import json
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np

import certsync as cs
from experiments.soundness.examine import PROBED, STARTS, examine, known_states
from experiments.soundness.grids import MODES, draw
from experiments.soundness.matrices import draw_matrix, examine_matrix
from experiments.soundness.verdicts import CERTIFIED, EVERYWHERE, FAULTS, FOUND, JUDGED, NOTES

ROOT = Path(__file__).resolve().parents[2]
MATRIX_MODES = ("matrix", "dense")  # these draw matrices in place of grids


def _record(
    seed: int, mode: str, starts: int = STARTS, limit: float = 0, exhaustive: float = 0
) -> dict:
    began = process_time()
    if mode in MATRIX_MODES:
        h, traits = draw_matrix(seed, dense=mode == "dense")
        count, evidence = examine_matrix(h, seed, starts)
    else:
        traits = (grid := draw(seed, mode)).traits
        count, evidence = examine(
            grid, seed, starts, limit, probe=mode in PROBED, exhaustive=exhaustive
        )
    count["seconds in all"] = process_time() - began
    return {"seed": seed, "traits": traits, "count": count, "evidence": evidence}


def run(seeds: range, mode: str, path: Path, workers: int = 1, **settings) -> list[dict]:
    """The records of these seeds. Those that the file lacks are computed and appended to it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file, ExitStack() as stack:
        file.seek(0)
        whole = file.read().rpartition(b"\n")  # a run that was stopped may leave half a line
        file.truncate(len(whole[0]) + len(whole[1]))
        records = {record["seed"]: record for record in map(json.loads, whole[0].splitlines())}
        each = map
        if workers > 1:
            stack.callback((pool := ProcessPoolExecutor(workers)).shutdown, cancel_futures=True)
            each = partial(pool.map, chunksize=10)
        missing = [seed for seed in seeds if seed not in records]
        for record in each(partial(_record, mode=mode, **settings), missing):
            records[record["seed"]] = record
            file.write(json.dumps(record).encode() + b"\n")
            file.flush()
            for fault in record["evidence"]:
                print(f"seed {record['seed']}: {fault}", file=sys.stderr)
    return [records[seed] for seed in seeds]


def report(records: list[dict]) -> str:
    total, by_trait = Counter(), defaultdict(Counter)
    for record in records:
        for count in (total, by_trait["all"], *(by_trait[trait] for trait in record["traits"])):
            count.update(record["count"])
    lines = []
    for title, names in (("Fault", FAULTS), ("No fault", NOTES)):
        lines += [f"| {title} | Draws | First seeds |", "|---|---:|---|"]
        for name in names:
            seeds = [str(record["seed"]) for record in records if name in record["count"]]
            lines.append(f"| {name} | {len(seeds)} | {' '.join(seeds[:12])} |")
        lines.append("")
    lines += ["| Trait | Draws | Judged | Best found | Certified | Over all states |"]
    lines += ["|---|---:|---:|---:|---:|---:|"]
    for trait, count in sorted(by_trait.items(), key=lambda item: -item[1]["draws"]):
        shares = [f"{count[k] / max(count[JUDGED], 1):.1%}" for k in (FOUND, CERTIFIED, EVERYWHERE)]
        lines.append(f"| {trait} | {count['draws']} | {count[JUDGED]} | {' | '.join(shares)} |")
    lines += ["", "| Count | |", "|---|---:|"]
    lines += [f"| {k} | {total[k]:.0f} |" for k in sorted(total) if k not in FAULTS + NOTES]
    return "\n".join(lines)


def explain(seed: int, mode: str, starts: int, folder: Path | None, exhaustive: float = 0) -> bool:
    """Print one seed in detail, write its files if asked, and say whether it has a fault."""
    grid, states = draw(seed, mode), {}
    print(grid.network, grid.traits, grid.options)

    def show(name: str, result, given: np.ndarray | None = None) -> None:
        print(f"{name}: {getattr(result, 'certificate', result)!r}")
        if not isinstance(result, Exception):
            states[name] = result.voltage if given is None else given
            print(f"  magnitudes {np.abs(states[name])[:16]}")
            print(*(f"  {warning}\n" for warning in getattr(result, "warnings", ())), end="")

    for k, (cost, voltage) in enumerate(known_states(seed, mode)):
        states[f"known {k}"] = voltage
        print(f"known {k}: costs {cost!r}, magnitudes {np.abs(voltage)[:16].round(4)}")
    evidence = examine(grid, seed, starts, show=show, probe=mode in PROBED, exhaustive=exhaustive)[
        1
    ]
    for fault, text in evidence.items():
        print(f"FAULT {fault}. {text}")
    if folder:
        from scipy.io import savemat

        folder.mkdir(parents=True, exist_ok=True)
        savemat(folder / "case.mat", {"mpc": grid.case})
        cs.write_measurements(folder / "meters.csv", grid.measurements, grid.network)
        for name, voltage in states.items():
            cs.write_state(folder / f"{name.replace(' ', '_')}.csv", voltage, grid.network)
    return bool(evidence)


def explain_matrix(seed: int, mode: str, starts: int, folder: Path | None) -> bool:
    """The same for a matrix."""
    h, traits = draw_matrix(seed, dense=mode == "dense")
    print(h.shape, traits)
    evidence = examine_matrix(h, seed, starts, show=print)[1]
    for fault, text in evidence.items():
        print(f"FAULT {fault}. {text}")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / ("C.npy" if "C" in traits else "H.npy"), h)
    return bool(evidence)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", type=int, nargs="*", default=[2000], help="[FIRST] END")
    parser.add_argument("--mode", choices=(*MODES, *MATRIX_MODES), default="hard")
    parser.add_argument("--starts", type=int, default=STARTS, help="random starts per island")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=float, default=0, help="CPU seconds per call (Unix only)")
    parser.add_argument(
        "--exhaustive", type=float, default=0, metavar="SECONDS", help="check lists of optima"
    )
    parser.add_argument("--out", type=Path, help="the file of results")
    parser.add_argument("--fresh", action="store_true", help="discard the results in that file")
    parser.add_argument("--seed", type=int, help="show this seed alone")
    parser.add_argument(
        "--dump", type=Path, help="a folder for that seed's case, meters and states"
    )
    args = parser.parse_args(arguments)
    if args.seed is not None:
        if args.mode in MATRIX_MODES:
            return int(explain_matrix(args.seed, args.mode, args.starts, args.dump))
        return int(explain(args.seed, args.mode, args.starts, args.dump, args.exhaustive))
    if args.dump or len(args.seeds) > 2:
        parser.error("give at most two ends of a range of seeds, or --seed to go with --dump")
    path = args.out or ROOT / "results" / f"soundness-{args.mode}.jsonl"
    if args.fresh:
        path.unlink(missing_ok=True)
    seeds = range(*args.seeds)
    settings = {"starts": args.starts, "limit": args.limit, "exhaustive": args.exhaustive}
    records = run(seeds, args.mode, path, args.workers, **settings)
    print(report(records))
    return int(any(record["evidence"] for record in records))


if __name__ == "__main__":
    sys.exit(main())
