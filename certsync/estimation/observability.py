"""Whether the meters determine the state."""

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import UnobservableError
from certsync.estimation.problem import WlsProblem, name_buses
from certsync.estimation.unloaded import meters_of, plainly_observable, sensitivity
from certsync.grid.network import Network
from certsync.linalg.rank import eliminate, null_vector


def require_observable(problem: WlsProblem) -> None:
    """Raise UnobservableError, naming the buses, unless the meters determine every voltage."""
    network, facts = problem.network, problem.layout.facts
    if "undetermined" not in facts:
        facts["undetermined"] = undetermined_nodes(network, *meters_of(problem))
    nodes = np.asarray(facts["undetermined"])
    if nodes.any():
        buses = network.buses_at(nodes)
        raise UnobservableError(
            f"the meters do not determine the voltage at {name_buses(buses)}", buses
        )


def undetermined_nodes(network: Network, kind: IntArray, site: IntArray) -> BoolArray:
    if plainly_observable(network, kind, site):
        return np.zeros(network.n_nodes, dtype=bool)
    rho, theta = null_vector(eliminate(sensitivity(network, kind, site))).reshape(2, -1)
    return (rho != 0) | (theta != theta[network.reference_nodes][network.islands])
