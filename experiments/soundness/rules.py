"""What each start, rule and attempt of the search is worth.

It makes the table in docs/reference/ablations.md.

    python -m experiments.soundness.rules soundness 3000    the soundness study's first 3,000 grids
    python -m experiments.soundness.rules reach             the layouts of experiments/reach.py

Each draw is searched once as shipped, and again without each rule that had a say in that search.
A rule's reruns end once it has shown its worth, or has had its share of CPU time. Results are
appended to results/rules-STUDY.jsonl, and a run resumes from them. After a change of code, pass
--fresh. It needs Unix, to cut off slow draws.
"""

import argparse
import json
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from time import process_time
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import certsync as cs
from certsync.estimation.bounds import attempts, running
from certsync.estimation.bounds.region import usual_range
from certsync.estimation.bounds.request import Request
from certsync.estimation.fitting import pose_islands
from certsync.estimation.solve import search, starts, stopping
from certsync.estimation.solve.across_islands import gather, search_islands
from certsync.estimation.solve.search import Found
from certsync.estimation.solve.starts import Start
from certsync.estimation.solve.stopping import Standing
from experiments import reach
from experiments.presets import ROOT
from experiments.soundness.examine import _cpu_limit, _OutOfTime
from experiments.soundness.grids import draw

ENOUGH = 5  # draws that end worse without a rule
LARGE_CASES = "case_ACTIVSg25k", "case_ACTIVSg70k"  # some attempts serve only at this size
LOSSES = "certificate", "state", "tie", "uniqueness", "range", "bound"


class Draw(NamedTuple):
    name: str
    network: cs.Network
    meters: cs.Measurements
    options: dict


class Rule(NamedTuple):
    off: Callable[[], AbstractContextManager]
    had_a_say: Callable[[Found], bool] | None = None  # by the search's record...
    watch: Callable[[Callable], AbstractContextManager] | None = None  # ...or by watching it


def _descents(found: Found) -> list:
    return [descent for island in found.searches for descent in island.descents]


def start_rule(kind: Start) -> Rule:
    def others(*arguments):
        planned = list(starts.planned_starts(*arguments))
        kept = [start for start in planned if start.kind is not kind]
        return iter(kept if kept and kept[0].kind in (Start.SPECTRAL, Start.FLAT) else planned)

    return Rule(
        partial(patch.object, search, "planned_starts", others),
        lambda found: any(each.start is kind and each.preferred for each in _descents(found)),
    )


def stop_rule(stop: stopping.Stop) -> Rule:
    others = {key: rule for key, rule in stopping.RULES.items() if key is not stop}
    return Rule(
        partial(patch.object, stopping, "RULES", others),
        lambda found: any(island.stop is stop for island in found.searches),
    )


def attempt_rule(module, listing: str, attempt: Callable) -> Rule:
    """It had a say if it certified some state, or was the last to be made for a positive bound."""

    def had_a_say(found: Found) -> bool:
        decided = [each.attempts[-1] for each in _descents(found) if each.certified]
        if found.certificate.lower_bound > 0:
            decided += [name for island in found.searches for name in island.attempts[-2:]]
        return attempt.__name__ in decided

    others = tuple(each for each in getattr(module, listing) if each is not attempt)
    return Rule(partial(patch.object, module, listing, others), had_a_say)


def answer_rule(owner, name: str, answer) -> Rule:
    """A function or property that, switched off, always gives this answer."""
    original = vars(owner)[name]
    function = original if callable(original) else lambda self: original.__get__(self, owner)
    wrap = (lambda plain: plain) if callable(original) else property

    def watch(note: Callable) -> AbstractContextManager:
        def watched(*arguments, **keywords):
            if (result := function(*arguments, **keywords)) is not answer:
                note()
            return result

        return patch.object(owner, name, wrap(watched))

    return Rule(partial(patch.object, owner, name, wrap(lambda *_, **__: answer)), watch=watch)


def threshold_rule(owner, name: str, value, had_a_say: Callable[[Found], bool]) -> Rule:
    return Rule(partial(patch.object, owner, name, value), had_a_say)


def _restarted(found: Found, above: int = 0) -> bool:
    late = any(each.start in (Start.RANDOM, Start.RESTART) for each in _descents(found))
    return late and len(found.solution.voltage) > above


def _small(found: Found) -> bool:
    return len(found.solution.voltage) <= stopping.FEW_NODES and len(_descents(found)) > 1


