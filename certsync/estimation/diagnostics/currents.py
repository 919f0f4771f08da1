"""Warnings about what current meters cannot tell."""

import numpy as np

from certsync._arrays import BoolArray
from certsync.certificate import Certificate
from certsync.errors import Code, Notice
from certsync.estimation.observability.determined import undetermined_nodes
from certsync.estimation.observability.places import Places
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.places import describe_site, name_buses

_ZERO_SIGMAS = 3  # a current is near zero within this many sigmas of the meters at its site,
_COLLAPSED = 1e-7  # or below this share of the terms that it sums
_MOST_NAMED = 4


def doubts_about_currents(
    problem: WlsProblem, solution: Solution, certificate: Certificate
) -> tuple[Notice, ...]:
    if not len(problem.indexing.current_sites):
        return ()
    places, remember = Places.of(problem), problem.indexing.remember
    # Uniqueness within a narrow range of angles says nothing of a flow reversed.
    unique = certificate.unique and getattr(certificate, "angle_range_degree", None) is None
    doubts: dict[Code, str] = {"zero current": _near_zero(problem, places, solution)}
    if not unique:
        doubts["no direction"] = remember(f"direction {places.key}", lambda: _no_direction(places))
    doubts["no voltage angle"] = _no_voltage_angle(places)
    return tuple(Notice(code, text) for code, text in doubts.items() if text)


def _near_zero(problem: WlsProblem, places: Places, solution: Solution) -> str:
    indexing, sites = problem.indexing, problem.indexing.current_sites
    # In per unit, a power tells of its current about as well as an ammeter of the same sigma.
    weight = np.zeros(problem.network.n_sites)
    weight[indexing.power_sites] = problem.weight[indexing.of_powers].reshape(-1, 2).min(axis=1)
    weight = weight[sites] + problem.weight[indexing.of_currents]
    current = solution.predicted[indexing.of_currents]
    small = (weight > 0) & (weight * current**2 < _ZERO_SIGMAS**2)
    small |= current < _COLLAPSED * indexing.currents.size(solution.voltage)
    small &= ~problem.exact[indexing.of_currents]
    aimed = np.isin(sites, places.site[places.reads_current & places.reads_angle])

    def name(chosen: BoolArray) -> str:
        named = [describe_site(problem.network, int(site)) for site in sites[chosen][:_MOST_NAMED]]
        more = chosen.sum() - len(named)
        return ", ".join(named) + (f" and {more} more places" if more else "")

    if (small & aimed).any():
        return (
            f"The current is near zero at {name(small & aimed)}, so its angle means little, and "
            "can draw the estimate to a current of zero. Leave out the current angle there."
        )
    if small.any() and not solution.converged:
        return (
            f"The current is near zero at {name(small)}, where its magnitude has no derivative. "
            "That can keep Newton's method from converging: meter P and Q there in its place."
        )
    return ""


def _no_direction(places: Places) -> str:
    aimed = places.site[places.reads_current & places.reads_angle]
    places = places.pins_as_powers
    ammeters = places.reads_current & ~np.isin(places.site, aimed)
    if not ammeters.any():
        return ""
    buses = places.network.buses_at(undetermined_nodes(places.select(~ammeters)))
    if not buses:
        return ""
    return (
        f"The voltage at {name_buses(buses)} is determined only through current magnitudes, which "
        "carry no direction: a second state, with P or Q reversed, may fit as well. Add a power or "
        "an angle meter there."
    )


def _no_voltage_angle(places: Places) -> str:
    network = places.network
    islands = places.framed & ~places.select(~places.reads_current).framed
    if not islands.any():
        return ""
    where = ""
    if len(islands) > 1:
        nodes = np.isin(np.arange(network.n_nodes), network.reference_nodes[islands])
        where = f" on the island of {name_buses(network.buses_at(nodes))}"
    return (
        f"Current angles are metered{where}, but no voltage angle, so the frame of the estimate "
        "rests on them. They must be read against a common clock, as a phasor unit's are, and not "
        "against the local voltage, as a power-factor angle is."
    )
