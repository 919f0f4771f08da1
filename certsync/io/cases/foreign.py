"""Files that are not cases of ours, told by their content or their extension."""

import os
import re

from certsync.errors import InputError

_NETCDF = "netCDF or HDF5 data (for a PyPSA network, see docs/reference/formats.md)"

_BY_CONTENT = {
    rb"\A(\x89HDF\r\n|CDF[\x01\x02\x05])": _NETCDF,
    rb"\A(\xef\xbb\xbf)?\s*<.*iec\.ch/TC57": "CGMES data (its name must end in .xml)",
    rb"\A[\x80-\x8f].*\xa8is_batch": "power-grid-model's MessagePack (save it as JSON)",
    rb"\A(@![^\n]*\n)?\s*0\s*,\s*[\d.]+\s*,\s*\d\d\b": "PSS/E data (its name must end in .raw)",
}
_BY_EXTENSION = {
    **dict.fromkeys(
        (".csv", ".tsv", ".xlsx", ".xls", ".parquet"), "a table (the case comes first)"
    ),
    **dict.fromkeys((".npy", ".npz", ".mtx"), "a matrix (which compare reads)"),
    **{".dat-s": "an SDPA program (compare reads some)", ".g2o": "a g2o pose graph"},
    **dict.fromkeys((".p", ".pkl", ".pickle"), "a pickle"),
    **{".nc": _NETCDF, ".sav": "a saved case of PSS/E (export it as RAW)", ".py": "Python code"},
}


def refuse_other_format(data: bytes, path: str) -> None:
    found = (name for mark, name in _BY_CONTENT.items() if re.search(mark, data[:4096], re.DOTALL))
    if name := next(found, _BY_EXTENSION.get(os.path.splitext(path)[1].lower())):
        cases = "an .m, .mat, .json, .raw or .rawx file, or a CGMES model"
        raise InputError(f"a case is {cases}, and this is {name}", path)


def describe_json(document: object) -> str:
    """The cause for refusing a JSON document that holds no pandapower net."""
    cause = "this is not a net saved by pandapower.to_json"
    keys = set(document) if isinstance(document, dict) else set()
    if {"baseMVA", "bus", "branch", "per_unit"} <= keys:
        return f"{cause}, but PowerModels data (its export_matpower writes an .m file)"
    return f"{cause}, nor power-grid-model's input data"
