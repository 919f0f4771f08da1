"""Load a network from whatever the user has."""

import os
from collections.abc import Mapping
from typing import Any

from certsync.errors import InputError
from certsync.grid.network import Network
from certsync.io import limits
from certsync.io.cases.matpower.files import (
    find_case,
    network_from_dict,
    network_from_file,
    packaged_cases,
)
from certsync.io.cases.pandapower.json_file import NetFile, read_net


def load_network(source: Any) -> Network:
    """The grid that `source` describes, in per unit.

    `source` is the name of a MATPOWER case such as "case14"; the path of an .m file, a .mat file
    or a pandapower .json file; a case dict with baseMVA, bus, gen and branch; a pandapower net; or
    a Network. A file in the working directory goes before a MATPOWER case of the same name.

    Raises InputError, with the file, the line and the cause, for what cannot be read with
    certainty.
    """
    if isinstance(source, Network):
        return source
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        return _from_pandapower(source, "net")
    if isinstance(source, Mapping):
        return network_from_dict(source)
    if not isinstance(source, str | os.PathLike):
        expected = "a case name, a path, a case dict or a pandapower net"
        raise InputError(f"expected {expected}, got {type(source).__name__}")
    name = os.path.expanduser(os.fsdecode(source))
    path = find_case(name) if name else None
    if path is None:
        raise _not_found(name)
    if path.lower().endswith(".json"):
        return _from_pandapower(read_net(source if isinstance(source, NetFile) else path), path)
    return network_from_file(path)


def _from_pandapower(net: Any, source: str) -> Network:
    from certsync.io.cases.pandapower.net import network_from_net

    if len(net.get("bus", ())) > limits.MAX_BUSES:
        raise InputError(f"the net has more buses than the limit of {limits.MAX_BUSES:,}", source)
    return network_from_net(net, source)


def _not_found(name: str) -> InputError:
    from difflib import get_close_matches

    if os.path.isdir(name):
        return InputError("this is a folder, not a case file", name)
    if os.path.dirname(name) or os.path.splitext(name)[1] not in ("", ".m"):
        return InputError("there is no such file", name)
    cases = {case.lower(): case for case in sorted(packaged_cases())}
    if not cases:
        return InputError("there is no such file, and the matpower package is not installed", name)
    wanted = name.lower().removesuffix(".m")
    wanted = "case" + wanted if wanted[:1].isdigit() else wanted
    close = [case for case in cases if wanted and wanted in case]
    close = list(dict.fromkeys([*sorted(close, key=len), *get_close_matches(wanted, cases)]))[:3]
    advice = f". Did you mean {' or '.join(map(cases.__getitem__, close))}?" if close else ""
    return InputError(f"there is no such file or MATPOWER case{advice}", name)
