"""How much each preset computes, and what the experiments share."""

import time
from dataclasses import dataclass
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import solved_case, sweep

ROOT = Path(__file__).resolve().parent.parent
PAPER_TABLES = [
    pd.read_csv(ROOT / "tests" / "data" / f"paper_table{i}.csv", index_col="case") for i in (1, 2)
]
PAPER_CASES = tuple(PAPER_TABLES[0].index)


@dataclass(frozen=True)
class Preset:
    name: str
    cases: tuple[str, ...]  # Figures 1 and 2 show the first
    masks: int  # Experiment 1; 0: none of the paper's experiments
    power_levels: int  # Experiment 2: values of sigma_s...
    trials: int  # ...and trials for each pair of sigmas
    ablation_trials: int  # 0: no ablations
    raw: Path = ROOT / "results"
    workers: int = -1
    scheduler: str | None = None

    def pick(self, full, quick):
        return quick if self.name == "quick" else full

    def sweep(self, name, trial, repeats=None, paired=(), **grid):
        """A resumable sweep. A failed trial would bias the summaries, so it stops them."""
        table = sweep(
            trial,
            grid,
            repeats=repeats or self.ablation_trials,
            paired=paired,
            path=self.raw / self.name / f"{name}.jsonl",
            workers=self.workers,
            scheduler=self.scheduler,
        )
        if table.pop("failure").notna().any():
            raise cs.SolverError(f"trials of {name} failed; run again to retry them")
        return table


PRESETS = {
    preset.name: preset
    for preset in (
        Preset(
            "quick", ("case57", "case118"), masks=6, power_levels=4, trials=1, ablation_trials=2
        ),
        Preset("standard", PAPER_CASES, masks=0, power_levels=0, trials=0, ablation_trials=20),
        Preset("paper", PAPER_CASES, masks=100, power_levels=100, trials=50, ablation_trials=0),
    )
}


def unit_weight_readings(case, rng=0, sigma_power=0.0, sigma_vm=0.0, meters="bus"):
    """The network, readings with the paper's weights of 1, and the true voltages."""
    network, truth = solved_case(case)
    weights = np.ones(network.n_sites)
    readings = cs.simulate(network, truth, meters, sigma_power, sigma_vm, rng, weights=weights)
    return network, readings, truth


def timed(trial):
    """A trial that yields rows, with the CPU time that each row took in the column `seconds`."""

    @wraps(trial)
    def with_seconds(rng, **settings):
        start = time.process_time()
        for row in trial(rng, **settings):
            yield row | {"seconds": time.process_time() - start}
            start = time.process_time()

    return with_seconds


def significant(values):
    """Values cut to 6 digits, so that a grid and its seeds are the same on every platform."""
    return [float(f"{value:.6g}") for value in values]
