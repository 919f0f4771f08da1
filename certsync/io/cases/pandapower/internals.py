"""The one place that uses pandapower's private names.

Its public `to_ppc` does not say which element each row came from, leaves out what is switched off,
and ignores `user_pf_options`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Admittances:
    """Those of pandapower's power flow, in per unit, with no bus fused and every branch in."""

    branches: dict[str, ComplexArray]  # by table: y_ff, y_ft, y_tf and y_tt; NaN if there are none
    bus_shunts: ComplexArray
    star_shunts: ComplexArray


def admittances(net: Any) -> Admittances:
    """This changes `net`, whose switches must all be closed ones that have an impedance."""
    from pandapower.build_branch import _build_branch_ppc
    from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
    from pandapower.pd2ppc import _init_ppc
    from pandapower.pypower.idx_brch import BR_STATUS
    from pandapower.pypower.idx_bus import BS, GS

    _prepare(net)
    case = _init_ppc(net, mode="pf")
    _build_bus_ppc(net, case)
    if len(net.switch):  # those at a bus out of service too
        net._impedance_bb_switches = np.ones(len(net.switch), dtype=bool)
    _build_branch_ppc(net, case)
    _calc_shunts_and_add_on_ppc(net, case)
    case["branch"][:, BR_STATUS] = 1
    y, ranges = _two_ports(case["branch"]), net._pd2ppc_lookups["branch"]
    shunt: Array = (case["bus"][:, GS] + 1j * case["bus"][:, BS]) / float(net.sn_mva)
    stars = net._pd2ppc_lookups["aux"].get("trafo3w", np.zeros(0, dtype=np.int64))
    return Admittances(
        {name: y[:, start : int(stop)] for name, (start, stop) in ranges.items()},
        shunt[: len(net.bus)],
        shunt[net._pd2ppc_lookups["bus"][stars]],
    )


def standing_for_fused(net: Any) -> tuple[BoolArray, RealArray]:
    """The bus that pandapower keeps of each fused group, and the kV that it takes for each bus."""
    from pandapower.auxiliary import _add_dcline_gens
    from pandapower.build_bus import create_bus_lookup

    gen, net["gen"] = net.gen, net.gen.copy()
    _add_dcline_gens(net)  # a bus with a generator is preferred
    _prepare(net)
    index = net.bus.index.to_numpy()
    kept = create_bus_lookup(net, index, net._is_elements["bus_is_idx"], numba=False)[0][index]
    net["gen"] = gen
    return kept == np.arange(len(index)), net.bus.vn_kv.to_numpy()[kept]


def _prepare(net: Any) -> None:
    """The options and look-ups with which `runpp` begins."""
    from pandapower.auxiliary import _init_runpp_options, _select_is_elements_numba

    _init_runpp_options(
        net,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_model="t",
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=True,
        voltage_depend_loads=False,
        passed_parameters={"voltage_depend_loads": False},
        numba=False,
        lightsim2grid=False,
    )
    none = np.zeros(0, dtype=np.int64)
    names = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net._pd2ppc_lookups = dict.fromkeys(names, none)
    net["_is_elements"] = _select_is_elements_numba(net)


def _two_ports(branch: Array) -> ComplexArray:
    """NaN for a branch on which pandapower's formulas would fail."""
    from pandapower.pypower.idx_brch import (
        BR_B,
        BR_G,
        BR_R,
        BR_R_ASYM,
        BR_X,
        BR_X_ASYM,
        SHIFT,
        TAP,
    )
    from pandapower.pypower.makeYbus import branch_vectors

    forward = branch[:, [BR_R, BR_X]]
    backward = forward + branch[:, [BR_R_ASYM, BR_X_ASYM]]
    good = np.isfinite(branch[:, [BR_G, BR_B, TAP, SHIFT]]).all(axis=1)
    good &= np.isfinite(backward).all(axis=1) & forward.any(axis=1) & backward.any(axis=1)
    y = np.full((4, len(branch)), np.nan, dtype=np.complex128)
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch[good], int(good.sum()))
    y[:, good] = y_ff, y_ft, y_tf, y_tt
    return y
