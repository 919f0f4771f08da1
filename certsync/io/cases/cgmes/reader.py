"""A CGMES model in a zip, a folder or several files, as a `Case`."""

import json
import os
import subprocess
import sys
import tempfile
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from certsync.errors import InputError
from certsync.grid.case import Case
from certsync.io.cases.balance import checked
from certsync.io.cases.cgmes.equipment import read_case
from certsync.io.cases.cgmes.files import xml_files
from certsync.io.cases.cgmes.survey import Survey
from certsync.io.cases.reader import CaseFile, Reader


class CgmesReader(Reader):
    def case(self) -> Case:
        given = [self.source] if isinstance(self.source, CaseFile) else self.source
        paths = [os.path.expanduser(os.fsdecode(path)) for path in given]
        source = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
        try:
            with tempfile.TemporaryDirectory(prefix="certsync-") as folder:
                model = Path(folder, "model.zip")
                survey = _gather(paths, model, source)
                tables = _convert(model, source)
        except OSError as error:
            raise InputError(f"cannot unpack the model: {error.strerror}", source) from None
        with np.errstate(all="ignore"):  # compiling names an element whose numbers overflow
            case = read_case(tables, survey, Path(paths[0]).stem, source)
        return checked(case)


def _gather(paths: list[str], model: Path, source: str) -> Survey:
    """pypowsybl gets only files that the survey has passed, under names of ours."""
    survey = Survey()
    with zipfile.ZipFile(model, "w") as archive:
        for number, (name, data) in enumerate(xml_files(paths)):
            if survey.read(name, data):
                archive.writestr(f"model_{number}.xml", data)
        if not archive.namelist():
            raise InputError(
                "this holds no CGMES data; if it holds a case, unpack it first", source
            )
    survey.require_whole(source)
    return survey


def _convert(model: Path, source: str) -> dict[str, pd.DataFrame]:
    if find_spec("pypowsybl") is None:
        raise InputError(
            "reading CGMES needs pypowsybl: pip install 'certsync-psse[cgmes]'", source
        )
    folder, result = str(model.parent), model.with_name("tables.json")
    command = [sys.executable, "-P", Path(__file__).with_name("convert.py"), model, result]
    environment = os.environ | {"TMPDIR": folder, "GRAALVM_OPTIONS": f"-Djava.io.tmpdir={folder}"}
    ended = subprocess.run(command, env=environment, capture_output=True, check=False)  # type: ignore[arg-type]
    if ended.returncode:
        raise InputError(f"pypowsybl stopped on this model, with status {ended.returncode}", source)
    tables = json.loads(result.read_text(encoding="utf-8"))
    if "error" in tables:
        cause = " ".join(tables["error"].split())[:300]
        raise InputError(f"pypowsybl cannot read the model: {cause}", source)
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}
