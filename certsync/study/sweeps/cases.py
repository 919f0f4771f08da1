"""Cases for trials, solved once in each worker."""

from functools import lru_cache

from certsync._arrays import ComplexArray
from certsync.grid.network import Network
from certsync.grid.power_flow import power_flow
from certsync.io.cases.load import load_network


@lru_cache(maxsize=4)
def solved_case(case: str) -> tuple[Network, ComplexArray]:
    """The network of a case name or path, and its power flow. The last few are kept."""
    network = load_network(case)
    truth = power_flow(network)
    truth.flags.writeable = False  # every trial gets this same array
    return network, truth
