"""Which voltages the meters determine."""

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import InputError, UnobservableError
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import (
    loaded_sensitivity,
    plainly_observable,
    unseen_step,
)
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.places import name_buses
from certsync.grid.zero_injections import with_zero_injections
from certsync.linalg.rank import eliminate, null_vector


def require_observable(problem: WlsProblem) -> None:
    """Raise UnobservableError, naming the buses, unless the meters determine every voltage."""
    network, nodes = problem.network, undetermined(problem)
    if not np.count_nonzero(nodes):
        return
    buses = network.buses_at(nodes)
    place = name_buses(buses) if buses else "a star point or an open line end"
    cause = ""
    if not np.bincount(network.islands, problem.magnitude).all():
        cause = "; each island needs a voltage meter"
    hint = zero_injection_hint(problem)
    rest = ""
    if network.buses_at(~nodes):
        rest = ", and --partial (partial=True) estimates the other buses"
    raise UnobservableError(
        f"the meters do not determine the voltage at {place}{cause}. {hint and hint + '. '}"
        f"`certsync observability` or observability() lists meters to add{rest}",
        buses,
    )


def zero_injection_hint(problem: WlsProblem) -> str:
    """What the case's zero injections would determine that these meters do not; "" if nothing."""
    network, weight, before = problem.network, problem.meter_weight, undetermined(problem)
    if not (before.any() and network.zero_injection.any()):
        return ""
    places, sigma = Places.of(problem), np.where(weight > 0, weight, np.inf) ** -0.5
    try:
        meters = Measurements(places.kind, places.site, problem.meter_value, sigma)
        after = undetermined(pose(network, with_zero_injections(network, meters)))
    except InputError:  # they would stop a current whose angle is read
        return ""
    gained = network.buses_at(before & ~after)
    if after.sum() >= before.sum() or not gained:
        return ""
    return (
        "--zero-injections (zero_injections=True) takes the buses with no load and no source to "
        f"inject nothing, which determines {name_buses(gained) if after.any() else 'every voltage'}"
    )


def undetermined(problem: WlsProblem) -> BoolArray:
    """Per node. The answer is kept for these meters, so it must not be changed."""
    key = "undetermined", problem.indexing.has_phasors and Places.of(problem).key
    return problem.indexing.remember(key, lambda: undetermined_nodes(Places.of(problem)))


def undetermined_nodes(places: Places) -> BoolArray:
    network = places.network
    if plainly_observable(places):
        return np.zeros(network.n_nodes, dtype=bool)
    nodes = moved_nodes(network, places.framed, *unseen_step(places))
    if nodes.any() and places.every_magnitude_is_read:
        step = null_vector(eliminate(loaded_sensitivity(places)))
        return moved_nodes(network, places.framed, *step.reshape(2, -1))
    return nodes


def moved_nodes(network: Network, framed: BoolArray, rho: IntArray, theta: IntArray) -> BoolArray:
    """The nodes that a step unseen by the meters moves, against their island's reference.

    A reference whose angle is tied to no other is itself the one to name: the island's largest
    group of angles then stands in for it. In a `framed` island the angle meters are the reference.
    """
    group = groups(network.islands, theta)
    size = np.bincount(group, ~network.auxiliary)[group]
    reference = np.isin(np.arange(network.n_nodes), network.reference_nodes)
    order = np.lexsort((reference, size, reference & (size > 1), network.islands))
    anchor = order[np.cumsum(np.bincount(network.islands)) - 1]
    return (rho != 0) | (theta != np.where(framed, 0, theta[anchor])[network.islands])


def groups(*keys: IntArray) -> IntArray:
    """Number the nodes so that those alike in every key share a number."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
