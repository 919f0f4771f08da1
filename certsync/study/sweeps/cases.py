"""Cases for trials, solved once in each worker."""

import os
from functools import lru_cache

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync._frozen import read_only
from certsync.grid.network import Network
from certsync.grid.power_flow import power_flow
from certsync.io.cases.load import load_network


def solved_case(case: str | os.PathLike[str]) -> tuple[Network, ComplexArray]:
    """The network of a case name or path, and its power flow.

    The last few are kept, each for as long as its file is not written to.
    """
    check_arguments(solved_case, locals())
    case = os.fspath(case)
    try:
        file = os.stat(case)
    except (OSError, ValueError):  # a name, or a path whose fault `load_network` will state
        return _solved(case, None)
    return _solved(case, (file.st_ino, file.st_size, file.st_mtime_ns))


@lru_cache(maxsize=4)
def _solved(case: str, _version: tuple[int, ...] | None) -> tuple[Network, ComplexArray]:
    network = load_network(case)
    return network, read_only(power_flow(network))  # every trial gets this same array
