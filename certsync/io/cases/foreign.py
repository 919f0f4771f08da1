"""Files that are not cases of ours, told by their content or their extension."""

import os
import re

from certsync.errors import InputError

_MANUAL = "docs/converting.md"
_CGMES = f"CGMES data (pandapower's from_cim converts it: see {_MANUAL})"
_NETCDF = f"netCDF or HDF5 data (for a PyPSA network, see {_MANUAL})"
_PGM = f"power-grid-model data ({_MANUAL} has a script that converts it)"

_BY_CONTENT = {
    rb"\A(\x89HDF\r\n|CDF[\x01\x02\x05])": _NETCDF,
    rb"\A(\xef\xbb\xbf)?\s*<.*iec\.ch/TC57": _CGMES,
    rb"(?i)\APK\x03\x04.*[_.](EQ|TP|SSH|SV|DL|GL|DY)(_[\w-]{0,40})?\.(xml|zip)": _CGMES,
    rb"\A[\x80-\x8f].*\xa8is_batch": _PGM,  # as MessagePack
}
_BY_EXTENSION = {
    **dict.fromkeys((".csv", ".tsv", ".xlsx", ".xls"), "a table (the case comes first)"),
    **{".raw": "PSS/E data (MATPOWER's psse2mpc converts it)", ".py": "Python code"},
    **dict.fromkeys((".p", ".pkl", ".pickle"), "a pickle"),
    **{".nc": _NETCDF, ".zip": f"an archive (for CGMES data, see {_MANUAL})"},
}


def refuse_other_format(data: bytes, path: str) -> None:
    found = (name for mark, name in _BY_CONTENT.items() if re.search(mark, data[:4096], re.DOTALL))
    if name := next(found, _BY_EXTENSION.get(os.path.splitext(path)[1].lower())):
        raise InputError(f"a case is an .m, .mat or .json file, and this is {name}", path)


def describe_json(document: object) -> str:
    """The cause for refusing a JSON document that holds no pandapower net."""
    cause = "this is not a net saved by pandapower.to_json"
    keys = set(document) if isinstance(document, dict) else set()
    if {"is_batch", "data"} <= keys or ("node" in keys and keys & {"source", "sym_load"}):
        return f"{cause}, but {_PGM}"
    if {"baseMVA", "bus", "branch", "per_unit"} <= keys:
        return f"{cause}, but PowerModels data (its export_matpower writes an .m file)"
    return cause
