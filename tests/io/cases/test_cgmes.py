"""CGMES models against flows that are worked out in ohms and kilovolts, trap by trap."""

import io
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.case import case_of
from tests.io.cases.cgmes_texts import KV, NOMINAL, files, flows

FILES = files("2.4")


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.fixture(scope="module", params=["2.4", "3.0"])
def loaded(request, tmp_path_factory):
    """Version 2.4 as a zip of zips, and 3.0 as files that a pattern names."""
    folder, scratch = tmp_path_factory.mktemp("model"), tmp_path_factory.mktemp("scratch")
    if request.param == "2.4":
        source = folder / "grid.zip"
        source.write_bytes(zipped({f"{n}.zip": zipped({n: text}) for n, text in FILES.items()}))
    else:
        source = folder / "grid_*.xml"
        for name, text in files("3.0").items():
            (folder / name).write_text(text)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(cs.CertsyncWarning) as caught:
        patch.setattr(tempfile, "tempdir", str(scratch))
        network = cs.load_network(source)
    assert not list(scratch.iterdir())
    return network, [str(warning.message) for warning in caught]


def state(network):
    return np.array([KV[bus] for bus in network.bus_ids]) / network.base_kv


def site(network, branch, side):
    row = {"kind": "p", "branch": branch, "side": side, "value": 0, "sigma": 1}
    return cs.read_measurements(pd.DataFrame([row]), network).site[0]


def powers(network, branch):
    sites = [site(network, branch, side) for side in ("from", "to")]
    return 100 * network.site_power(state(network))[sites]


@pytest.mark.parametrize(
    "branch",
    [
        pytest.param("line", id="a line between two nominal voltages"),
        pytest.param("tie_a", id="split charging on a tie whose terminal 1 is at the boundary"),
        pytest.param("tie_b", id="the other area's half of the tie"),
        pytest.param("T", id="the solved tap and a split magnetizing admittance"),
    ],
)
def test_the_flows_are_those_of_the_circuit(loaded, branch):
    assert powers(loaded[0], branch) == pytest.approx(flows()[branch])


def test_a_tap_can_be_set(loaded):
    case = case_of(loaded[0])
    assert powers(case.changed(taps={"T": -4}).compile(), "T") == pytest.approx(flows(-4)["T"])
    with pytest.raises(cs.InputError, match="whole numbers from -9 to 9"):
        case.changed(taps={"T": 10})


def test_buses_are_topological_nodes_and_names_must_be_unique(loaded):
    network, _ = loaded
    assert sorted(network.bus_ids) == sorted(NOMINAL)
    assert site(network, "_line", "to") == site(network, "Line 1", "Bus south")
    with pytest.raises(cs.InputError, match="'Tie 1' fits both"):
        site(network, "Tie 1", "to")


def test_vector_groups_and_a_skipped_converter_are_named_and_all_else_balances(loaded):
    network, (skipped, shifts) = loaded
    assert "does not read the VsConverter d-south at bus south" in skipped
    assert "vector groups are left out" in shifts
    assert network.passive_buses == ("border",)


def test_the_solved_flows_give_the_solved_state_back(loaded):
    network, _ = loaded
    rows = [{"kind": "vm", "bus": "_north", "value": 408, "unit": "kV", "sigma": 1}]
    for branch, ends in flows().items():
        for side, power in zip(("from", "to"), ends, strict=True):
            place = {"branch": branch, "side": side, "sigma": 1}
            rows += [
                place | {"kind": "p", "value": power.real},
                place | {"kind": "q", "value": power.imag},
            ]
    result = cs.estimate(network, cs.read_measurements(pd.DataFrame(rows), network))
    assert result.certificate.certified and result.chi_square.passed
    assert result.voltage == pytest.approx(state(network), abs=1e-8)


def without(part):
    return zipped({name: text for name, text in FILES.items() if part not in name})


ENTITIES = '<?xml version="1.0"?>\n<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>'
BAD = {
    "lacks its equipment profile": without("_EQ."),
    "lacks its topology profile": without("_TP."),
    "lacks its steady-state hypothesis": without("SSH"),
    "lacks its boundary set": without("_BD"),
    "keep the files of one time": zipped(FILES | {"later_SV.xml": FILES["grid_SV.xml"]}),
    "line 2: the XML declares a document type or entities": zipped({"a.xml": ENTITIES}),
    "'a.xml', line 9: the XML is damaged or cut short": zipped(
        {"a.xml": "\n".join(FILES["grid_SV.xml"].splitlines()[:9])}
    ),
    "the zip is damaged, cut short": zipped(FILES)[:-200],
    "the zip expands .* times": zipped({"a.xml": b" " * 5_000_000}),
    "nested too deeply": zipped({"a.zip": zipped({"b.zip": zipped(FILES)})}),
    "holds no CGMES data": zipped({"case.m": "", "other.xml": "<a/>"}),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_model_is_refused_before_pypowsybl_sees_it(tmp_path, message):
    (tmp_path / "grid.zip").write_bytes(BAD[message])
    with pytest.raises(cs.InputError, match=message):
        cs.load_network(tmp_path / "grid.zip")


@pytest.mark.parametrize("given", [lambda folder: folder, lambda folder: list(folder.iterdir())])
def test_without_the_extra_a_folder_or_a_list_says_what_to_install(tmp_path, monkeypatch, given):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("certsync.io.cases.cgmes.reader.find_spec", lambda _: None)
    with pytest.raises(cs.InputError, match=r"pip install 'certsync-psse\[cgmes\]'"):
        cs.load_network(given(tmp_path))
