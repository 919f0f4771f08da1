"""What to fit of a snapshot: the meters that have a signal, on the buses that they determine.

A node is *dark* if the meters do not determine its voltage. Meters that depend on a dark node are
left out, as a bound on the sum of some terms of the objective holds for all of them. The exception
is a *bridge*: a meter of dark nodes without which other nodes would be dark too.
"""

from dataclasses import replace

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import Notice, UnobservableError
from certsync.estimation.meters.idle import aimless_angles
from certsync.estimation.observability.determined import require_observable, undetermined
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import Model, loaded_sensitivity, sensitivity
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.part import Part
from certsync.estimation.problem.reduction import Reduction
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.measurements import Measurements, P, Q
from certsync.grid.network import Network
from certsync.grid.places import describe_site, name_buses
from certsync.grid.zero_injections import with_zero_injections
from certsync.linalg.rank import completing_rows, eliminate, essential_rows

_MOST_NAMED = 4


def reduce(
    network: Network,
    given: Measurements,
    zero_injections: bool,
    partial: bool = False,
    layout: Layout | None = None,
) -> Reduction:
    """It depends on nothing but the meters and the flags, so that a checker can make it again.

    With `partial`, raises UnobservableError if the meters determine no bus at all.
    """
    if zero_injections and not network.zero_injection.any():
        with_zero_injections(network, given)  # warns that there are none
    whole = Reduction(network, given, (), zero_injections, unused=_aimless(given))
    if not partial:
        return whole
    problem = whole.pose(layout=layout)
    dark = undetermined(problem)
    if not dark.any():
        return whole
    if not network.buses_at(~dark):
        require_observable(problem)
    places = Places.of(problem)
    key = "part", places.key, places.exact_zero.tobytes(), len(whole.kept)
    part, spare = problem.indexing.remember(key, lambda: _determined_part(whole, places, ~dark))
    return replace(whole, part=part, unused=(*whole.unused, *whole.kept[spare].tolist()))


def bounded(reduction: Reduction) -> Reduction | None:
    """The reduction whose lower bound holds for this one's meters; None if there is none.

    Placeholders are no meters, so a bound must do without them, and so without the bridges.
    """
    part = reduction.part
    return reduction if part is None or not part.placeholders.size else _unbridged(reduction)


def left_out(reduction: Reduction) -> list[Notice]:
    """What a reader must know of what was left out."""
    found = []
    if reduction.unused and (aimless := _aimless(reduction.given)):
        sites = np.unique(reduction.given.site[list(aimless)])
        named = ", ".join(describe_site(reduction.network, int(k)) for k in sites[:_MOST_NAMED])
        more = f" and {len(sites) - _MOST_NAMED} more places" if len(sites) > _MOST_NAMED else ""
        text = f"The current reads 0 at {named}{more}, so its angle means nothing and is left out."
        found.append(Notice("no signal", text))
    if reduction.part is not None:
        found.append(Notice("partial", _in_words(reduction, reduction.part)))
    return found


def _in_words(reduction: Reduction, part: Part) -> str:
    given, buses = reduction.given, reduction.unobservable_buses
    place = name_buses(buses) if buses else "a star point or an open line end"
    text = f"The meters do not determine the voltage at {place}, so it is not estimated."
    if lost := len(given) - len(reduction.kept) - len(reduction.removed) - len(_aimless(given)):
        text += f" That leaves out {lost} of the {len(given)} meters, which no test has checked."
    network, references = part.whole, part.sites[part.network.reference_nodes]
    framed = kinds.metered_phase(part.network, reduction.meters.kind, reduction.meters.site)
    if len(new := np.setdiff1d(references[~framed], network.reference_nodes)):
        stand_ins = network.buses_at(np.isin(np.arange(network.n_nodes), new))
        text += (
            f" For want of the case's reference, angles are relative to {name_buses(stand_ins)}."
        )
    return f"{text} `certsync observability` or observability() lists meters to add."


def _aimless(given: Measurements) -> tuple[int, ...]:
    angles = aimless_angles(given.kind, given.site, given.value, given.sigma)
    return tuple(angles.nonzero()[0].tolist())