def _large(found: Found) -> bool:
    return len(found.solution.voltage) > stopping._MANY_NODES and not found.certificate.certified


def rules() -> dict[str, Rule]:
    kinds = Start.SPECTRAL, Start.FLAT, Start.RANDOM, Start.RESTART
    lists = (attempts, "ATTEMPTS"), (search, "FINAL_ATTEMPTS")
    return {
        **{f"start `{kind}`": start_rule(kind) for kind in kinds},
        **{f"stop `{stop}`": stop_rule(stop) for stop in stopping.RULES},
        **{
            f"attempt `{attempt.__name__}`": attempt_rule(module, listing, attempt)
            for module, listing in lists
            for attempt in getattr(module, listing)
        },
        "an odd magnitude is suspect": answer_rule(Standing, "odd", False),
        "the meters may explain a misfit": answer_rule(Standing, "_meters_are_to_blame", False),
        "convergence may stand in for `unique`": answer_rule(Standing, "_looks_right", False),
        "a tie may borrow the last bound": answer_rule(search.Search, "_by_last_bound", None),
        "multipliers: give up if hopeless": answer_rule(running, "_hopeless", False),
        "multipliers: give up if slow": answer_rule(running, "_too_slow", False),
        "multipliers: give up if unpaired": answer_rule(running, "_defeated_by_unpaired", False),
        "multipliers: resume": answer_rule(attempts, "_improved_multipliers", None),
        "widen a miss by rounding": answer_rule(running, "_missed_by_rounding", False),
        "random starts are on trial": threshold_rule(
            search, "FEW_NODES", math.inf, partial(_restarted, above=stopping.FEW_NODES)
        ),
        "but not up to 12 buses": threshold_rule(search, "FEW_NODES", 0, _restarted),
        "more doubt up to 12 buses": threshold_rule(stopping, "FEW_NODES", 0, _small),
        "less doubt above 200 buses": threshold_rule(stopping, "_MANY_NODES", math.inf, _large),
        "random starts 7 to 12": threshold_rule(
            starts,
            "_RANDOM_STARTS",
            6,
            lambda found: any(d.preferred for d in _descents(found)[7:]),
        ),
    }


def soundness_draws(count: int) -> Iterator[Callable[[], Draw]]:
    def grid(seed: int) -> Draw:
        drawn = draw(seed, "full" if seed % 2 else "hard")
        return Draw(f"seed {seed}", drawn.network, drawn.measurements, drawn.options)

    return (partial(grid, seed) for seed in range(count))


def reach_draws(count: int) -> Iterator[Callable[[], Draw]]:
    """`count` seeds of each layout on each case. Unpaired meters get their ranges."""

    def metered(case: str, how: tuple, seed: int) -> Draw:
        network, truth = reach.solved_case(case)
        ranges = {"vm_range": usual_range(np.abs(truth) * 0.99), "angle_range_degree": 45}
        meters = cs.simulate(network, truth, *how, seed=seed)
        return Draw(f"{case} {how} {seed}", network, meters, ranges if "unpaired" in how else {})

    layouts = [("bus", *noise) for noise in reach.NOISES] + [(name,) for name in reach.LAYOUTS]
    plan = [(case, how) for case in reach.PAPER_CASES for how in (*layouts, ("unpaired",))]
    plan += [(network.name, ("feeder",)) for network, _ in reach.radial_cases()]
    hard = ("bus", 1.0, 0.004), ("flows", 0.3, 0.004)  # noise that defeats the tests
    plan += [(case, how) for case in ("case300", *reach.PAPER_CASES[:2]) for how in hard]
    plan += [(case, how) for case in LARGE_CASES for how in (("bus",), *layouts[:2])]
    return (partial(metered, case, how, seed) for case, how in plan for seed in range(count))


def _search(one: Draw, limit: float) -> tuple[Found | None, float]:
    """The result, or None if it was refused or cut off, and the CPU seconds of the search."""
    request, began = Request(**one.options), process_time()
    try:
        problem, islands = pose_islands(one.network, one.meters, "auto")
        began = process_time()
        with _cpu_limit(limit * (1 + one.network.n_nodes / 500)):
            found = gather(problem, islands, search_islands(islands, request, {}, None), request)
    except (cs.CertsyncError, _OutOfTime):
        found = None
    return found, process_time() - began


