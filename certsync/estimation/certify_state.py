"""The verdict on a state that another tool produced."""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate, combine, refuse, transfer, unround
from certsync.errors import InputError, Notice, UnobservableError
from certsync.estimation.bounds.region import covers, within
from certsync.estimation.bounds.request import Request
from certsync.estimation.bridged import UNCOVERED
from certsync.estimation.diagnostics.fit import chi_square
from certsync.estimation.fitting import Fitter, observable_islands
from certsync.estimation.observability.partial import bounded, left_out
from certsync.estimation.problem.islands import Island
from certsync.estimation.problem.part import completed
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import Solution, bus_state, evaluate, node_state
from certsync.estimation.problem.wls import Magnitudes, WlsProblem
from certsync.estimation.results import Judgement, fitted_states
from certsync.estimation.solve.across_islands import gather, search_islands
from certsync.estimation.solve.feasibility import distance, nearest_feasible
from certsync.estimation.solve.minimum import settle
from certsync.estimation.solve.search import Found
from certsync.estimation.solve.starts import no_load_phases
from certsync.grid.kinds import KINDS
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.grid.places import describe_meter, name_buses


def certify_state(
    network: Network,
    measurements: Measurements,
    voltage: ComplexArray,
    *,
    magnitudes: Magnitudes = "auto",
    prove: bool = False,
    tolerance: float | None = None,
    zero_injections: bool = False,
    vm_range: tuple[float, float] | None = None,
    angle_range_degree: float | None = None,
    partial: bool = False,
    exhaustive: bool = False,
    time_limit: float | None = None,
) -> Judgement:
    """Bound how far these bus voltages are from the optimum of `estimate`'s problem.

    The bound is built at the best state found from the given one and from our own starts, so it
    stays tight when the given digits are few. The state is judged as it is given. It is feasible
    only if its digits hide a state that meets the exact meters, and it is certified only if that
    state is too, at nearly the same objective.
    With `partial`, only the buses that the meters determine are judged; the others may be NaN.
    `exhaustive` branches and prunes for up to `time_limit` seconds, if no other test decides.
    """
    check_arguments(certify_state, locals())
    measurements = meters_on(network, measurements)
    given = node_state(network, voltage, partial=partial)
    request = Request(
        prove,
        tolerance,
        vm_range,
        angle_range_degree,
        exhaustive=exhaustive,
        time_limit=time_limit,
        lists_optima=False,
    )
    fitter = Fitter(network, measurements, request, magnitudes, zero_injections, partial)
    reduction, notices = _judged(fitter.reduction)
    network, given = reduction.fitted_network, reduction.to_fitted_nodes(given)
    if missing := network.buses_at(np.isnan(given)):
        raise InputError(
            f"the state has no voltage for {name_buses(missing)}, which the meters determine"
        )
    problem = reduction.pose(magnitudes)
    islands = observable_islands(problem)
    start = completed(network, given, no_load_phases(network)) if partial else given
    found = search_islands(islands, request, {}, start)
    best = gather(problem, islands, found, request)
    if partial:  # no state gives a star point beside an unobservable bus
        given = completed(network, given, best.solution.voltage)

    live = network.bus_node >= 0
    stated = np.asarray(voltage, dtype=np.complex128)[live]
    slack = _digits(stated)
    node_slack = np.full((network.n_nodes, 2), 4 * slack.max())  # where there is no bus
    node_slack[network.bus_node[live]] = slack
    parts = [
        _judge_island(network, island, part, given[island.nodes], node_slack[island.nodes], request)
        for island, part in zip(islands, found, strict=True)
    ]
    verdict = combine([part.certificate for part in parts], tolerance)
    warnings = [Notice("infeasible", part.fault) for part in parts if part.fault]

    apart = distance(stated, given[network.bus_node[live]]) > 2 * slack
    if buses := tuple(network.bus_ids[live][apart.any(axis=1)].tolist()):
        text = (
            f"The state is not feasible: it differs across a closed switch at {name_buses(buses)}."
        )
        warnings.append(Notice("infeasible", text))
    if not covers(verdict, network, best.solution.voltage, given):
        text = "The state lies outside the range that the bound covers."
        warnings.append(Notice("not covered", text))
    elif not within(request.vm_range, given):
        text = "The state lies outside the range of magnitudes that was asked for."
        warnings.append(Notice("outside range", text))

    judged, better = (bus_state(problem, v) for v in (given, best.solution.voltage))
    vm_apart, va_apart = distance(judged[live], better[live]).max(axis=0)
    return Judgement(
        reduction.reported(judged),
        verdict.objective,
        refuse(verdict, str(warnings[0])) if warnings else verdict,
        chi_square(verdict.objective, problem.degrees_of_freedom),
        "fixed" if problem.indexing.all_held else "free",
        any(part.bettered for part in parts),
        reduction.reported(better),
        best.certificate,
        float(vm_apart),
        float(np.degrees(va_apart)),
        (*warnings, *notices),
        best.evidence,
        network=reduction.network,
        measurements=measurements,
        zero_injections=zero_injections,
        partial=partial,
        unobservable_buses=reduction.unobservable_buses,
        fitted_states=fitted_states(reduction, given, best.solution.voltage),
    )