def _determined_part(whole: Reduction, places: Places, lit: BoolArray) -> tuple[Part, IntArray]:
    """The part to fit, and the meters on it that it can do without, among those `whole` keeps."""
    network, part = whole.network, Part(whole.network, lit, lit)
    own = part.holds(places.kind, places.site)
    of_voltage = kinds.each(places.kind, lambda k: k.quantity == Quantity.VOLTAGE)
    bridges = _bridges(places, own, of_voltage, lit)
    reduction, spare = replace(whole, part=part), np.zeros(0, dtype=np.intp)
    if bridges.any():
        nodes = lit.copy()
        nodes[network.site_admittance[places.site[bridges & ~of_voltage]].indices] = True
        spare = np.flatnonzero(~(own | bridges | of_voltage)[: len(whole.kept)])
        unused = (*whole.unused, *whole.kept[spare].tolist())
        reduction = replace(whole, part=Part(network, nodes, lit), unused=unused)
        reduction = _with_placeholders(reduction)
    if undetermined(reduction.pose()).any():
        # What a current's meter tells can depend on others that are now left out.
        if (fewer := _unbridged(reduction)) is None:
            buses = network.buses_at(np.ones_like(lit))
            raise UnobservableError("the meters do not determine the voltage at any bus", buses)
        reduction = fewer
    assert reduction.part is not None
    return reduction.part, spare


def _bridges(places: Places, own: BoolArray, of_voltage: BoolArray, lit: BoolArray) -> BoolArray:
    """As few meters of dark nodes as determine the `lit` nodes together with their `own` meters.

    They are the rows of a basis that have a combination in which every dark voltage cancels.
    """
    rows, meter = _model(places)(places), places.meter_of_row
    others = np.flatnonzero(~own[meter])
    others = others[np.lexsort((~places.exact_zero[meter[others]], ~of_voltage[meter[others]]))]
    bridges = np.zeros(len(own), dtype=bool)
    if len(others):
        basis = others[completing_rows(eliminate(rows[own[meter]], rows[others]), rows[others])]
        if len(basis):
            on_dark = rows[basis][:, np.tile(~lit, 2)]
            bridges[meter[basis[~essential_rows(eliminate(on_dark))]]] = True
    return bridges


def _with_placeholders(reduction: Reduction) -> Reduction:
    """The fewest powers of zero at the dark nodes' branches that leave no voltage open.

    Unlike a guess at a voltage, a guess at a power cannot put a huge flow on a short branch.
    """
    part, places = reduction.part, Places.of(reduction.pose())
    assert part is not None
    network, dark = part.network, ~part.determined[part.nodes]
    beside = network.in_service & (dark[network.from_node] | dark[network.to_node])
    ends = network.n_nodes + np.flatnonzero(np.tile(beside, 2))
    kind, site = np.repeat([Q, P], len(ends)), np.tile(ends, 2)
    # Those that make a pair with a meter come first, as the starts and the bounds like pairs.
    order = np.argsort(~places.read[P + Q - kind, site], kind="stable")
    kind, site = kind[order], site[order]
    count, model = len(places.kind), _model(places)
    rows = model(places.joined(kind, site))
    new = np.isin(np.arange(rows.shape[0]), count + np.arange(len(kind)))
    taken = completing_rows(eliminate(rows[~new], rows[new]), rows[new])
    return replace(reduction, part=replace(part, placeholders=np.array([kind, site])[:, taken]))


def _model(places: Places) -> Model:
    return loaded_sensitivity if places.every_magnitude_is_read else sensitivity


def _unbridged(reduction: Reduction) -> Reduction | None:
    """What the meters of the determined nodes alone determine.

    It may fall into pieces that have no angle in common. Each is fitted, and only those count as
    determined that are still tied to their reference or to an angle meter.
    """
    part = reduction.part
    assert part is not None
    network, nodes = part.whole, part.determined.copy()
    while network.buses_at(nodes):
        pieces = Part(network, nodes.copy(), part.determined)
        problem = replace(reduction, part=pieces).pose()
        if (dark := undetermined(problem)).any():
            nodes[nodes] = ~dark
            continue
        meters, island = reduction.meters, pieces.network.islands
        free = ~kinds.metered_phase(part.network, meters.kind, meters.site)
        references = part.sites[part.network.reference_nodes[free]]
        tied = Places.of(problem).framed
        tied[island[np.isin(np.flatnonzero(nodes), references)]] = True
        determined = nodes.copy()
        determined[nodes] = tied[island]
        return replace(reduction, part=Part(network, nodes, determined))
    return None
