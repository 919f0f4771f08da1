"""Why chi-square failed: the one fault, if there is one, that explains it better than bad meters.

Each fault is first screened on the linearized fit, at the cost of a few solves. One that promises
enough is put right in a copy, which is fitted again. The best is named if it restores the fit, and
if blaming single meters instead does clearly worse.
"""

from dataclasses import replace

import numpy as np

from certsync._arrays import RealArray
from certsync.errors import InputError
from certsync.estimation.diagnostics.branch_faults import branch_faults, large_shifts
from certsync.estimation.diagnostics.table_faults import (
    idle_angles,
    soften,
    tiny_sigmas,
    wrong_signs,
    wrong_units,
)
from certsync.estimation.diagnostics.trials import (
    MARGIN,
    Cause,
    Explanation,
    Trial,
    local_fit,
)
from certsync.estimation.problem.solution import Solution
from certsync.grid.measurements import VM, Measurements
from certsync.grid.network import PQ, Network
from certsync.grid.places import describe_meter

# Real sigmas are often too small. A fit within this many times its limit also counts as restored,
_UNDERSTATED = 5
_FAR_BETTER = 0.05  # if its excess is at most this share of what blaming meters leaves.
_PROMISED_SHARE = 0.5  # of what it must take off the objective, a fault shows this to first order
_FEW_NODES = 0.01  # gross errors may spoil this share of the magnitudes, and first order holds
_SAME, _AGREES = 1e-6, 3.0  # in sigmas, between a reading and a set point
_CLOCK_HOUR = 30.0  # degrees; the shift of every vector group is a multiple of it


def likely_cause(network: Network, given: Measurements, solution: Solution) -> Cause | None:
    """The cause of the poor fit of this solution. Nothing that is passed in changes."""
    try:
        return _likely_cause(network, given, solution)
    except InputError:  # a correction took absurd numbers out of range
        return None


def _likely_cause(network: Network, given: Measurements, solution: Solution) -> Cause | None:
    meters, tiny = soften(given)
    used = np.flatnonzero(~idle_angles(meters, tiny))
    if len(used) < len(given):
        given, meters, tiny = given.select(used), meters.select(used), tiny[used]
    base = local_fit(network, meters, solution.voltage)
    if not (base.solution.converged and base.plausible):
        base = min(base, local_fit(network, meters), key=lambda trial: trial.objective)

    needed, without_worst = _gain_needed(base), base.worst.objectives[:2].min()
    found = [*tiny_sigmas(base, given, tiny, needed), *wrong_signs(base, needed)]
    # First order is rough for a large fault, so a promise well short of a meter's still counts.
    least_gain = max(needed, base.outlier_cost, 0.8 * (base.objective - without_worst))
    if not any(e.cause.meter is None and e.trial.objective <= base.limit for e in found):
        found += branch_faults(base, least_gain)
    least = min([without_worst, *(e.trial.objective for e in found)])
    if least > base.limit or not base.plausible:
        found += wrong_units(base, needed)
    restored = any(e.cause.meter is None and e.trial.objective <= base.limit for e in found)
    if not (restored or (base.solution.converged and base.plausible)):
        found += large_shifts(base)
    bar = base.objective - base.outlier_cost
    found = [e for e in found if e.trial.solution.feasible and e.trial.objective < bar]
    if not found:
        return None

    best, *others = sorted(found, key=lambda explanation: explanation.cost)
    tied = [other.cause for other in others if other.cost < best.cost + MARGIN]
    tried = [e.cause.meter for e in found if e.cause.meter is not None]
    bad, left = _with_outliers(best)
    text = f"{best.cause.text}. {_outcome(best, bad, left)}"
    if not _stands(base, best, bad, left, tried):
        reason, worst = _coincidence(base, best), base.worst.meters[:1]
        if not (reason and _stands(base, best, bad, left, tried + worst)):
            return None
        meter = describe_meter(network, given.kind[worst[0]], given.site[worst[0]])
        text += f" A wrong reading of the {meter} would fit as well, but {reason}."
    for cause in tied:
        text += f" This fits about as well: {cause.text[0].lower()}{cause.text[1:]}."
    blamed = None if best.cause.meter is None else int(used[best.cause.meter])
    return replace(best.cause, text=text, meter=blamed)


