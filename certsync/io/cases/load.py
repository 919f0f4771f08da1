"""Load a network from whatever the user has."""

import glob
import os
from typing import Any

from certsync.errors import InputError
from certsync.grid.network import Network
from certsync.io.cases.formats import reader_of
from certsync.io.cases.matpower.files import find_case, packaged_cases
from certsync.io.cases.reader import Reader


def load_network(source: Any) -> Network:
    """The grid that `source` describes, in per unit.

    `source` is the name of a MATPOWER case such as "case14", or the path of a file: MATPOWER's .m
    or .mat, PSS/E's .raw or .rawx, or the .json of pandapower or of power-grid-model. A CGMES model
    is a zip, a folder, a list of paths or a pattern such as "grid_*.xml". In memory, `source` is a
    case dict with baseMVA, bus, gen and branch, a pandapower net, power-grid-model's input data, or
    a Network. A file in the working directory goes before a MATPOWER case of the same name.

    Raises InputError, with the file, the line and the cause, for what cannot be read with
    certainty.
    """
    if isinstance(source, Network):
        return source
    return open_case(source).case().compile()


def open_case(source: Any) -> Reader:
    """The reader for what `load_network` takes, other than a Network."""
    if not isinstance(source, str | os.PathLike):
        if reader := reader_of(source):
            return reader
        expected = "a case name, a path, a case dict or a pandapower net"
        raise InputError(f"expected {expected}, got {type(source).__name__}")
    name = os.path.expanduser(os.fsdecode(source))
    path = find_case(name) if name else None
    if (path or os.path.isdir(name)) and (reader := reader_of(path or name)):
        return reader
    if "*" in name and (reader := reader_of(sorted(glob.glob(name)))):
        return reader
    raise _not_found(name)


def _not_found(name: str) -> InputError:
    from difflib import get_close_matches

    if os.path.isdir(name):
        return InputError("this is a folder, and holds no CGMES files", name)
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
