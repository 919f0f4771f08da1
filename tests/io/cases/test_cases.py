"""Case files as people write them, and what their tables mean."""

import re

import numpy as np
import pytest

import certsync as cs
from certsync.grid.network import PQ, PV, REFERENCE
from certsync.io import limits
from tests.io.case_texts import AWKWARD, assert_same, awkward_dict
from tests.support import DATA


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "edited.m"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return cs.load_network(path)

    return load


def edit(old, new):
    assert AWKWARD.count(old) == 1
    return AWKWARD.replace(old, new)


BODY = AWKWARD.partition("\n")[2]
VERSION_1 = re.sub("\t-360\t360|mpc.version.*|mpc\\.", "", BODY)
SAME = {
    "CRLF": AWKWARD.replace("\n", "\r\n"),
    "UTF-16": AWKWARD.encode("utf-16"),
    "code page": (AWKWARD + "% Süd\n").encode("cp1252"),
    "no-break spaces": AWKWARD.replace("\t", "\xa0"),
    "no last line end": AWKWARD.rstrip("\n;"),
    "commas": re.sub(r"(?<=\w)\t", ",", AWKWARD),
    "no semicolons": AWKWARD.replace(";", ""),
    "one-line matrices": AWKWARD.replace("\n\t", " "),
    "continued rows": AWKWARD.replace("\t110", " ... kV ];\n110"),
    "commented row": edit("\t7\t1\t", "%\t8 1 0 0 0 0 1 1 0 110 1 1.1 0.9;\n\t7\t1\t"),
    "block comment": AWKWARD + "%{\nmpc.baseMVA = 1;\n%}\n",
    "another struct name": AWKWARD.replace("mpc", "grid"),
    "a decoy named mpc": AWKWARD.replace("mpc", "s") + "mpc = s; mpc.baseMVA = 1;",
    "header forms": "function [ mpc ] = my-case.v2( scale ) % x = 1\n" + BODY + "end\n",
    "script": "clear all; close all; clc\n" + BODY.replace("mpc", "ppc"),
    "version 1": "function [baseMVA, bus, gen, branch, areas, gencost] = old\n" + VERSION_1,
    "version 1 by position": "function [S, bus, ...\n gen, branch] = old\n"
    + VERSION_1.replace("baseMVA", "S"),
    "version 1 script": VERSION_1,
    "names": AWKWARD + "mpc.bus_name = {\n'50% ]';\n'mpc.baseMVA = 1; }';\n'O''Hare';\n};",
    "nested fields": AWKWARD + "mpc.if.map = [1 -2]; mpc.reserves.bus = [1 2];",
    "DC line": AWKWARD + "mpc.dcline = [30 7 1 10 9 0 0 1 1 0 20 -9 9 -9 9 1 0];",
    "unknown code elsewhere": AWKWARD + "mpc.gencost = fit(@(p) p.^2); mpc.names{2} = 'a';",
    "after return": AWKWARD + "return;\nmpc.baseMVA = 1;",
    "local function": AWKWARD + "function mpc = other\nmpc.baseMVA = 1;\n",
    "local function, ended": AWKWARD + "end\nfunction mpc = other\nmpc.baseMVA = 1;\nend\n",
    "last assignment counts": edit("= 100;", "= mystery;") + "mpc.baseMVA = 1e2;",
    "later edit": edit("1.03", "9") + "define_constants\nmpc.branch(3, TAP) = 1.03;",
    "appended row": re.sub(r"\t(7\t30.*);\n];", r"];\nmpc.branch = [mpc.branch; \1];", AWKWARD),
    "loop": edit("\t19\t", "\t38\t") + "for k = 1:4, mpc.bus(k, 6) = mpc.bus(k, 6) / 2; end",
    "anything on a dead branch": edit("30\t20\t0.02\t0.06\t0.03", "30\t20\t0\t0\tNaN"),
    "NaN in an unused column": edit("Inf\t-Inf", "NaN\tNaN"),
    "stored magnitudes of 0": AWKWARD + "mpc.bus(:, 8) = 0;",
}


