"""Whether the meters determine the state, which of them it hangs on, and what is missing."""

from dataclasses import InitVar, dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, IntArray
from certsync.errors import InputError
from certsync.estimation.bounds.request import Request
from certsync.estimation.observability.determined import groups, moved_nodes, zero_injection_hint
from certsync.estimation.observability.partial import reduce
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import Model, loaded_sensitivity, sensitivity
from certsync.estimation.problem.islands import join, split
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.estimation.solve.across_islands import search_islands
from certsync.estimation.solve.starts import no_load_phases
from certsync.estimation.theory import Margins, margins
from certsync.grid.measurements import VM, Measurements, P, Q, meters_on
from certsync.grid.network import Network
from certsync.grid.places import name_buses
from certsync.linalg.rank import completing_rows, eliminate, essential_rows, null_vector
from certsync.report import tables
from certsync.report.display import Summary, as_frame, named, require_table
from certsync.report.observability import missing_rows, observability_summary
from certsync.report.source import Source
from certsync.report.text import Line, counted

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Observability:
    """What the places of the meters allow. Buses go by their labels."""

    observable: bool
    islands: tuple[tuple[int, ...], ...]  # the meters fix every flow within each; largest first
    unobservable_buses: tuple[int, ...]
    critical: tuple[int, ...]  # indices of the meters that no others can replace or check
    missing: tuple[tuple[int, int], ...]  # (kind, site) of the fewest that restore observability
    margins: Margins
    # Private: what was analysed. It is no field, so that `asdict` gives plain data.
    _source: InitVar[Source | None] = None

    def __post_init__(self, _source: Source | None) -> None:
        vars(self)["_source"] = _source

    def __repr__(self) -> str:
        dark, missing = self.unobservable_buses, len(self.missing)
        return named(
            self,
            "observable" if self.observable else f"unobservable at {name_buses(dark, most=3)}",
            counted(len(self.islands), "island"),
            counted(len(self.critical), "critical meter"),
            missing and f"{missing} to add",
        )

    def summary(self) -> Summary:
        """What `certsync observability` prints."""
        return Summary.of(summary_lines(self._analysed(), self))

    def to_frame(self, table: str = "buses") -> "pd.DataFrame":
        """The "buses" with their islands, the "meters" with `critical`, or those "missing"."""
        require_table(table, "buses", "meters", "missing")
        source = self._analysed()
        if table == "buses":
            return as_frame(tables.observed_buses(source, self))
        if table == "meters":
            return as_frame(tables.critical_meters(source, self))
        rows = missing_rows(source.network, self)
        places = tables.from_rows(("kind", "bus", "branch", "side"), rows)
        return as_frame({"meter": range(len(rows))} | places)

    def _analysed(self) -> Source:
        if (source := vars(self).get("_source")) is None:
            raise InputError("this report does not carry its network and its meters")
        return source


def summary_lines(source: Source, result: Observability) -> list[Line]:
    """The command's text, which says so where zero injections would determine more."""
    hint = ""
    if not result.observable:
        hint = zero_injection_hint(pose(source.network, source.completed()))
    return observability_summary(source, result, hint)


def observability(
    network: Network,
    measurements: Measurements,
    voltage: ComplexArray | None = None,
    *,
    zero_injections: bool = False,
) -> Observability:
    """Analyse the meters' places. Readings matter to the margins, and where a current reads 0.

    A voltage is determined if the meters would see it change in the unloaded grid; what shows only
    through losses, line charging or shunts does not count. With every magnitude read, an angle
    that shows only under load counts too, as it does for the margin rho.

    The margins are taken at the bus voltages given, else at the estimate, or at a flat state if
    there can be none. `zero_injections` is as in `estimate`; `critical` counts only your meters.
    """
    check_arguments(observability, locals())
    source = Source(network, meters_on(network, measurements), zero_injections)
    reduction = reduce(network, source.measurements, zero_injections)
    measurements, kept = reduction.meters, reduction.kept
    problem = pose(network, measurements)
    places = Places.of(problem)
    models: list[Model] = [sensitivity]
    if places.every_magnitude_is_read:
        models.append(loaded_sensitivity)
    for model in models:
        factor = eliminate(model(places))
        rho, theta = null_vector(factor).reshape(2, -1)
        undetermined = moved_nodes(network, places.framed, rho, theta)
        if observable := not undetermined.any():
            break
    if voltage is None:
        voltage = network.to_buses(_operating_point(problem, observable))
    return Observability(
        observable,
        _islands(network, rho, theta),
        network.buses_at(undetermined),
        tuple(kept[essential_rows(factor)[: len(kept)]].tolist()),
        () if observable else _missing(places, model),
        margins(network, measurements, voltage),
        source,
    )


def _islands(network: Network, rho: IntArray, theta: IntArray) -> tuple[tuple[int, ...], ...]:
    group, live = groups(network.islands, rho, theta), network.bus_node >= 0
    members: dict[int, list[int]] = {}
    for label, key in zip(
        network.bus_ids[live].tolist(), group[network.bus_node[live]], strict=True
    ):
        members.setdefault(key, []).append(label)
    return tuple(sorted(map(tuple, members.values()), key=len, reverse=True))


def _missing(places: Places, model: Model) -> tuple[tuple[int, int], ...]:
    """One meter per lost rank, so that no smaller set will do.

    Resistance lets P hint at magnitudes, but feebly. So those meters get the first turn that
    would be needed without it: P flows for angles, and voltage meters for magnitudes.
    """
    network = places.network
    nodes, live = np.flatnonzero(~network.auxiliary), np.flatnonzero(network.in_service)
    at_to_end = network.auxiliary[network.from_node[live]]
    ends = network.n_nodes + np.where(at_to_end, network.n_branches + live, live)
    new_kind = np.repeat([P, VM, Q], [len(ends), len(nodes), len(ends)])
    new_site = np.concatenate([ends, nodes, ends])
    for rows in (partial(sensitivity, decoupled=True), model):
        candidates = rows(Places(network, new_kind, new_site, np.zeros(len(new_kind), dtype=bool)))
        factor = eliminate(rows(places), candidates)
        taken = completing_rows(factor, candidates)
        order = np.argsort(~taken, kind="stable")
        new_kind, new_site = new_kind[order], new_site[order]
    count = np.count_nonzero(taken)
    return tuple(sorted(zip(new_kind[:count].tolist(), new_site[:count].tolist(), strict=True)))


def _operating_point(problem: WlsProblem, observable: bool) -> ComplexArray:
    if observable:
        islands = split(problem)
        found = search_islands(islands, Request().quick, {}, None)
        return join(islands, [part.solution.voltage for part in found])
    return no_load_phases(problem.network)
