"""What the removal of bad data costs and catches, with 2% of gross errors.

    python -m experiments.benchmarks.removal [CASE ...] [--seeds 5] [--rival N] [--controls N]

Each bad meter is zeroed, negated, doubled or shifted by 10 to 100 sigma; only a power is zeroed or
negated. Many such errors are too small to be seen. Costs are CPU times on a warm network, in clean
estimates of the same meters. The rival, run on the first `--rival` seeds, is the classical rule:
remove the meter with the largest normalized residual, fit again, and repeat. `--controls` counts
the runs on clean data that lose a meter.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np

import certsync as cs
from certsync.estimation.diagnostics.bad_data import removable
from certsync.estimation.diagnostics.residuals import Deflation, default_threshold, linearize
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.estimation.solve.minimum import find_minimum
from certsync.grid.measurements import P, Q

CASES = "case1354pegase", "case2869pegase", "case9241pegase"
_SHARE, _ALIKE, _MOST_SUSPECTS = 0.02, 1e-4, 25


def with_gross_errors(
    meters: cs.Measurements, rng: np.random.Generator
) -> tuple[cs.Measurements, np.ndarray]:
    """The spoiled meters, and which are bad."""
    noisy, value = np.flatnonzero(meters.sigma > 0), meters.value.copy()
    bad = rng.choice(noisy, round(_SHARE * len(noisy)), replace=False)
    shift = meters.sigma[bad] * rng.choice([-1, 1], len(bad)) * 10 ** rng.uniform(1, 2, len(bad))
    way, power = rng.integers(4, size=len(bad)), np.isin(meters.kind[bad], [P, Q])
    way[~power & (way < 2)] = 3
    shift = np.where(power, shift, np.maximum(shift, -np.abs(value[bad]) / 2))
    value[bad] = np.choose(way, [0, -value[bad], 2 * value[bad], value[bad] + shift])
    return replace(meters, value=value), bad


def one_by_one(network: cs.Network, meters: cs.Measurements) -> list[int]:
    """The meters that the classical rule removes, with local fits and no certificate."""
    problem, removed = pose(network, meters), []
    voltage = network.to_nodes(cs.estimate(network, meters).voltage)
    while (worst := _worst(problem, voltage)) is not None:
        removed.append(int(np.flatnonzero(problem.active)[worst]))
        problem = problem.without([worst])
        voltage = find_minimum(problem, voltage).voltage
    return removed


def _worst(problem: WlsProblem, voltage: np.ndarray) -> int | None:
    """It passes over critical meters and pairs that only check each other, and discounts them."""
    left = Deflation.of(linearize(problem, voltage))
    threshold = default_threshold(int(np.isfinite(left.normalized).sum()))
    for _ in range(_MOST_SUSPECTS):
        score, redundancy = np.sqrt(left.gain), left.redundancy
        if score.max() <= threshold:
            break
        equals = np.flatnonzero(score >= (1 - _ALIKE) * score.max())
        worst = int(equals[np.argmax(redundancy[equals])])
        left = left.without(worst)
        alike = (left.redundancy <= _ALIKE * redundancy) & (redundancy >= 0.01 * redundancy[worst])
        if np.count_nonzero(alike & left.fit.noisy) <= 1 and removable(problem, worst):
            return worst
    return None


def timed(network: cs.Network, meters: cs.Measurements, **options) -> tuple[float, cs.Estimate]:
    began = time.process_time()
    result = cs.estimate(network, meters, **options)
    return time.process_time() - began, result


def measure(network: cs.Network, options: argparse.Namespace) -> list[str]:
    truth, ratios, counts, against = cs.power_flow(network), [], [], np.zeros(4, dtype=int)
    for seed in range(options.seed, options.seed + options.seeds):
        rng = np.random.default_rng(seed)
        clean = cs.simulate(network, truth, options.meters, seed=rng)
        dirty, bad = with_gross_errors(clean, rng)
        # This pays for the analysis, and the first time for loading the kernels.
        cs.estimate(network, clean if ratios else dirty, remove_bad_data=True)
        before, (seconds, result) = (
            timed(network, clean)[0],
            timed(network, dirty, remove_bad_data=True),
        )
        ratios.append(seconds / min(before, timed(network, clean)[0]))
        ours = _tally(result.removed, bad)
        counts.append([len(bad), *ours, result.certificate.certified, bool(result.likely_cause)])
        if len(ratios) <= options.rival:
            against += [*ours, *_tally(one_by_one(network, dirty), bad)]
    cells = [f"{np.median(ratios):.1f}", f"{max(ratios):.1f}", *map(str, np.sum(counts, axis=0))]
    cells.append("{} and {}, against {} and {}".format(*against) if options.rival else "")
    controls = (
        cs.simulate(network, truth, options.meters, seed=s) for s in range(options.controls)
    )
    losing = sum(bool(cs.estimate(network, m, remove_bad_data=True).removed) for m in controls)
    return [*cells, f"{losing} of {options.controls}"]


def _tally(removed, bad: np.ndarray) -> tuple[int, int]:
    """The bad meters caught, and the good ones lost."""
    caught = int(np.isin(removed, bad).sum())
    return caught, len(removed) - caught


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--meters", default="scada")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rival", type=int, default=0)
    parser.add_argument("--controls", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cs.CertsyncWarning)
    print(
        "| Case | Median cost | Largest | Bad | Caught | Good ones lost | Certified | Causes named "
        "| Caught and lost, against the rival | Clean runs that lose one |"
    )
    print("|---" * 10 + "|")
    for case in options.cases:
        print("|", " | ".join([case, *measure(cs.load_network(case), options)]), "|", flush=True)


if __name__ == "__main__":
    main()