@pytest.mark.parametrize("form", SAME)
def test_form_gives_the_same_network(load, form):
    assert_same(load(SAME[form]), cs.load_network(awkward_dict()))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (edit("\t7\t30", "\t7\t31"), 20, "row 6 of the branch table names bus 31, which"),
        (edit("\t30\t20", "\t31\t20"), 15, "row 1 of the branch table names bus 31"),
        (edit("\t10\t0\t0\tInf", "\t1\t0\t0\tInf"), 12, "gen table names bus 1,"),
        (edit("\t7\t1\t", "\t10\t1\t"), 9, "row 4 of the bus table repeats bus 10"),
        (edit("\t7\t1\t", "\t7.5\t1\t"), 9, "bus number 7.5"),
        (edit("\t7\t1\t", "\t-7\t1\t"), 9, "bus number -7"),
        (edit("\t7\t1\t", "\t7\t0\t"), 9, "the type 0"),
        (edit("\t19\t", "\tNaN\t"), 8, "NaN for Bs"),
        (edit("0.09", "Inf"), 18, "Inf for x"),
        (edit("0.09", "abc"), 18, "abc is not defined, so branch is not known"),
        (edit("0.09", "0,09"), 18, "has 14 columns, and others in its matrix have 13"),
        (edit("0.02\t0.06", "0.06"), 15, "has 12 columns, and others in its matrix have 13"),
        (edit("0.12", "0"), 17, "row 3 of the branch table is in service with zero impedance"),
        (edit("0.12", "1e-320"), 17, "overflows"),
        (edit("-4\t1", "-4\t2"), 17, "the status 2"),
        (edit("-Inf\t1", "-Inf\t0"), 12, "set point 0"),
        (edit("\t500\t0;", ";"), 12, "gen table has 8 columns and needs 10"),
        (edit("= 100;", "= 0;"), 4, "baseMVA must be one positive number"),
        (edit("= 100;", "= 100,5;"), 4, "assigned to nothing"),
        (edit("];\nmpc.gen", "mpc.gen"), 5, r"'\[' is not closed"),
        (edit("0.9;\n\t7", "0.9];\n\t7"), 10, "closes nothing"),
        (AWKWARD.replace("0.9;", "0.9 ..."), 6, "one row of 52 columns"),
        (AWKWARD[:-20], 14, "not closed: the file ends first"),
        (AWKWARD.partition("mpc.branch")[0], 13, "the case has no branch"),
        ("function mpc = f\n" + BODY.replace("mpc", "ppc"), 1, "returns mpc, which it never sets"),
        (AWKWARD + "mpc.branch(2, 3:4) = 0;", 22, "row 2 of the branch table is in service with"),
        (AWKWARD + "mpc.bus(:, 6) = mpc.bus(:, 6) / 0;", 22, "NaN for Bs"),
        (edit("\t19\t", "\tNaN\t") + "mpc.bus(:, 6) = 2 * mpc.bus(:, 6);", 8, "NaN for Bs"),
        (edit("0.12", "0") + "mpc.branch(1, :) = [];", 17, "row 2 of the branch table"),
        (AWKWARD + "mpc = scale_load(2, mpc);\nmpc.baseMVA = 100;", 22, "call of scale_load"),
        (AWKWARD + "k = rand;\nmpc.bus(1, 3) = k;", 22, "rand is not defined, so bus is not"),
        (AWKWARD + "if exist('x')\nmpc.baseMVA = 1;\nend", 22, "so baseMVA is not known"),
        (AWKWARD + "end\nmpc.baseMVA = 1;", 23, "after the end of the function"),
        (AWKWARD + "function inner\nend\nmpc.baseMVA = 0;\nend", 24, "baseMVA must be"),
        (AWKWARD + "mpc.bus(:, 2) = 4;", 6, "no bus in service"),
        (AWKWARD + "mpc.bus3p = [1 1 12 1 1 1 0 0 0];", 22, "three-phase"),
        (AWKWARD + "mpc = loadcase('absent');", 22, "there is no case 'absent'"),
        (AWKWARD + "mpc = edited;", 22, "in a circle"),
        (edit("'2'", "'3'"), None, "version '3'"),
        (" \n", None, "the file is empty"),
    ],
    ids=lambda value: "" if isinstance(value, str) and "\n" in value else None,
)
def test_malformed_case_names_file_line_and_cause(load, text, line, cause):
    with pytest.raises(cs.InputError, match=cause) as caught:
        load(text)
    assert caught.value.source.endswith("edited.m")
    assert caught.value.line == line


