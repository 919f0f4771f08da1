"""RAW files against circuits that are worked out here in ohms and kilovolts."""

import json
import random
import re
import warnings

import numpy as np
import pytest

import certsync as cs
from certsync.grid.case import case_of
from tests.io.cases.raw_texts import (
    BUSES,
    everything,
    generator,
    line,
    raw,
    switched_shunt,
    transformer,
    winding,
)

VERSIONS = 32, 33, 34, 35
VOLTAGE = np.array([1.02, 0.98 * np.exp(-0.1j), 0.97 * np.exp(-0.15j), 1.01])


@pytest.fixture
def load(tmp_path):
    def load(text, name="grid.raw", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return cs.load_network(tmp_path / name)

    return load


def injections(network, voltage=VOLTAGE):
    """In MVA, per bus."""
    return 100 * network.to_buses(network.site_power(network.to_nodes(voltage))[: network.n_nodes])


def through_transformer(ohms, tap_kv, siemens=0):
    """Between buses 1 and 2, with the ohms on the side of winding 2."""
    kv, turns = VOLTAGE[:2] * [110, 20], tap_kv[0] / tap_kv[1]
    amps = (kv[0] / turns - kv[1]) / ohms
    return kv * np.conj([amps / np.conj(turns) + siemens * kv[0], -amps])


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_gives_the_same_grid(load, version):
    network, first = load(everything(version)), load(everything(32))
    assert (network.ybus != first.ybus).nnz == 0
    assert network.passive_buses == (4,)
    assert 100 * network.injection[:3] == pytest.approx([35 + 9j, -30 - 10j, -5 - 1j])
    assert 100 * network.shunt[:4] == pytest.approx([0, 0.5 + 4j, 2.5j, 0])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_switched_shunt_stands_between_its_steps(load, version):
    assert load(raw(version, swshunt=[switched_shunt(version, 2, 30)])).shunt[1] == 0.3j


@pytest.mark.parametrize("cm", [1, 2])
@pytest.mark.parametrize("cz", [1, 2, 3])
@pytest.mark.parametrize("cw", [1, 2, 3])
def test_one_transformer_in_the_units_of_every_code(load, cw, cz, cm):
    # 40 MVA, 115/21 kV, tapped to 118 and 20.5 kV; 12% and 160 kW; 0.5% and 30 kW at no load
    z = 0.004 + 1j * np.sqrt(0.12**2 - 0.004**2)
    siemens = (0.03 - 1j * np.sqrt(0.2**2 - 0.03**2)) / 115**2
    ratios = {1: (118 / 110, 20.5 / 20), 2: (118, 20.5), 3: (118 / 115, 20.5 / 21)}[cw]
    impedance = {1: (2.5 * z.real, 2.5 * z.imag), 2: (z.real, z.imag), 3: (160e3, 0.12)}[cz]
    magnetizing = {1: (121 * siemens.real, 121 * siemens.imag), 2: (30e3, 0.005)}[cm]
    record = transformer(
        "1,2,0",
        "{},{},40".format(*impedance),
        winding(33, ratios[0], 115, angle=30),
        f"{ratios[1]},21",
        codes=f"{cw},{cz},{cm}",
        magnetizing="{},{}".format(*magnetizing),
    )
    expected = through_transformer(z * 20.5**2 / 40, (118 * np.exp(1j * np.pi / 6), 20.5), siemens)
    assert injections(load(raw(transformer=record)))[:2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("status", "pair", "reactance"), [(2, (0, 2), 0.25), (3, (0, 1), 0.1), (4, (1, 2), 0.2)]
)
def test_a_status_takes_out_one_winding_of_three(load, status, pair, reactance):
    w = winding(33, 1.0)
    record = transformer("1,2,3", "0,0.1,100,0,0.2,100,0,0.25,100", w, w, w, status=status)
    current, expected = np.subtract(*VOLTAGE[[*pair]]) / (1j * reactance), np.zeros(4, complex)
    expected[[*pair]] = 100 * VOLTAGE[[*pair]] * np.conj([current, -current])
    assert injections(load(raw(transformer=record))) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("version", "table", "control", "factor"),
    [
        (33, ["7,0.9,0.8,1.1,1.2,0,0"], 0, 1.1),
        (33, ["7,-30,2,0,1,30,2"], 0, 4 / 3),
        (33, ["7,1,1,19,3"], 3, 2),
        (34, ["7,0.9,0.8,0,1.1,1.2,0.4,0,0,0"], 0, 1.1 + 0.3j),
        (
            35,
            ["7," + ",".join(f"0.{k},1,0" for k in range(4, 10)), "1.1,1.2,0.4,0,0,0"],
            0,
            1.15 + 0.3j,
        ),
    ],
)
def test_an_impedance_follows_its_correction_table(load, version, table, control, factor):
    first = winding(version, 1.05, angle=10, control=control, table=7)
    text = raw(version, transformer=transformer("1,2,0", "0,0.1", first, "1"), impcor=table)
    expected = through_transformer(0.4j * factor, (115.5 * np.exp(1j * np.pi / 18), 20))
    assert injections(load(text))[:2] == pytest.approx(expected)


