"""What an estimate costs when its chi-square test fails, in clean estimates of the same grid.

    python -m experiments.benchmarks.bad_fits [CASE ...] [--meters scada] [--seeds 5]

The sigmas are understated 1.5 times, or 2% of the meters have gross errors. No meter is removed.
Times are CPU times on a warm network, with the kinds of data in turns. A row gives the median
and the largest ratio over the seeds, and the diagnosis' part of the median.
"""

import argparse
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import certsync as cs
from certsync.grid.measurements import P, Q

CASES = "case300", "case1354pegase", "case2869pegase", "case9241pegase"
_UNDERSTATED, _GROSS_SHARE, _REPEATS = 1.5, 0.02, 2


class Run(NamedTuple):
    seconds: float
    result: cs.Estimate


def understated(meters: cs.Measurements, _: np.random.Generator) -> cs.Measurements:
    return replace(meters, sigma=meters.sigma / _UNDERSTATED)


def shifted(meters: cs.Measurements, rng: np.random.Generator) -> cs.Measurements:
    """Some meters, of any kind, are off by 10 to 30 sigma."""
    value, bad = meters.value.copy(), _some(meters.sigma > 0, rng)
    value[bad] += meters.sigma[bad] * rng.choice([-1, 1], len(bad)) * rng.uniform(10, 30, len(bad))
    return replace(meters, value=value)


def garbled(meters: cs.Measurements, rng: np.random.Generator) -> cs.Measurements:
    """Some powers are zeroed, negated or doubled."""
    value, bad = meters.value.copy(), _some((meters.sigma > 0) & np.isin(meters.kind, [P, Q]), rng)
    value[bad] *= rng.choice([0, -1, 2], len(bad))
    return replace(meters, value=value)


def _some(eligible: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(np.flatnonzero(eligible), round(_GROSS_SHARE * len(eligible)), replace=False)


FAULTS = {"sigmas understated": understated, "2% shifted": shifted, "2% garbled": garbled}


def run(network: cs.Network, meters: cs.Measurements) -> Run:
    began = time.process_time()
    result = cs.estimate(network, meters)
    return Run(time.process_time() - began, result)


def measure(network: cs.Network, layout: str, seeds: range) -> dict[str, list[Run]]:
    """Per kind of data and seed, the fastest of the repeats: the first pays for analysis."""
    truth, runs = cs.power_flow(network), {name: [] for name in ("clean", *FAULTS)}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        clean = cs.simulate(network, truth, layout, seed=rng)
        tables = [clean, *(spoil(clean, rng) for spoil in FAULTS.values())]
        turns = [[run(network, meters) for meters in tables] for _ in range(_REPEATS)]
        for name, own in zip(runs, zip(*turns, strict=True), strict=True):
            runs[name].append(min(own, key=lambda one: one.seconds))
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--meters", default="scada")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.seeds)
    print("| Case | Data | Clean, s | Median | Largest | Diagnosis | Certified | Causes named |")
    print("|---" * 8 + "|")
    for case in options.cases:
        runs = measure(cs.load_network(case), options.meters, seeds)
        clean = np.median([one.seconds for one in runs.pop("clean")])
        for name, own in runs.items():
            ratios = np.array([one.seconds for one in own]) / clean
            results = [one.result for one in own]
            shares = [r.seconds["diagnostics"] / sum(r.seconds.values()) for r in results]
            figures = np.median(ratios), ratios.max(), np.median(ratios * shares)
            cells = [
                *(case, name, f"{clean:.3f}", *(f"{figure:.1f}" for figure in figures)),
                f"{sum(r.certificate.certified for r in results)} of {len(results)}",
                str(sum(r.likely_cause is not None for r in results)),
            ]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
