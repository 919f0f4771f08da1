"""A rough first fit, for data so dirty that a search and a certificate would be wasted on them."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from certsync._arrays import ComplexArray
from certsync.estimation.diagnostics.trials import starts_of_islands
from certsync.estimation.problem.solution import Solution, evaluate
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.model import full_model
from certsync.sync.descent import minimize

# Only on a large grid does the search cost much, and is a wrong minimum unlikely.
_LEAST_NODES = 500
_STEPS = 6
_MANY, _OUTLIER = 40, 25.0  # so many terms of the objective, each over this


def dirty_draft(problem: WlsProblem, known: Sequence[ComplexArray]) -> Solution | None:
    """The best state after a few steps from each start; None if one leaves few outliers.

    Exact powers are only penalized: beside gross errors, meeting them can take hundreds of steps.
    """
    if problem.network.n_nodes < _LEAST_NODES:
        return None
    model, drafts = full_model(problem.with_capped_weights), []
    for start in chain(known, starts_of_islands(problem)):
        run = minimize(model, problem.hold(start), max_iterations=_STEPS, far=True, clip=True)
        drafts.append(draft := evaluate(problem, run.x))
        misfit = problem.weight * problem.residual(draft.predicted) ** 2
        if np.count_nonzero(misfit > _OUTLIER) < _MANY:
            return None
    return min(drafts, key=lambda draft: draft.objective)
