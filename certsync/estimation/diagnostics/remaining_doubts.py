"""The end of a search for bad meters: which of them go, and what the user must still be told."""

from typing import NamedTuple

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import Notice
from certsync.estimation.diagnostics.bad_data import BadDataSearch
from certsync.estimation.diagnostics.fault_columns import FaultColumns
from certsync.estimation.diagnostics.hidden_faults import HiddenFaults, Suspicion
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.observability.determined import undetermined_nodes
from certsync.estimation.observability.places import Places
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.places import describe_meter, in_words, name_branches, name_nodes

# A meter is unchecked if it is left with less than this redundancy, and this share of what it had.
_UNCHECKED, _SHARE_LEFT = 0.01, 0.1
# A trial costs several estimates, and among many errors a few agree by chance. So a fault that
# spares only one meter must explain this many.
_WORTH_A_TRIAL = 4
_MOST_TRIALS, _MOST_GROUPS = 2, 6


class Outcome(NamedTuple):
    out: BoolArray  # the meters to remove, of those searched
    cause: Cause | None
    notices: list[Notice]


def conclude(search: BadDataSearch) -> Outcome:
    """For a search that has settled."""
    if not search.bad.any():
        return Outcome(search.bad, None, [])
    whole, selection, out = search.whole, search.selection, search.out
    hidden = HiddenFaults(selection, FaultColumns(whole, search.solution.voltage, selection.fit))
    suspicions, cause = hidden.suspicions(), None
    in_doubt = np.zeros(len(selection.out), dtype=bool)
    for suspicion in suspicions[:_MOST_TRIALS]:
        others = out & ~np.isin(np.arange(len(out)), suspicion.meters)
        telling = suspicion.spared > 1 or len(suspicion.meters) >= _WORTH_A_TRIAL
        if telling and (cause := search.cause_without(others)):
            out, in_doubt[suspicion.meters] = others, True
            suspicions = [other for other in suspicions if other is not suspicion]
            break

    groups = [group for group in selection.twins() if not in_doubt[group].any()]
    for group in groups:
        if out[group[1:]].all():  # one more reading shows the conflict, and favours neither side
            out[group[1]] = False
        in_doubt[group] = True
    groups += [np.array([k]) for k in np.flatnonzero(search.needed) if not in_doubt[k]]

    notices = [_bad_data_remains(whole, groups)] if groups else []
    if suspicions := [one for one in suspicions if out[one.meters].any()]:
        notices.append(_doubts_the_case(whole, suspicions))
    if out.any() and not cause:
        redundancy = selection.covariance.redundancy
        unchecked = (redundancy < _UNCHECKED) & (selection.lost > 1 - _SHARE_LEFT)
        unchecked &= ~selection.out & ~in_doubt
        kept = ~np.pad(out, (0, len(unchecked) - len(out)))
        notices += _rests_on_meters(whole, kept, unchecked)
        notices += _rests_on_taps(whole, hidden.unchecked_taps())
    return Outcome(out, cause, notices)


def _bad_data_remains(problem: WlsProblem, groups: list[IntArray]) -> Notice:
    network, site = problem.network, problem.indexing.site
    nodes = np.isin(np.arange(network.n_nodes), network.site_node[site[np.concatenate(groups)]])
    named = [
        f"{_meters(problem, group)} check only each other"
        if len(group) > 1
        else f"{_meters(problem, group)} is needed to determine the state"
        for group in groups[:_MOST_GROUPS]
    ]
    if len(groups) > _MOST_GROUPS:
        named.append(f"and {len(groups) - _MOST_GROUPS} more such cases")
    text = (
        f"bad data remains among the meters at {name_nodes(network, nodes)}: there are too few to "
        f"tell which is wrong, or to do without it ({'; '.join(named)})"
    )
    return Notice("bad data remains", text)


def _doubts_the_case(problem: WlsProblem, suspicions: list[Suspicion]) -> Notice:
    first, *others = suspicions
    text = (
        f"Check the data and the status of {first.element}: a fault there would explain "
        f"{_meters(problem, first.meters)}, which were taken for bad meters."
    )
    if others:
        text += f" The same holds for {in_words([other.element for other in others])}."
    return Notice("suspect branch", text)


def _rests_on_meters(problem: WlsProblem, kept: BoolArray, unchecked: BoolArray) -> list[Notice]:
    if not unchecked.any():
        return []
    network = problem.network
    nodes = undetermined_nodes(Places.of(problem).select(kept & ~unchecked)).copy()
    nodes[network.site_node[problem.indexing.site[unchecked]]] = True
    text = (
        f"With the bad meters gone, the estimate at {name_nodes(network, nodes)} rests on meters "
        f"that no other checks: {_meters(problem, np.flatnonzero(unchecked))}."
    )
    return [Notice("unchecked", text)]


def _rests_on_taps(problem: WlsProblem, branches: IntArray) -> list[Notice]:
    if not len(branches):
        return []
    network = problem.network
    nodes = np.isin(
        np.arange(network.n_nodes), [network.from_node[branches], network.to_node[branches]]
    )
    text = (
        f"With the bad meters gone, the estimate at {name_nodes(network, nodes)} rests on taps "
        f"that no meter checks: {name_branches(network, branches)}. If those are wrong, a good "
        "meter was removed."
    )
    return [Notice("unchecked", text)]


def _meters(problem: WlsProblem, rows: IntArray) -> str:
    kind, site = problem.indexing.kind, problem.indexing.site
    return in_words([describe_meter(problem.network, kind[k], site[k]) for k in np.sort(rows)])