def _judged(reduction: Reduction) -> tuple[Reduction, list[Notice]]:
    """What a bound covers of the buses that the meters determine, and the warnings of that."""
    covered, notices = bounded(reduction), left_out(reduction)
    if covered is None:
        raise UnobservableError(f"no bus can be judged. {UNCOVERED}", reduction.unobservable_buses)
    dark = set(reduction.unobservable_buses)
    if buses := tuple(bus for bus in covered.unobservable_buses if bus not in dark):
        text = (
            f"{UNCOVERED} So the verdict omits {name_buses(buses)}, and rests on only "
            f"{len(covered.kept)} of the {len(covered.given)} meters."
        )
        notices.append(Notice("partial", text))
    return covered, notices


@dataclass(frozen=True)
class _IslandVerdict:
    certificate: Certificate
    bettered: bool
    fault: str | None  # why the state is not feasible


def _judge_island(
    network: Network,
    island: Island,
    found: Found,
    given: ComplexArray,
    slack: RealArray,
    request: Request,
) -> _IslandVerdict:
    problem, prove = island.problem, request.prove
    as_given, nearest = evaluate(problem, given), nearest_feasible(problem, given, slack)
    state = as_given if nearest is None else settle(problem, evaluate(problem, nearest))
    objective = problem.objective_above(state.voltage) if prove else state.objective
    rounding = problem.objective_error(state.voltage, state.predicted)
    (evidence,), known = found.evidence, found.certificate
    charge = evidence.charge if evidence else 0.0
    limit = problem.tolerance(objective, rounding, request.tolerance, charge)
    # Across a short branch, a move too small to see in the voltages can carry a large power.
    cost = abs(evaluate(problem, problem.hold(given)).objective - state.objective)
    feasible = nearest is not None and state.feasible and cost <= limit

    error = (0.0 if prove else rounding) + (state.feasibility_cost if feasible else 0.0)
    if feasible and evidence:
        bound = evidence.extended_to(state.voltage, known.lower_bound, rigorous=known.proved)
        known = replace(known, lower_bound=bound)
    verdict = transfer(known, objective, limit, error)
    digits_cost = as_given.objective - state.objective + _cost_beside_exact(problem, as_given)
    verdict = unround(verdict, verdict.objective + digits_cost, request.tolerance)
    bettered = found.solution.admissible and (
        found.solution.objective < as_given.objective - verdict.tolerance
    )
    why = found.certificate.reason
    if bettered:
        why = "A better state exists: `certify --out` writes it, and `best_voltage` holds it."
    verdict = replace(verdict, reason=why)
    fault = None if feasible else _name_miss(network, island, as_given, slack)
    return _IslandVerdict(verdict, bettered, fault)


def _cost_beside_exact(problem: WlsProblem, state: Solution) -> float:
    """What missing an exact meter changes at its noisy twins, which the problem holds constant."""
    index = problem.indexing.quantity_index
    twins = np.isin(index, index[problem.meter_sigma == 0])
    miss = problem.residual(state.predicted)[index]
    apart = problem.target[index] - problem.meter_value
    return float(np.where(twins, problem.meter_weight, 0) @ (miss * (miss + 2 * apart)))


def _name_miss(network: Network, island: Island, state: Solution, slack: RealArray) -> str:
    """Name the exact meter that a state misses by the most, against what its digits allow."""
    problem = island.problem
    indexing, miss = problem.indexing, np.abs(problem.residual(state.predicted))
    excess, index = miss / problem.size(state.voltage), indexing.quantity_index
    beyond = distance(problem.hold(state.voltage), state.voltage) > slack
    excess[indexing.of_powers.stop :] = 0
    excess[indexing.of_magnitudes][beyond[:, 0]] = np.inf
    excess[indexing.of_arguments][beyond[indexing.arguments.node, 1]] = np.inf
    worst = int(np.argmax(np.where(problem.exact, excess, -1)[index]))
    kind = int(indexing.kind[worst])
    meter = describe_meter(network, kind, int(island.sites[indexing.site[worst]]))
    unit, factor = next(iter(KINDS[kind].units.items()))
    amount = miss[index[worst]] * (factor * KINDS[kind].base(network.base_mva, np.zeros(())) or 1.0)
    return (
        "The state does not meet the exact meters or fixed magnitudes within its own digits, so "
        f"it is not a candidate: it misses {meter} by {amount:.4g} {unit}."
    )


def _digits(voltage: ComplexArray) -> RealArray:
    """How far rounding may have moved each magnitude and each angle, by its own column's digits."""
    magnitudes = _half_unit(np.abs(voltage), fewest=3)
    angles = _half_unit(np.angle(voltage, deg=True), fewest=2)
    return np.column_stack([magnitudes, np.radians(angles)])


def _half_unit(values: RealArray, fewest: int) -> RealArray:
    """Half a unit in the last place, for a column of so many decimals or significant digits."""
    size = np.abs(values)
    leading = 10.0 ** np.ceil(np.log10(np.maximum(size, 1e-3)))

    def coarsest(scale: RealArray | float) -> RealArray | float:
        for digits in range(fewest, 12):
            unit = scale * 10.0**-digits
            if (np.abs(values - unit * np.round(values / unit)) <= 1e-14 * (1 + size)).all():
                return unit
        return 1e-12 * scale

    unit = np.minimum(np.maximum(coarsest(1.0), coarsest(leading)), 10.0**-fewest)
    return 0.501 * unit + 1e-13 * (1 + size)
