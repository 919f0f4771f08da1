"""How often `estimate` names the true cause of a failed chi-square test, and how often a false one.

    python -m experiments.benchmarks.causes [CASE ...] [--meters scada] [--trials N] [--controls N]

Each fault is drawn at random until `--trials` of them have failed chi-square. The controls, clean
data and one bad meter, count whether they fail or not. Seeds run from `--seed`.
"""

import argparse
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

import certsync as cs
from certsync.estimation.diagnostics.causes import likely_cause
from certsync.estimation.diagnostics.fit import chi_square
from certsync.estimation.diagnostics.trials import Cause, local_fit
from certsync.grid.measurements import P, Q

FAULTS = (
    *("injection sign", "flow sign", "unit", "open branch", "tap", "sigma"),
    *("closed branch", "phase shift", "parallel taps"),
)
CONTROLS = "clean", "bad meter"
_MOST_DRAWS = 30  # per trial
_OTHERS_OUT = 4  # branches that are rightly out of service, beside one that is not


@dataclass(frozen=True)
class Spoiled:
    meters: cs.Measurements
    branch: int | None = None
    meter: int | None = None
    value: float | None = None
    network: cs.Network | None = (
        None  # the case that is given, if it is not the one that was loaded
    )


def with_branch(network: cs.Network, branch: int, factors: np.ndarray) -> cs.Network:
    columns = {}
    for name, factor in zip(("y_ff", "y_ft", "y_tf", "y_tt"), factors, strict=True):
        columns[name] = getattr(network, name).copy()
        columns[name][branch] *= factor
    return replace(network, **columns)


def spoil(
    network: cs.Network, truth: np.ndarray, layout: str, fault: str, seed: int
) -> Spoiled | None:
    """Readings with one fault of this kind; None if the grid cannot run with the one drawn."""
    rng = np.random.default_rng(seed)
    meters = cs.simulate(network, truth, layout, seed=rng)
    power, value, sigma = np.isin(meters.kind, [P, Q]), meters.value.copy(), meters.sigma.copy()
    if fault in ("open branch", "tap", "parallel taps"):
        return _with_wrong_case(network, meters, fault, rng)
    if fault == "closed branch":
        return _with_branch_missing(network, meters, rng)
    if fault == "phase shift":
        return _with_wrong_shift(network, meters, rng)
    if fault == "unit":
        factor = float(rng.choice([network.base_mva, 1e-3, 1e-6, 1 / network.base_mva]))
        value[power], sigma[power] = value[power] / factor, sigma[power] / factor
        return Spoiled(replace(meters, value=value, sigma=sigma), value=factor)
    meter = int(rng.choice(np.flatnonzero((sigma > 0) & (power | (fault != "sigma")))))
    if fault == "injection sign":
        value[power & (meters.site < network.n_nodes)] *= -1
    elif fault == "flow sign":
        value[power & (meters.site >= network.n_nodes + network.n_branches)] *= -1
    elif fault == "sigma":  # a dead meter
        value[meter], sigma[meter] = 0, 10 ** rng.uniform(-10, -6)
    elif fault == "bad meter":  # off by 10 to 100 sigma; a magnitude stays positive
        error = rng.choice([-1, 1]) * sigma[meter] * 10 ** rng.uniform(1, 2)
        value[meter] += error if power[meter] or value[meter] + error > 0 else -error
    spoiled = replace(meters, value=value, sigma=sigma)
    return Spoiled(spoiled, meter=meter if fault == "sigma" else None)


def _with_wrong_case(
    network: cs.Network, meters: cs.Measurements, fault: str, rng: np.random.Generator
) -> Spoiled | None:
    """The meters read the power flow of a grid that differs from the case in one place."""
    taps, ratio = network.taps, None
    if fault != "open branch":
        if not (banks := _banks(network, parallel=fault == "parallel taps")):
            return None
        bank, real = banks[rng.choice(len(banks))], network
        change = 1 + rng.choice([-1, 1]) * rng.uniform(0.0125, 0.05)
        for branch in bank:
            powers = np.array([0, 1, 1, 2] if taps.at_to_end[branch] else [2, 1, 1, 0])
            real = with_branch(real, branch, change**-powers)
        branch, ratio = bank[0], taps.ratio[bank[0]] * change
    else:
        branch = int(rng.choice(np.flatnonzero(network.in_service)))
        real = with_branch(network, branch, np.zeros(4))
        gone = np.arange(network.n_branches) == branch
        ends = {end: np.where(gone, -1, getattr(network, end)) for end in ("from_node", "to_node")}
        if len(replace(real, **ends).reference_nodes) > len(network.reference_nodes):
            return None
    try:
        return Spoiled(
            cs.simulate(real, cs.power_flow(real), meters, seed=rng), branch, value=ratio
        )
    except cs.SolverError:
        return None


def _banks(network: cs.Network, *, parallel: bool) -> list[list[int]]:
    """Each transformer alone, or else the sets of several from one node to one other."""
    tapped = np.flatnonzero(network.in_service & (network.taps.ratio > 0)).tolist()
    if not parallel:
        return [[branch] for branch in tapped]
    between = defaultdict(list)
    for branch in tapped:
        between[network.from_node[branch], network.to_node[branch]].append(branch)
    return [bank for bank in between.values() if len(bank) > 1]


