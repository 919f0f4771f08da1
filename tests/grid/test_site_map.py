"""Meters used with another topology of their case land on their elements, or are refused."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.measurements import meters_on
from certsync.grid.places import describe_meter
from certsync.io.meters.files import meter_rows
from certsync.study.plots.estimate import plot_estimate

LINES = [(1, 2), (1, 3), (2, 4), (2, 4), (3, 5), (4, 5), (1, 5)]


def grid(closed=False, lines=LINES, buses=(1, 2, 3, 4, 5), loads=(2, 4, 5), dead=()):
    """A coupler joins buses 2 and 3."""
    bus = [
        [k, 3 if k == 1 else 1, 20 * (k in loads), 5 * (k in loads), 0, 0, 1, 1, 0, 110, 1, 2, 0]
        for k in buses
    ]
    branch = [
        [f, t, 0.01, 0.04 + 0.01 * (f + t), 0, 0, 0, 0, 0, 0, row not in dead]
        for row, (f, t) in enumerate(lines, 1)
    ]
    gen, switch = [[1, 0, 0, 0, 0, 1.02, 100, 1, 0, 0]], [[2, 3, 0, 0, closed, 0, 1]]
    return cs.load_network(
        {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "switch": switch}
    )


def read(network, *rows):
    columns = ["kind", "bus", "branch", "side"]
    table = pd.DataFrame(rows, columns=columns).assign(value=1.0, sigma=0.01)
    return cs.read_measurements(table, network)


def places(network, meters):
    meters = meters_on(network, meters)
    return [describe_meter(network, *meter) for meter in zip(meters.kind, meters.site, strict=True)]


@pytest.fixture(scope="module")
def both():
    """The open grid, and one table read for it and for the closed one."""
    network = grid()
    truth = cs.power_flow(network)
    meters = cs.simulate(network, truth, {"from": True, "bus": np.arange(5) != 2}, 0.01, 0.004)
    table = pd.DataFrame(meter_rows(meters, network))
    return network, truth, *(cs.read_measurements(table, n) for n in (network, grid(closed=True)))


def written(write):
    def call(n, m, v, path):
        write(n, m, v, path / "table.csv")
        return (path / "table.csv").read_text()

    return call


def proved(n, m, v, path):
    cs.write_proof(path / "proof.json", (n, m), cs.estimate(n, m, prove=True))
    assert cs.check_proof(path / "proof.json", (n, m)).accepted
    return (path / "proof.json").read_text()


def plotted(n, m, v, path):
    plot_estimate(n, m, cs.estimate(n, m), path / "plot.png")
    return (path / "plot.png").read_bytes()


ENTRY_POINTS = {
    "estimate": lambda n, m, v, _: cs.estimate(n, m, zero_injections=True).voltage,
    "Estimator": lambda n, m, v, _: cs.Estimator(n).estimate(m).voltage,
    "estimate_series": lambda n, m, v, _: cs.estimate_series(n, [m, m])[1].estimate.voltage,
    "certify_state": lambda n, m, v, _: cs.certify_state(n, m, v).certificate.objective,
    "meter_estimates": lambda n, m, v, _: vars(cs.meter_estimates(n, m, cs.estimate(n, m))),
    "normalized_residuals": lambda n, m, v, _: cs.normalized_residuals(n, m, v),
    "standard_errors": lambda n, m, v, _: cs.standard_errors(n, m, v, zero_injections=True),
    "observability": lambda n, m, v, _: repr(cs.observability(n, m, v)),
    "angle_problem": lambda n, m, v, _: cs.angle_problem(n, m).matrix.toarray(),
    "guarantees": lambda n, m, v, _: repr(cs.guarantees(n, m, v)),
    "simulate": lambda n, m, v, _: cs.simulate(n, v, m).value,
    "compare": lambda n, m, v, _: cs.compare((n, m), ["flat+newton"])[0].objective,
    "write_measurements": written(lambda n, m, v, path: cs.write_measurements(path, m, n)),
    "write_state": written(lambda n, m, v, path: cs.write_state(path, v, n, measurements=m)),
    "proofs": proved,
    "plot_estimate": plotted,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_meters_read_with_a_coupler_closed_serve_with_it_open(both, tmp_path, name):
    network, truth, own, other = both
    assert (own.site != other.site).any()
    other = pickle.loads(pickle.dumps(other))
    np.testing.assert_equal(
        *(ENTRY_POINTS[name](network, m, truth, tmp_path) for m in (other, own))
    )


def test_a_coupler_that_closes_joins_a_meter_s_bus_to_one_without_load():
    meters = read(grid(), ("p", 2, None, None), ("vm", 3, None, None), ("q", None, 6, "to"))
    assert places(grid(closed=True), meters.select(np.array([0, 2]))) == [
        "P at the fused buses 2, 3",
        "Q at the to end of branch 6",
    ]


@pytest.mark.parametrize(
    ("before", "rows", "after", "cause"),
    [
        ({}, [2], {"closed": True, "loads": (2, 3)}, "join it to bus 3, which injects too"),
        ({}, [3], {"closed": True}, "bus 3, and here closed switches join it to bus 2"),
        ({}, [2, 3], {"closed": True, "loads": ()}, "which injects too"),
        ({"closed": True, "loads": (2, 3)}, [2, 3], {"loads": (2, 3)}, "here they are apart"),
        ({}, [5], {"buses": (1, 2, 3, 4), "lines": LINES[:4]}, "at bus 5, which it lacks"),
    ],
)
def test_an_injection_that_has_no_site_is_refused(before, rows, after, cause):
    meters = read(grid(**before), *(("p", bus, None, None) for bus in rows))
    with pytest.raises(cs.InputError, match=cause):
        cs.estimate(grid(**after), meters)


def test_a_simulated_meter_at_fused_buses_is_refused_once_they_part():
    closed = grid(closed=True)
    with pytest.raises(cs.InputError, match="another switching state"):
        cs.estimate(grid(), cs.simulate(closed, cs.power_flow(closed)))


@pytest.mark.parametrize(
    ("edit", "rows"),
    [
        ({"loads": (2,)}, [4, 6]),
        ({"dead": (1,)}, [4, 6]),
        ({"buses": (5, 4, 3, 2, 1)}, [4, 6]),
        ({"lines": [*LINES, (2, 4)]}, [4, 6]),
        ({"lines": LINES[1:]}, [3, 5]),
        ({"lines": LINES[::-1]}, [5, 2]),
        ({"lines": [*LINES[:5], (3, 5), LINES[6]]}, [4, 6]),
    ],
)
def test_meters_follow_their_elements_into_an_edited_copy(edit, rows):
    meters = read(grid(), ("vm", 4, None, None), ("p", None, 4, "from"), ("p", None, 6, "to"))
    assert places(grid(**edit), meters) == [
        "voltage magnitude at bus 4",
        f"P at the from end of branch {rows[0]}",
        f"P at the to end of branch {rows[1]}",
    ]


@pytest.mark.parametrize(
    "edit",
    [
        {"lines": LINES[:2] + LINES[3:]},
        {"lines": [*LINES[:3], (4, 2), *LINES[4:]]},
        {"lines": [*LINES[:3], (3, 4), *LINES[4:]]},
        {"dead": (4,)},
    ],
    ids=["one of two parallel rows deleted", "turned round", "moved from its bus", "switched off"],
)
def test_a_meter_whose_branch_end_is_gone_is_refused(edit):
    with pytest.raises(cs.InputError, match="do not belong to this network"):
        cs.estimate(grid(**edit), read(grid(), ("p", None, 4, "from")))


def test_hand_built_meters_and_networks_go_by_their_sites(both):
    network, _, own, _ = both
    expected = cs.estimate(network, own).objective
    bare = replace(network, case=None, taps=None, bus_ids=network.bus_ids + 10)
    by_hand = cs.Measurements(own.kind, own.site, own.value, own.sigma)
    for pair in ((bare, own), (network, by_hand), (bare, by_hand)):
        assert cs.estimate(*pair).objective == pytest.approx(expected)