@pytest.mark.parametrize("table", [0, 7])
def test_a_tap_that_is_set_equals_the_edited_file(load, table):
    def at(ratio):
        first, magnetizing = winding(33, ratio, table=table), f"0,{-0.001 * table}"
        record = transformer("1,2,0", "0,0.1", first, "0.98", magnetizing=magnetizing)
        return load(raw(transformer=record, impcor=["7,0.9,0.8,1.1,1.2"]))

    moved = case_of(at(1.05)).changed(taps={"1-2-T": 0.95}).compile()
    assert injections(moved) == pytest.approx(injections(at(0.95)))


def test_names_quotes_padding_signs_and_latin_1(load, tmp_path):
    buses = ["1,'Süd, 1/2',110,3 / comment, with 'quote", '2 "O\'Hare / B" 110 1', "3,'O'Neil',,,"]
    lines = [line(33, "1,-2,' 1'"), '2 3 "A " 0 2.0D-1', "1,3,,,.5"]
    network = load(raw(bus=buses, acline=lines), encoding="latin-1")
    assert network.labels.branches.labels.tolist() == ["1-2-1", "2-3-A", "1-3-1"]
    assert 1 / network.y_tt == pytest.approx([0.01 + 0.1j, 0.2j, 0.5j])
    rows = 'vm,"Süd, 1/2",,,1,0.01\np,,2-3-a,to,1,1\nq,,1-2-1,2,1,1\n'
    (tmp_path / "m.csv").write_text("kind,bus,branch,side,value,sigma\n" + rows, encoding="utf-8")
    assert cs.read_measurements(tmp_path / "m.csv", network).site.tolist() == [0, 7, 6]


def test_a_simulated_table_is_read_back_onto_the_same_sites(load, tmp_path):
    network = load(everything(35))
    meters = cs.simulate(network, np.ones(12), "all")
    cs.write_measurements(tmp_path / "m.csv", meters, network)
    assert cs.read_measurements(tmp_path / "m.csv", network).site.tolist() == meters.site.tolist()


def test_a_line_without_impedance_joins_its_buses(load):
    network = load(raw(acline=[line(33, "1,4,'1'", 0, 0.0001, 0.2), line(33, "2,3,'1'", 0, 0)]))
    assert network.bus_node.tolist() == [0, 1, 1, 0]
    assert network.shunt == pytest.approx([0.2j, 0])
    opened = case_of(network).changed(status={"2-3-1": False}).compile()
    assert opened.n_nodes == 3


def solved(power, extra=()):
    """Two buses at a state that is worked out by hand, with a load of every sort at the second."""
    far = 0.95 * np.exp(-0.05j)
    sent, received = (100 * v * np.conj((1 - far) / 0.1j) for v in (1, far))
    load = received - (0.95 * (4 + 2j) + 0.95**2 * (3 - 6j)) + (7 + 1j) + power
    return raw(
        35,
        bus=["1,'A',110,3,1,1,1,1,0", f"2,'B',110,1,1,1,1,0.95,{np.degrees(-0.05)}", *extra],
        load=[f"2,'1',1,1,1,{load.real},{load.imag},4,2,3,6,1,1,0,7,1,1"],
        generator=[generator(35, 1, sent.real, sent.imag)],
        acline=[line(35, "1,2,'1'", 0), *(line(35, "2,3,'1'", 0) for _ in extra)],
    )


def test_loads_of_every_sort_belong_to_the_injection(load):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        network = load(solved(0))
    assert not network.shunt.any()
    assert cs.power_flow(network) == pytest.approx([1, 0.95 * np.exp(-0.05j)])


def test_a_state_that_does_not_balance_is_named(load):
    with pytest.warns(cs.CertsyncWarning, match=r"at 1 of its 2 buses, worst at bus 2 \(5 MW"):
        load(solved(5))


def test_a_bus_that_does_not_balance_is_no_zero_injection(load):
    with pytest.warns(cs.CertsyncWarning, match="bus 3"):
        network = load(solved(0, ["3,'C',110,1,1,1,1,0.95,-9"]))
    assert not network.zero_injection.any()