def with_branches_out(network: cs.Network, count: int, rng: np.random.Generator) -> cs.Network:
    """The case with so many more branches out of service, and no more islands."""
    for branch in rng.permutation(np.flatnonzero(network.in_service)):
        fewer = network.case.changed(
            {network.labels.branches.labels[branch].item(): False}
        ).compile()
        if (fewer.n_nodes, fewer.islands.max()) == (network.n_nodes, network.islands.max()):
            network, count = fewer, count - 1
        if not count:
            break
    return network


def _with_branch_missing(
    network: cs.Network, meters: cs.Measurements, rng: np.random.Generator
) -> Spoiled | None:
    """The case has several branches out, and one of them is really closed. It has no meter."""
    real = with_branches_out(network, _OTHERS_OUT, rng)
    case = with_branches_out(real, 1, rng)
    meters = meters.select(case.site_node[meters.site] >= 0)
    missing = np.flatnonzero(real.in_service & ~case.in_service)
    try:
        seen = cs.observability(case, meters, case.to_buses(case.stored_voltage)).observable
        meters = cs.simulate(real, cs.power_flow(real), meters, seed=rng)
    except (cs.SolverError, cs.InputError):  # or it meters the angle of a current that has stopped
        return None
    if not (seen and len(missing)):
        return None
    return Spoiled(meters, int(missing[0]), network=case)


def _with_wrong_shift(
    network: cs.Network, meters: cs.Measurements, rng: np.random.Generator
) -> Spoiled | None:
    """The case has a shift wrong by 1 to 10 degrees, or as often by that of a vector group."""
    if not (banks := _banks(network, parallel=False)):
        return None
    (branch,) = banks[rng.choice(len(banks))]
    size = rng.uniform(1, 10) if rng.random() < 0.5 else rng.choice([30, 150, 180])
    turn = np.exp(1j * np.radians(rng.choice([-1, 1]) * size))
    case = with_branch(network, branch, np.array([1, turn, turn.conj(), 1]))
    return Spoiled(meters, branch, value=np.degrees(network.phase_shift[branch]), network=case)


def verdict(cause: Cause | None, fault: str, spoiled: Spoiled) -> str:
    """Right means the right kind, branch or meter, and value to within 1% or one degree."""
    if cause is None:
        return "none"
    name = "tap" if fault == "parallel taps" else fault
    right = (cause.name, cause.branch, cause.meter) == (name, spoiled.branch, spoiled.meter)
    if name == "tap":
        right &= ("off together" in cause.text.split("about as well")[0]) == (fault != name)
    if right and name == "phase shift":
        right = abs(cause.value - spoiled.value) < 1
    elif right and spoiled.value is not None:
        right = abs(cause.value / spoiled.value - 1) < 0.01
    return "right" if right else "wrong"


def diagnose(
    network: cs.Network, meters: cs.Measurements, local: bool
) -> tuple[bool, Cause | None, float]:
    """Whether chi-square fails, the cause named, and the share of the time that naming it took."""
    if not local:
        result = cs.estimate(network, meters)
        share = result.seconds["diagnostics"] / sum(result.seconds.values())
        return not result.chi_square.passed, result.likely_cause, share
    began, fit = time.process_time(), local_fit(network, meters)
    if chi_square(fit.objective, fit.problem.degrees_of_freedom).passed:
        return False, None, 0.0
    fitted, cause = time.process_time(), likely_cause(network, meters, fit.solution)
    return True, cause, 1 - (fitted - began) / (time.process_time() - began)


def measure(network: cs.Network, fault: str, options: argparse.Namespace) -> Counter:
    if fault in CONTROLS:  # so that every cause has its candidates
        network = with_branches_out(network, _OTHERS_OUT, np.random.default_rng(options.seed))
    truth, tally = cs.power_flow(network), Counter()
    trials = options.controls if fault in CONTROLS else options.trials
    for seed in range(options.seed, options.seed + _MOST_DRAWS * trials):
        if tally["trials"] == trials:
            break
        if (spoiled := spoil(network, truth, options.meters, fault, seed)) is None:
            continue
        began = time.process_time()
        failed, cause, share = diagnose(spoiled.network or network, spoiled.meters, options.local)
        seconds = time.process_time() - began
        tally["drawn"] += 1
        if failed or fault in CONTROLS:
            tally.update(["trials", verdict(cause, fault, spoiled)])
        if failed:
            tally.update(failed=1, seconds=seconds, diagnosis=share * seconds)
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["case118", "case1354pegase"])
    parser.add_argument("--meters", default="scada")
    parser.add_argument("--faults", nargs="+", choices=FAULTS + CONTROLS, default=FAULTS + CONTROLS)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--controls", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--local", action="store_true", help="one local fit in place of estimate")
    options = parser.parse_args()
    print("| Case | Fault | Drawn | Failed | Right | Wrong | None | CPU s | Of which diagnosis |")
    print("|---" * 9 + "|")
    for case in options.cases:
        network = cs.load_network(case)
        for fault in options.faults:
            tally = measure(network, fault, options)
            cells = [tally[key] for key in ("drawn", "failed", "right", "wrong", "none")]
            cells += [
                f"{tally[key] / max(tally['failed'], 1):.2f}" for key in ("seconds", "diagnosis")
            ]
            print("|", " | ".join(map(str, [case, fault, *cells])), "|", flush=True)


if __name__ == "__main__":
    main()
