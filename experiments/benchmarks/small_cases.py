"""How many small, sparsely metered grids are decided, by which tests, and how soon.

    python -m experiments.benchmarks.small_cases            measure, print the table, and draw
    python -m experiments.benchmarks.small_cases --redraw   from the stored trials alone

A trial keeps a random share of all the meters, if those determine the state, and asks for
magnitudes from 0.5 to 1.5. Times are CPU times of the whole call. The trials and the figure go to
docs/images. The time limit is on the clock, so run this on an idle machine.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
import pandas as pd

import certsync as cs
from certsync.grid.measurements import VM
from certsync.io.atomic import write_text

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "images"
VM_RANGE = 0.5, 1.5


class Row(NamedTuple):
    case: str
    share: float
    gross: bool = False  # whether one power is off by 30 sigma


SPARSE = (
    Row("case5", 0.3),
    Row("case6ww", 0.25),
    Row("case9", 0.35),
    Row("case14", 0.35),
    Row("case9", 0.4, gross=True),
)
HARD = Row("case14", 0.4, gross=True), Row("case30", 0.5)
SIZES = tuple(Row(f"case{name}", 0.5) for name in ("5", "9", "14", "24_ieee_rts", "30"))
SHARES = tuple(Row("case14", share) for share in (0.35, 0.5, 0.65, 0.8, 0.95))


def draws(row: Row, seed: int) -> Iterator[tuple[cs.Network, cs.Measurements, cs.Estimate, float]]:
    """Observable meters, each with its default estimate and the seconds that this took."""
    network, rng = cs.load_network(row.case), np.random.default_rng(seed)
    truth = cs.power_flow(network)
    while True:
        noise = {"sigma_power": 0.02, "sigma_vm": 0.004, "seed": int(rng.integers(2**31))}
        meters = cs.simulate(network, truth, "all", **noise)
        meters = meters.select(rng.random(len(meters)) < row.share)
        if row.gross and len(powers := np.flatnonzero(meters.kind != VM)):
            value = meters.value.copy()
            value[rng.choice(powers)] += 30 * noise["sigma_power"]
            meters = replace(meters, value=value)
        began = process_time()
        try:
            result = cs.estimate(network, meters, vm_range=VM_RANGE)
        except cs.CertsyncError:
            continue
        yield network, meters, result, process_time() - began


def measure(row: Row, count: int, seed: int, time_limit: float) -> Iterator[dict]:
    for network, meters, result, seconds in islice(draws(row, seed), count):
        default = exhaustive = result.certificate.certified
        longer = seconds
        if not default and row in SPARSE + HARD:
            began = process_time()  # unlike an estimate, this stops at its verdict
            judged = cs.certify_state(
                network,
                meters,
                result.voltage,
                vm_range=VM_RANGE,
                exhaustive=True,
                time_limit=time_limit,
            )
            exhaustive, longer = judged.best_certificate.certified, process_time() - began
        yield row._asdict() | {
            "buses": network.n_buses,
            "quick": default and not result.searches[0].boxes,
            "default": default,
            "exhaustive": exhaustive,
            "boxes": result.searches[0].boxes,
            "seconds": seconds,
            "exhaustive_seconds": longer,
        }


def of_rows(trials: pd.DataFrame, *rows: Row) -> pd.DataFrame:
    return trials[pd.MultiIndex.from_frame(trials[list(Row._fields)]).isin(rows)]


def table(trials: pd.DataFrame) -> str:
    lines = ["| Case, share | Draws | Quick tests | Default | Exhaustive | Median s | Longest s |"]
    lines += ["|---|" + "---:|" * 6]
    for row in SPARSE + HARD:
        part = of_rows(trials, row)
        name = f"{row.case}, {row.share:.0%}" + (", one gross error" if row.gross else "")
        counts = [len(part), *part[["quick", "default", "exhaustive"]].sum()]
        seconds = f"{part.seconds.median():.2f}", f"{part.seconds.max():.2f}"
        lines.append(f"| {' | '.join(map(str, [name, *counts, *seconds]))} |")
    return "\n".join(lines)


def draw(trials: pd.DataFrame, path: Path) -> None:
    from certsync.study.plots.style import PAGE_WIDTH, figure
    from experiments.drawing import style, titles

    with figure(path, columns=3, width=PAGE_WIDTH, height=2.4, sharey=True) as axes:
        by_size, by_share, by_time = axes
        for ax, rows, column, factor in (
            (by_size, SIZES, "buses", 1),
            (by_share, SHARES, "share", 100),
        ):
            shares = 100 * of_rows(trials, *rows).groupby(column)[["quick", "default"]].mean()
            ax.plot(factor * shares.index, shares.default, label="with boxes", **style(0))
            ax.plot(factor * shares.index, shares.quick, label="quick tests alone", **style(1))
        groups = {"5 to 14 buses": SPARSE, "case14, gross error": HARD[:1], "case30": HARD[1:]}
        for k, (name, rows) in enumerate(groups.items()):
            part = of_rows(trials, *rows)
            # A curve ends where the first undecided trial was stopped.
            end = np.fmin(part.exhaustive_seconds[~part.exhaustive].min(), 20)
            seconds = np.geomspace(0.01, end, 200)
            needed = part.exhaustive_seconds.where(part.exhaustive, np.inf).to_numpy()
            decided = 100 * (needed[:, None] <= seconds).mean(axis=0)
            by_time.step(seconds, decided, color=f"C{k + 2}", ls=("-", "--", ":")[k], label=name)
        by_size.set(xlabel="buses", ylabel="decided (%)", ylim=(-4, 104))
        by_share.set(xlabel="meters kept (%)")
        by_time.set(xlabel="CPU seconds", xscale="log")
        by_size.figure.legend(
            handles=[*by_size.lines, *by_time.lines], loc="outside lower center", ncols=5
        )
        titles(axes, "half of the meters", "case14", "in time")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=12, help="per row; tripled on the first 5")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--redraw", action="store_true")
    args = parser.parse_args()
    stored = FOLDER / "small-cases.csv"
    if not args.redraw:
        warnings.simplefilter("ignore")
        list(islice(draws(SPARSE[2], 0), 5))  # loads the kernels
        records = []
        for row in dict.fromkeys(SPARSE + HARD + SIZES + SHARES):
            count = 3 * args.draws if row in SPARSE else args.draws
            records += measure(row, count, args.seed, args.time_limit)
        FOLDER.mkdir(exist_ok=True)
        text = pd.DataFrame(records).to_csv(index=False, float_format="%.3g", lineterminator="\n")
        write_text(stored, text)
    trials = pd.read_csv(stored)
    print(table(trials))
    draw(trials, FOLDER / "small-cases.png")


if __name__ == "__main__":
    main()
