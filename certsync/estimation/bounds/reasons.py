"""Why a state is not certified, in the user's terms, and what to try."""

import numpy as np

from certsync._arrays import BoolArray, RealArray
from certsync.certificate import Status
from certsync.estimation.bounds.candidate import Assessment
from certsync.estimation.bounds.expansion import expand
from certsync.estimation.bounds.pairs import untied_nodes
from certsync.estimation.bounds.region import USUAL, outside
from certsync.estimation.bounds.request import LARGEST_ISLAND, TESTS, Request
from certsync.estimation.problem.exact_meters import any_may_be_missed, may_be_missed
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.kinds import KINDS
from certsync.grid.places import name_nodes
from certsync.linalg.ball import group_sum, squared_modulus

_ANGLE_RANGE = "--angle-range 45 (angle_range_degree=45)"
_COLLAPSED = 0.5  # per unit: of two magnitudes that draw the same power, the lower is under this
_IN_THE_WAY = 0.1  # a node is a place of trouble if its obstacle is this share of the largest
_MOST_NAMED = 5
_LOOSE_ANGLE = 0.1  # radians: the standard error of an angle whose neighbours are known
_ZERO_SIGMAS = 5  # a current this near zero bends the objective more than its meter pays for


def reason(
    problem: WlsProblem, solution: Solution, assessment: Assessment, request: Request
) -> str:
    cause = (
        _not_a_candidate(problem, solution, request)
        or _costly_exact_meters(problem, solution, assessment)
        or _rounding(assessment)
        or _unpaired(problem, assessment, request)
        or _small_current(problem, solution, assessment)
        or _unfinished(solution, request)
        or _weak_branch(problem, assessment)
        or _misfit(problem, solution)
        or _collapsed(problem, solution, request)
        or _loose(problem, solution, assessment, request)
    )
    return cause + _about_boxes(problem, assessment, request)


def trouble(problem: WlsProblem, assessment: Assessment) -> BoolArray:
    """The nodes whose meters stand in the way of a certificate, as far as is known."""
    unpaired = untied_nodes(problem)
    return unpaired if unpaired.any() else _in_the_way(problem, assessment.obstacles)


def _about_boxes(problem: WlsProblem, assessment: Assessment, request: Request) -> str:
    if request.exhaustive and problem.network.n_nodes > LARGEST_ISLAND:
        return f" An exhaustive search takes islands of up to {LARGEST_ISLAND} buses."
    if "exhaustive" in assessment.findings:
        return (
            " The exhaustive search ended undecided: try a longer --time-limit, or a --vm-range "
            "(time_limit=, vm_range=)."
        )
    if "boxes" in assessment.findings:
        return (
            " A short search of all states ended undecided, and --exhaustive goes on with it "
            "(exhaustive=True)."
        )
    return ""


def _not_a_candidate(problem: WlsProblem, solution: Solution, request: Request) -> str:
    if not solution.feasible:
        miss = np.abs(problem.residual(solution.predicted)) * may_be_missed(problem)
        return (
            "No state was found that meets every exact power (sigma 0). The best one misses "
            f"{_name_exact_meters(problem, miss)} the most. Give the less certain ones a sigma."
        )
    if not (solution.outside and request.vm_range):
        return ""
    beyond = outside(request.vm_range, solution.voltage)
    cause = "the exact meters seem to leave no state within it"
    if (held := beyond & problem.indexing.held).any():
        beyond, cause = held, "the magnitude is held at a reading outside it"
    return (
        f"The estimate cannot be kept in the range at {name_nodes(problem.network, beyond)}: "
        f"{cause}. Widen the range, or give those meters a sigma."
    )


def _costly_exact_meters(problem: WlsProblem, solution: Solution, assessment: Assessment) -> str:
    if not any_may_be_missed(problem):
        return ""
    with np.errstate(all="ignore"):
        expansion = expand(problem, solution)
    if not (expansion.prices and expansion.charge > assessment.certificate.tolerance / 2):
        return ""
    meters = _name_exact_meters(problem, expansion.prices.each(expansion.allowed_miss))
    return (
        f"The fit hangs on the last digits of the exact {meters}, as happens where exact meters "
        "overlap and disagree slightly, or beside a very short branch. Give such a meter a sigma."
    )


def _name_exact_meters(problem: WlsProblem, blame: RealArray) -> str:
    """Those whose quantities have the most blame. Buses name them, as islands renumber branches."""
    indexing, network = problem.indexing, problem.network
    blame = np.nan_to_num(blame)[indexing.quantity_index]
    worst = np.argsort(-blame, kind="stable")
    ends = network.site_node[network.n_nodes :].reshape(2, -1)
    far_node, nodes = (
        np.append(np.full(network.n_nodes, -1), ends[::-1]),
        np.arange(network.n_nodes),
    )
    names = []
    for k in worst[blame[worst] >= _IN_THE_WAY * blame.max()][: _MOST_NAMED + 1]:
        site = indexing.site[k]
        here = name_nodes(network, nodes == network.site_node[site])
        place = f"at {here}"
        if far_node[site] >= 0:
            place = f"from {here} to {name_nodes(network, nodes == far_node[site])}"
        names.append(f"{KINDS[indexing.kind[k]].label} {place}")
    *others, last = dict.fromkeys(names[:_MOST_NAMED] + ["others" for _ in names[_MOST_NAMED:]])
    return f"{', '.join(others)} and {last}" if others else last


