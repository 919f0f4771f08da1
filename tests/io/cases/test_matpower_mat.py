from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import certsync as cs
from certsync.io import limits
from certsync.io.cases.matpower.files import packaged_cases
from certsync.io.cases.matpower.mat import read_variables
from tests.io.case_texts import assert_same, awkward_dict

CLUTTER = {"names": np.array(["a", 1], dtype=object), "A": sp.eye_array(2), "order": {"bus": 1}}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"mpc": awkward_dict(version="2") | CLUTTER, "other": awkward_dict(baseMVA=1)},
        {"results": awkward_dict(baseMVA=np.uint8(100), version=2)},
        awkward_dict() | CLUTTER,
        {"mpc": awkward_dict(gen=awkward_dict()["gen"][0])},
    ],
    ids=["struct", "another name", "version 1", "squeezed row"],
)
def test_mat_file(tmp_path, variables, compressed):
    scipy.io.savemat(path := tmp_path / "case.mat", variables, do_compression=compressed)
    expected = cs.load_network(awkward_dict())
    assert_same(cs.load_network(path), expected)
    assert_same(cs.load_network(scipy.io.loadmat(path, simplify_cells=True)), expected)


def test_files_written_by_matlab_read_as_in_scipy():
    paths = list(Path(packaged_cases()["case9"]).parents[1].glob("lib/t/*.mat"))
    if not paths:
        pytest.skip("this release of matpower ships no .mat files")
    for path in paths:
        ours = read_variables(path.read_bytes(), path.name)
        for name, _, kind in scipy.io.whosmat(path):
            if kind == "double":
                np.testing.assert_array_equal(ours[name], scipy.io.loadmat(path)[name])


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"x": 1}, "the case has no baseMVA"),
        ({"mpc": 1}, "mpc is not a struct"),
        ({"a": awkward_dict(), "b": awkward_dict()}, r"several cases \(a, b\)"),
        (awkward_dict(bus=awkward_dict()["bus"] + 1j), "so bus is not known"),
        (awkward_dict(bus=np.ones((2, 13))), "row 2 of the bus table repeats bus 1"),
        (awkward_dict(big=np.zeros(1 << 18)), "unpacks to more than the limit"),
        (awkward_dict(big=np.zeros(1 << 18, dtype=np.uint8)), "unpacks to more than the limit"),
    ],
)
def test_bad_content(tmp_path, monkeypatch, variables, cause):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1 << 20)
    scipy.io.savemat(path := tmp_path / "case.mat", variables, do_compression=True)
    with pytest.raises(cs.InputError, match=rf"case\.mat: .*{cause}"):
        cs.load_network(path)


def test_other_versions_and_cut_files(tmp_path):
    scipy.io.savemat(path := tmp_path / "case.mat", awkward_dict())
    data = path.read_bytes()
    for content, cause in {data[:124] + b"\0\2IM": "option -v7", data[:-9]: "cut short"}.items():
        path.write_bytes(content)
        with pytest.raises(cs.InputError, match=cause):
            cs.load_network(path)
