"""The last snapshot's test, built once for all the snapshots of a `Stack`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from certsync._arrays import RealArray
from certsync.certificate import Slack
from certsync.estimation.bounds.evidence import Evidence, pose_test
from certsync.estimation.bounds.expansion import expand
from certsync.estimation.bounds.floor import FloorTest
from certsync.estimation.bounds.region import Region
from certsync.estimation.problem.indexing import hub_nodes
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.stack import Stack


def may_be_repeated(last: Evidence) -> bool:
    """Whether a stack can take this test again. The local test may get by on a wider range."""
    indexing = last.problem.indexing
    repeats = last.test == "floor" or (last.test == "local" and last.region.vm_range is None)
    return repeats and not hub_nodes(indexing.powers.rows.own_column, indexing.held).any()


def with_margin(last: Evidence) -> Evidence:
    """Multipliers that have only just passed often fail on other noise; one more round helps."""
    step = last.posed().improve(last.multipliers, np.random.default_rng(1))
    return last if step is None else replace(last, multipliers=step.multipliers)


def stacked_slack(
    stack: Stack, solution: Solution, regions: Sequence[Region], last: Evidence, *, retune: bool
) -> tuple[Slack, RealArray] | None:
    """The slack of the `last` test, with a block for each snapshot on its own region.

    Also the multipliers, a row for each. With `retune`, the meters need not be those of `last`.
    """
    copies = stack.copies
    low, high = np.concatenate([r.low for r in regions]), np.concatenate([r.high for r in regions])
    where = Region(last.region.vm_range, max(each.objective for each in regions), low, high)
    test = pose_test(last.test, expand(stack, solution), where)
    if test is None:
        return None
    if not isinstance(test, FloorTest):
        return test.slack(np.empty(0)), np.empty((copies.count, 0))
    nodes = np.arange(len(low))
    places = stack.indexing.remember_for_pattern(
        "multipliers", lambda: copies.by_copy(np.append(nodes, test.graph.shape.links[1]))
    )
    multipliers = np.empty(places.size)
    multipliers[places] = last.tuning if retune else last.multipliers
    if retune:
        multipliers = test.tuned(multipliers, group=nodes // copies.n)
    return test.slack(multipliers), multipliers[places]