def test_bus_limit(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BUSES", 3)
    with pytest.raises(cs.InputError, match="4 buses, more than the limit of 3"):
        load(AWKWARD)


def test_case_built_on_another(load, tmp_path):
    nine = cs.load_network("case9")
    doubled = load("function mpc = f\nmpc = case9;\nmpc.bus(:, 3:4) = 2 * mpc.bus(:, 3:4);")
    np.testing.assert_allclose(doubled.injection[4], 2 * nine.injection[4])
    (tmp_path / "base.m").write_text(edit("0.12", "0"))
    with pytest.raises(cs.InputError, match=r"base\.m, line 17: .* zero impedance"):
        load("mpc = loadcase('base');")
    assert_same(load("mpc = base();\nmpc.branch(3, 4) = 0.12;"), load(AWKWARD))


def test_ohms_and_kilowatts_are_converted():
    network = cs.load_network("case33bw")
    assert (-1 / network.y_ft[0]).real == pytest.approx(0.0057526, abs=5e-8)
    assert network.injection[1] * network.base_mva == pytest.approx(-0.1 - 0.06j)


def test_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = cs.load_network("case14.m")
    assert (network.name, network.n_buses) == ("case14", 14)
    assert cs.load_network(network) is network
    (tmp_path / "case14").mkdir()
    assert cs.load_network("case14").n_buses == 14
    (tmp_path / "case14.m").write_text(AWKWARD)
    assert cs.load_network("case14").n_buses == 4
    (tmp_path / "case14.mat").touch()
    with pytest.raises(cs.InputError, match=r"both case14\.m and case14\.mat exist"):
        cs.load_network("case14")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("case1354", "Did you mean case1354pegase"),
        ("Case14", "Did you mean case14 "),
        ("activsg200", "Did you mean case_ACTIVSg200 "),
        ("folder/case14.m", "no such file$"),
        ("", "no such file"),
        ("x" * 5000, "no such file"),
        ("a\0b", "no such file"),
        (DATA, "a folder"),
        (DATA / "ring.csv", "this is a table"),
        (14, "got int"),
        ({}, "no baseMVA and no bus and no gen and no branch"),
        (awkward_dict(bus=[[1, 3], [2]]), "row 2 of the bus table is not as long"),
        (awkward_dict(gen="none"), "gen must hold real numbers"),
        (awkward_dict(gen=None), "gen must hold real numbers"),
        (awkward_dict(baseMVA=100j), "baseMVA must hold real numbers"),
        (awkward_dict(bus=np.ones((2, 2, 13))), "3 dimensions"),
        (awkward_dict(bus=np.ones((2, 13))), "case dict: row 2 of the bus table repeats bus 1"),
        (awkward_dict(branch_g=[1, 2]), "branch_g must hold one finite number for each"),
        (awkward_dict(tcsc=[[1, 2]]), "series capacitors"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_source(source, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.load_network(source)


def test_dict_may_count_from_zero_and_is_left_alone():
    case = awkward_dict(version=2)
    for name, columns in {"bus": 1, "gen": 1, "branch": 2}.items():
        case[name][:, :columns] -= 7
        case[name].flags.writeable = False
    network = cs.load_network(case | {"gen": case["gen"][0].tolist()})
    assert network.bus_ids.tolist() == [23, 3, 13, 0]
    assert (network.ybus != cs.load_network(DATA / "awkward.m").ybus).nnz == 0


def test_labels_are_not_positions_and_a_dead_branch_keeps_its_row():
    network = cs.load_network(DATA / "awkward.m")
    assert network.bus_ids.tolist() == [30, 10, 20, 7]
    assert network.from_node.tolist() == [-1, 1, 2, 2, 2, 3]
    assert network.to_node.tolist() == [-1, 0, 1, 3, 3, 0]


def test_tap_is_at_the_from_end():
    network = cs.load_network(DATA / "awkward.m")
    v = np.array([1, 1, 1.03 * np.exp(-1j * np.radians(4)), 1])  # no current in the transformer
    assert abs((network.yf @ v)[2]) + abs((network.yt @ v)[2]) < 1e-14
    assert network.y_tt[2] == pytest.approx(1 / 0.12j)


def test_generation_is_positive_and_shunts_count_once_on_any_base():
    case = awkward_dict(baseMVA=40)
    case["bus"][2, 2:5] = 8, 4, 2
    case["bus"][:, 9] = 0
    case["gen"] = np.array([[20, 30, 6, 0, 0, 1, 999, status, 0, 0] for status in (1, 0, 1, -1)])
    network = cs.load_network(case)
    assert network.injection[2] == pytest.approx((52 + 8j) / 40)
    assert network.shunt[2] == pytest.approx((2 + 19j) / 40)
    assert not network.base_kv.any()


def test_isolated_bus_takes_its_branches_and_generators_with_it(load):
    network = load(AWKWARD + "mpc.bus(4, 2:3) = [4 NaN]; mpc.gen(2, :) = [7 9 9 0 0 0 1 1 9 0];")
    assert network.bus_node.tolist() == [0, 1, 2, -1]
    assert network.in_service.tolist() == [False, True, True, False, False, False]
    assert not network.injection.any()


@pytest.mark.parametrize(
    ("types", "running", "expected", "reference"),
    [
        ([2, 3, 2, 1], [10, 20, 7], [PQ, REFERENCE, PV, PQ], 1),
        ([1, 3, 2, 2], [7, 20], [PQ, PQ, PV, PV], 2),
        ([1, 1, 1, 2], [7], [PQ, PQ, PQ, PV], 3),
        ([1, 3, 2, 1], [], [PQ, REFERENCE, PQ, PQ], 1),
    ],
)
def test_bus_types_follow_the_running_generators(types, running, expected, reference):
    case = awkward_dict(gen=[[bus, 0, 0, 0, 0, 1.04, 100, 1, 0, 0] for bus in running])
    case["bus"][:, 1] = types
    network = cs.load_network(case)
    assert network.node_type.tolist() == expected
    assert network.reference_nodes.tolist() == [reference]
    held = np.isin(network.bus_ids, running) & (network.node_type != PQ)
    assert np.abs(network.stored_voltage).tolist() == np.where(held, 1.04, 1).tolist()


def test_pandapower_exports_keep_their_iron_losses(tmp_path):
    pp = pytest.importorskip("pandapower")
    from pandapower.converter.matpower import to_mpc

    net = pp.create_empty_network()
    high, low, far = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")  # shifts by 150 degrees
    pp.create_impedance(net, low, far, 0.01, 0.02, 10, rtf_pu=0.02, xtf_pu=0.03, gf_pu=0.01)
    pp.create_load(net, far, 5, 1)
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-11)
    expected = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    pp.to_json(net, tmp_path / "net.json")
    exported = to_mpc(net, tmp_path / "net.mat", init="flat", calculate_voltage_angles=True)
    for source in (net, exported, tmp_path / "net.json", tmp_path / "net.mat"):
        np.testing.assert_allclose(cs.power_flow(cs.load_network(source)), expected, atol=1e-9)
