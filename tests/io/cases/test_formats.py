import pytest

import certsync as cs
from tests.support import DATA

CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"/>'


FILES = {
    "grid_EQ.rdf": (CIM.encode("utf-8-sig"), "is CGMES data .*end in .xml"),
    "grid.txt": (b" 0, 100.0, 33, 0, 0, 60.0\n", "is PSS/E data .*end in .raw"),
    "grid.nc": (b"\x89HDF\r\n\x1a\n\0\0", "netCDF .*PyPSA"),
    "classic": (b"CDF\x01\0\0", "netCDF"),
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