def loss(shipped: Found, other: Found) -> str | None:
    """The gravest way, if any, in which the other result is the worse."""
    ours, theirs = shipped.certificate, other.certificate
    higher = theirs.objective > ours.objective + max(ours.tolerance, 1e-6)
    worse_state = shipped.solution.admissible and (higher or not other.solution.admissible)
    if worse_state:
        return "state"
    if ours.objective > theirs.objective + max(theirs.tolerance, 1e-6):
        return None
    if ours.certified != theirs.certified:
        return "certificate" if ours.certified else None
    if _off_nominal(other) > _off_nominal(shipped) + 0.1:
        return "tie"
    if not ours.certified:
        return "bound" if theirs.lower_bound < ours.lower_bound - 0.01 * ours.objective else None
    if ours.unique and not theirs.unique:
        return "uniqueness"
    floor, their_floor = (each.vm_range[0] if each.vm_range else 0 for each in (ours, theirs))
    fewer_angles = theirs.angle_range_degree and not ours.angle_range_degree
    return "range" if their_floor > floor or fewer_angles else None


def _off_nominal(found: Found) -> float:
    return float(np.linalg.norm(np.abs(found.solution.voltage) - 1))


def examine(one: Draw, chosen: dict[str, Rule], limit: float) -> dict[str, dict]:
    """What switching off each rule that has a say in this draw does to it."""
    noted: set[str] = set()
    with ExitStack() as watching:
        for name, rule in chosen.items():
            if rule.watch:
                watching.enter_context(rule.watch(partial(noted.add, name)))
        shipped = _search(one, limit)[0]
    if shipped is None:
        return {}
    noted |= {name for name, rule in chosen.items() if rule.had_a_say and rule.had_a_say(shipped)}
    seconds = _search(one, 2 * limit)[1] if noted else 0  # the first search also built the caches
    effects = {}
    for name in sorted(noted):
        with chosen[name].off():
            other, spent = _search(one, 2 * limit)
        effects[name] = effect = {"reruns": 1, "with": seconds, "without": spent}
        if other is None:
            effect["cut off"] = 1
        elif lost := loss(shipped, other):
            effect[lost] = 1
        elif loss(other, shipped):
            effect["better"] = 1
    return effects


def run(draws: Iterator, path: Path, chosen: dict[str, Rule], limit: float, share: float) -> dict:
    """Each rule's totals. The draws that the file lacks are examined, and appended to it."""
    totals: dict[str, Counter] = defaultdict(Counter)
    path.parent.mkdir(parents=True, exist_ok=True)
    done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def in_doubt(total: Counter) -> bool:
        return sum(total[kind] for kind in LOSSES) < ENOUGH and total["without"] < share

    for number, make in enumerate(draws):
        if number < len(done):
            record = done[number]
        else:
            one, left = make(), {k: rule for k, rule in chosen.items() if in_doubt(totals[k])}
            record = {"draw": one.name, "effects": examine(one, left, limit)}
            with path.open("a") as file:
                print(json.dumps(record), file=file)
        for name, effect in record["effects"].items():
            totals[name].update(effect)
    return {name: totals[name] for name in chosen}


def report(totals: dict[str, Counter]) -> str:
    lines = ["| Switched off | Reruns | Lost | Better | Cut off | CPU time |", "|---" * 6 + "|"]
    for name, total in totals.items():
        lost = ", ".join(f"{total[kind]} {kind}" for kind in LOSSES if total[kind]) or "nothing"
        ratio = f"{total['without'] / total['with']:.2g} times" if total["reruns"] else ""
        cells = name, total["reruns"], lost, total["better"], total["cut off"], ratio
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main(arguments: list[str] | None = None) -> None:
    studies = {"soundness": soundness_draws, "reach": reach_draws}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study", choices=studies)
    add("count", type=int, nargs="?", default=1, help="grids, or seeds for each case and layout")
    add("--only", nargs="+", default=[""], metavar="WORD", help="the rules with such a word")
    add("--limit", type=float, default=0.4, help="CPU seconds for a search on a small grid")
    add("--share", type=float, default=10, help="CPU seconds for the reruns of each rule")
    add("--out", type=Path, help="the file of results")
    add("--fresh", action="store_true", help="discard the results in that file")
    args = parser.parse_args(arguments)
    path = args.out or ROOT / "results" / f"rules-{args.study}.jsonl"
    if args.fresh:
        path.unlink(missing_ok=True)
    chosen = {k: rule for k, rule in rules().items() if any(word in k for word in args.only)}
    with warnings.catch_warnings(action="ignore"):
        print(report(run(studies[args.study](args.count), path, chosen, args.limit, args.share)))


if __name__ == "__main__":
    main()