def substation(*terminals):
    nodes = ["1,'S'", "1,'bar',1,1", "2,'bay',1,1", "0", "1,2,'1','Q',2,0,1", "0"]
    lines = [line(35, f"1,{k},'1'", b=0.1) for k in (2, 3, 4)]
    return raw(35, acline=lines, load=["1,'1',1,1,1,9,9"], sub=[*nodes, *terminals, "0"])


def test_an_open_switch_in_a_substation_opens_its_bay(load):
    bar = "1,1,'B',2,'1'", "1,1,'B',3,'1'"
    assert load(substation(*bar, "1,2,'L','1'")).injection[0] == 0
    network = load(substation(*bar, "1,2,'B',4,'1'"))
    assert network.auxiliary[network.from_node].tolist() == [False, False, True]
    with pytest.raises(cs.InputError, match="second live section of bus 1"):
        load(substation(*bar, "1,2,'B',4,'1'", "1,2,'L','1'"))


def rawx(**tables):
    network = {"caseid": {"fields": ["sbase", "rev"], "data": [100, 35]}}
    network |= {name: {"fields": f.split(), "data": rows} for name, (f, rows) in tables.items()}
    return json.dumps({"network": network})


RAWX = rawx(
    bus=("baskv ibus ide", [[110, 1, 3], [20, 2, None], [10, 3, 1], [110, 4, 1]]),
    acline=("ibus jbus ckt xpu", [[1, 4, "1 ", 0.2]]),
    transformer=("ibus jbus x1_2 windv1 tab1", [[1, 2, 0.1, 1.05, 7]]),
    impcor=("itable tap refact imfact", [[7, 0.9, 0.8, 0], [7, 1.1, 1.2, 0]]),
    vscdc=("name ibus1 ibus2", [["V", 2, 3]]),
)


def test_rawx_goes_by_the_names_of_its_fields(load):
    network = load(RAWX, "grid.rawx")
    assert injections(network)[1] == pytest.approx(through_transformer(0.44j, (115.5, 20))[1])
    assert network.passive_buses == (1, 4)


BAD = {
    "line 1: the RAW file has version 30": raw(30),
    "line 2: the RAW file has version 36": raw(36),
    "states no version": "0, 100.0\n\n\n",
    "not a PSS/E RAW file": "kind,bus\n",
    "only changes another case": "1" + raw()[1:],
    "line 8: the bus repeats the number 1": raw(bus=[*BUSES, "1,'A'"]),
    "line 9: the load names bus 9, which": raw(load=["9,'1',1"]),
    "has 'x' for pl": raw(load=["1,'1',1,1,1,x"]),
    "has 7 for stat, not 0 or 1": raw(load=["1,'1',7"]),
    "quotation mark is not closed": raw(load=["1,'1,1"]),
    "repeats the buses and circuit 1-2-1": raw(acline=[line(33, "1,2,'1'")] * 2),
    "gives no xpu": raw(acline=["1,2,'1',0.1"]),
    "correction table that the file lacks": raw(
        transformer=transformer("1,2,0", "0,0.1", winding(33, 1, table=3), "1")
    ),
    "a section is missing or extra": raw().replace(
        "0 / END OF fixshunt", "0 / END OF GENERATOR DATA"
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_place(load, message):
    with pytest.raises(cs.InputError, match=re.escape(message)):
        load(BAD[message])


def test_a_file_that_is_cut_short_is_refused(load):
    lines = everything(33).splitlines(keepends=True)
    for count in range(1, lines.index("0 / END OF swshunt\n") + 1):
        with pytest.raises(cs.InputError, match="cut short"):
            load("".join(lines[:count]))


@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["33.raw", "35.raw", "solved.raw", "grid.rawx"])
def test_a_mutated_file_gives_a_network_or_our_own_error(load, name):
    texts = {"33.raw": everything(33), "35.raw": everything(35), "solved.raw": solved(0)}
    pieces, random_ = re.split(r"([,\n\[\]])", texts.get(name, RAWX)), random.Random(name)
    junk = [
        "",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "'",
        "x",
        "3.5",
        "9" * 30,
        "Q",
        "null",
        "[]",
        "2",
    ]
    outcomes = set()
    for _ in range(120):
        mutated = pieces.copy()
        for _ in range(random_.randint(1, 2)):
            mutated[random_.randrange(len(pieces))] = random_.choice(junk)
        try:
            outcomes.add(bool(np.isfinite(load("".join(mutated), name).ybus.data).all()))
        except cs.InputError as error:
            outcomes.add(error.source and error.source.endswith(name) and "refused")
    assert outcomes == {True, "refused"}
