"""pandapower nets, and meters taken from pandapower's own power flow."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

LINE = "NA2XS2Y 1x240 RM/25 12/20 kV"
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def substation():
    """One of each awkward thing, with indices out of order and a base of 7 MVA.

    Buses 3, 4 and 5 are fused, and 3 and 5 have loads. Bus 8 is out of service, 9 unsupplied.
    """
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in {50: 110, 4: 20, 3: 20, 5: 20, 12: 20, 11: 20, 30: 10, 8: 20, 9: 20}.items():
        pp.create_bus(net, kv, index=index, in_service=index != 8)
    pp.create_buses(net, 3, 20, index=[20, 21, 22])
    pp.create_ext_grid(net, 50, vm_pu=1.02, va_degree=10)
    pp.create_transformer(net, 50, 4, "25 MVA 110/20 kV", index=6, tap_pos=2)
    pp.create_transformer(net, 50, 3, "25 MVA 110/20 kV", index=2, in_service=False)
    pp.create_transformer(net, 50, 5, "25 MVA 110/20 kV", index=1)
    pp.create_transformer3w(net, 50, 20, 30, "63/25/38 MVA 110/20/10 kV", index=3, tap_pos=-1)
    for index, (a, b) in {7: (3, 11), 2: (5, 12), 9: (12, 11), 1: (4, 11), 4: (11, 8)}.items():
        pp.create_line(net, a, b, 2.0 + index, LINE, index=index, in_service=index != 7)
    pp.create_line(net, 12, 4, 5, LINE, index=0, parallel=2)
    pp.create_switch(net, 4, 3, "b")
    pp.create_switch(net, 5, 4, "b")
    pp.create_switch(net, 12, 9, "b", closed=False)
    pp.create_switch(net, 4, 0, "l", closed=False)
    pp.create_switch(net, 5, 1, "t", closed=False)
    pp.create_switch(net, 20, 21, "b", z_ohm=0.5, index=17)
    pp.create_impedance(net, 21, 22, 0.01, 0.03, 10, rtf_pu=0.012, xtf_pu=0.031, gf_pu=0.002)
    for bus, p in {3: 2.0, 5: 1.0, 12: 3.0, 30: 4.0, 22: 1.5, 9: 1.0}.items():
        pp.create_load(net, bus, p, p / 3, scaling=0.9)
    pp.create_load(net, 4, 9, in_service=False)
    pp.create_sgen(net, 21, 0.5, 0.1)
    pp.create_gen(net, 11, 1.0, vm_pu=0.99)
    pp.create_shunt(net, 12, q_mvar=-0.4, p_mw=0.02, step=2, max_step=3, vn_kv=21)
    pp.create_ward(net, 30, 0.3, 0.1, 0.2, -0.15)
    return net


@cache
def _solved(name):
    net = substation() if name == "substation" else getattr(networks, name)()
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def solved(name):
    return copy.deepcopy(_solved(name))


def voltage_of(results):
    return (results.vm_pu * np.exp(1j * np.deg2rad(results.va_degree))).fillna(0).to_numpy()


def add_meters(net, seed=None):
    """V, P and Q at every live bus and P and Q at every live branch end; noisy if seeded.

    Bus powers are summed from the devices' results, so shunts are left out by construction.
    """
    live, rows = net.res_bus.vm_pu.dropna(), []
    rows += [("v", "bus", bus, None, vm, 0.004) for bus, vm in live.items()]
    sigma = np.maximum(net.bus.vn_kv.clip(upper=100) / 100, 0.001) * min(net.sn_mva / 10, 1)
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        demand = pd.Series(0.0, net.bus.index)
        for name, sign in {"load": 1, "sgen": -1, "gen": -1, "ext_grid": -1}.items():
            power = net[f"res_{name}"][f"{kind}_{unit}"].groupby(net[name].bus).sum()
            demand = demand.add(sign * power, fill_value=0)
        for name in ("ward", "xward"):
            constant = net[name][f"{kind}s_{unit}"].groupby(net[name].bus).sum()
            demand = demand.add(constant, fill_value=0)
        rows += [(kind, "bus", bus, None, demand[bus], sigma[bus]) for bus in live.index]
        for name, sides in SIDES.items():
            table = net[name][net[name].in_service]
            for side in sides:
                flows = net[f"res_{name}"][f"{kind}_{side}_{unit}"]
                ends = table[f"{side}_bus"].items()
                rows += [(kind, name, k, side, flows[k], sigma[bus]) for k, bus in ends]
    columns = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
    net.measurement = pd.DataFrame(rows, columns=columns).assign(name=None)
    if seed is not None:
        noise = np.random.default_rng(seed).normal(size=len(rows))
        net.measurement["value"] += noise * net.measurement.std_dev
    return net