def _rounding(assessment: Assessment) -> str:
    if assessment.certificate.status is not Status.INCONCLUSIVE:
        return ""
    return (
        "Rounding is too coarse to close the gap, as happens beside very short branches or tiny "
        "sigmas. Try a larger --tolerance (tolerance=), or sigma 0 for meters that are exact."
    )


def _unpaired(problem: WlsProblem, assessment: Assessment, request: Request) -> str:
    if "sector" in assessment.findings or not (nodes := untied_nodes(problem)).any():
        return ""
    advice = f"Try {_ANGLE_RANGE}, which certifies among nearby angles, or add the missing meters"
    if request.angle_range_degree is not None and "sector" in request.tests:
        advice = (
            "The test for those cannot take current angles, currents that read below zero, or "
            "angles that may turn fully between two meters. Leave such meters out, narrow "
            "--angle-range (angle_range_degree=), or add the missing P and Q"
        )
    return (
        f"The voltage at {name_nodes(problem.network, nodes)} hangs on unpaired meters, such as a "
        f"P without its Q, so another angle may fit as well. {advice}."
    )


def _small_current(problem: WlsProblem, solution: Solution, assessment: Assessment) -> str:
    indexing, at = problem.indexing, problem.indexing.of_currents
    small = problem.weight[at] * solution.predicted[at] ** 2 < _ZERO_SIGMAS**2
    small &= (problem.weight[at] > 0) & ~problem.exact[at]
    nodes = np.isin(np.arange(problem.network.n_nodes), indexing.currents.node[small])
    if solution.converged and assessment.obstacles is not None:
        nodes &= _in_the_way(problem, assessment.obstacles)
    if not nodes.any():
        return ""
    return (
        f"A current metered at {name_nodes(problem.network, nodes)} is near zero, where it may "
        "point any way. Leave out that current's meters, or meter P and Q there."
    )


def _unfinished(solution: Solution, request: Request) -> str:
    if not set(TESTS[:2]) <= set(request.tests):
        return f"Only these tests were allowed: {', '.join(request.tests) or 'none'}. Allow all."
    if solution.converged:
        return ""
    return (
        "Newton's method stopped before it converged. Look for gross errors and for sigmas far "
        "from the rest, or give a start."
    )


def _weak_branch(problem: WlsProblem, assessment: Assessment) -> str:
    powers, n = problem.indexing.powers, problem.network.n_nodes
    weight = problem.power_weight(1).reshape(-1, 2).min(axis=1)[powers.rows.row]
    stiffness = group_sum(weight * squared_modulus(powers.admittance), powers.rows.column, n)
    nodes = (stiffness > 0) & (stiffness < _LOOSE_ANGLE**-2)
    if assessment.obstacles is not None:
        nodes &= _in_the_way(problem, assessment.obstacles)
    if not nodes.any():
        return ""
    return (
        f"The noise on the power meters is large against what the branches at "
        f"{name_nodes(problem.network, nodes)} can carry. Check the sigmas there, and their units."
    )


def _misfit(problem: WlsProblem, solution: Solution) -> str:
    if not problem.fits_poorly(solution.predicted):
        return ""
    worst = np.argmax(problem.weight * problem.residual(solution.predicted) ** 2)
    nodes = np.arange(problem.network.n_nodes) == problem.indexing.node[worst]
    return (
        f"The residuals are too large for the bound to be tight, most of all at "
        f"{name_nodes(problem.network, nodes)}. Check the meters and the model there, or try "
        "--remove-bad-data (remove_bad_data=True)."
    )


def _collapsed(problem: WlsProblem, solution: Solution, request: Request) -> str:
    u = np.abs(solution.voltage)
    if request.vm_range or not (nodes := (u < _COLLAPSED) & (problem.magnitude == 0)).any():
        return ""
    return (
        f"The magnitude at {name_nodes(problem.network, nodes)} is as low as {u[nodes].min():.2g} "
        "per unit, so this is probably a low-voltage twin of the real state. Add a voltage meter "
        f"there, or try --vm-range {USUAL[0]} {USUAL[1]} (vm_range={USUAL})."
    )


def _loose(
    problem: WlsProblem, solution: Solution, assessment: Assessment, request: Request
) -> str:
    nodes = _in_the_way(problem, assessment.obstacles)
    where = f" near {name_nodes(problem.network, nodes)}" if nodes.any() else ""
    if request.angle_range_degree is not None:
        advice = "a narrower --angle-range or --vm-range (angle_range_degree=, vm_range=)"
    elif request.vm_range and request.vm_range[0] < min(USUAL[0], np.abs(solution.voltage).min()):
        advice = f"a higher floor in --vm-range (vm_range=), or {_ANGLE_RANGE}"
    else:
        advice = f"{_ANGLE_RANGE}, which certifies among nearby angles"
    return (
        f"The meters{where} are too few, or too noisy, to rule out a better state. Add a voltage "
        f"meter or a pair of P and Q there, or try {advice}."
    )


def _in_the_way(problem: WlsProblem, obstacles: RealArray | None) -> BoolArray:
    if obstacles is None:
        return np.zeros(problem.network.n_nodes, dtype=bool)
    return obstacles >= _IN_THE_WAY * obstacles.max()