def _gain_needed(base: Trial) -> float:
    """What a fault must promise to take off the objective, to be worth a trial.

    With the few worst meters left out it has to restore the fit. No fault comes near that when the
    misfit is spread over the grid or sits on many meters, so such data cost no trial.
    """
    if not base.solution.converged or base.odd_nodes.mean() > _FEW_NODES:
        return 0.0  # first order says nothing here
    freedom = base.problem.degrees_of_freedom
    far_better = min(_UNDERSTATED * base.limit, freedom + _FAR_BETTER * (base.objective - freedom))
    return _PROMISED_SHARE * max(base.worst.objectives[-1] - max(base.limit, far_better), 0.0)


def _with_outliers(best: Explanation) -> tuple[list[int], float]:
    """The meters that stay bad with the cause put right, and the objective without them."""
    worst, objectives = best.trial.outliers(spare=0)
    count = int(np.argmin(_costs(best.trial, objectives)))
    return worst[:count], float(objectives[count])


def _costs(trial: Trial, objectives: RealArray) -> RealArray:
    return objectives + trial.outlier_cost * np.arange(len(objectives))


def _stands(base: Trial, best: Explanation, bad: list[int], left: float, tried: list[int]) -> bool:
    """Whether the fit is restored, and better than by blaming a meter not yet `tried`."""
    network, freedom = base.network, max(base.problem.degrees_of_freedom, 1)
    if not left <= _UNDERSTATED * base.limit:
        return False
    if np.isin(network.site_node[base.meters.site[bad]], best.nodes).sum() > 1:
        return False  # something is wrong there, but it is not this

    def beats(rival: float) -> bool:
        # A blamed meter is as free to fit as any cause, so only a head start counts here.
        cost = left + min(best.handicap, 0) + base.outlier_cost * len(bad)
        if left <= base.limit:
            return cost + MARGIN < rival
        return cost - freedom < _FAR_BETTER * (rival - freedom)

    worst, objectives = base.outliers(spare=1, barred=tried) if tried else base.worst
    if not worst:
        return beats(base.objective)
    if base.plausible and not beats(_costs(base, objectives[1:]).min()):
        return False
    # Gross errors are beyond first order, so the meters get a real fit too.
    blamed = [*bad, next((k for k in worst if k not in bad), worst[0])]
    rival = local_fit(network, base.meters, best.trial.solution.voltage, blamed)
    if best.trial.plausible and not rival.plausible:
        return beats(base.objective)
    return beats(rival.objective + base.outlier_cost * len(bad))


def _coincidence(base: Trial, best: Explanation) -> str:
    """Why a cause is likelier than a failure of the worst meter, if that fits as well; or "".

    A meter that fails seldom lands on a number that the case foretells, unless it is stuck there.
    """
    network, meters, cause = base.network, base.meters, best.cause
    if not base.worst.meters:
        return ""
    k = base.worst.meters[0]
    node = network.site_node[meters.site[k]]
    if cause.name == "tap" and meters.kind[k] == VM and node in best.nodes:
        off = abs(meters.value[k] - abs(network.stored_voltage[node])) / meters.sigma[k]
        if network.node_type[node] != PQ and _SAME < off < _AGREES:
            return "it agrees with the case's set point there"
    if cause.name == "phase shift" and cause.value is not None and cause.branch is not None:
        change = cause.value - np.degrees(network.phase_shift[cause.branch])
        hours = round(change / _CLOCK_HOUR)
        if hours and abs(change - hours * _CLOCK_HOUR) < _AGREES * best.error < _CLOCK_HOUR / 10:
            return "the shift is that of a vector group"
    if cause.name == "closed branch" and node in best.nodes:
        as_good = best.trial.objective < base.worst.objectives[1] + MARGIN
        return "it is off by just what would flow there" if as_good else ""
    return ""


def _outcome(best: Explanation, bad: list[int], left: float) -> str:
    change = "With that put right" if best.cause.meter is None else "Without it"
    if len(bad) == 1:
        change += ", and without 1 more meter that disagrees"
    elif bad:
        change += f", and without {len(bad)} more meters that disagree"
    outcome = "is restored" if left <= best.trial.limit else "is far better, though still poor"
    return f"{change}, the fit {outcome} (objective about {float(f'{left:.3g}'):g})."
