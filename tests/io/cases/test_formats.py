import io
import zipfile

import pytest

import certsync as cs
from tests.support import DATA

CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"/>'


def archive(member):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr(member, CIM)
    return file.getvalue()


FILES = {
    "grid_EQ.xml": (CIM.encode("utf-8-sig"), "is CGMES data .*from_cim"),
    "grid.zip": (archive("20240101T0030Z_BE_SSH_001.xml"), "is CGMES data"),
    "other.zip": (archive("case.m"), "is an archive"),
    "grid.nc": (b"\x89HDF\r\n\x1a\n\0\0", "netCDF .*PyPSA"),
    "classic": (b"CDF\x01\0\0", "netCDF"),
    "input.json": ((DATA / "field/pgm_input.json").read_bytes(), "power-grid-model data"),
    "old.json": (b'{"node": [], "source": []}', "power-grid-model data"),
    "input.pgmb": (b"\x85\xa7version\xa31.0\xa4type\xa5input\xa8is_batch\xc2", "power-grid-model"),
    "pm.json": (b'{"baseMVA": 1, "per_unit": true, "bus": {}, "branch": {}}', "PowerModels"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_named_for_what_it_is(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name][0])
    with pytest.raises(cs.InputError, match=FILES[name][1]):
        cs.load_network(tmp_path / name)


def test_a_case_may_mention_where_it_came_from(tmp_path):
    text = f"% <{CIM[23:]}\n" + (DATA / "awkward.m").read_text()
    (tmp_path / "case.m").write_text(text)
    assert cs.load_network(tmp_path / "case.m").n_buses == 4
