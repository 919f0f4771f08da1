"""The one place that uses pandapower's private names.

Its public `to_ppc` does not say which element each row came from, leaves out DC lines, and ignores
`user_pf_options`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class InternalCase:
    """PYPOWER's tables for the buses and branches that are supplied, and where they came from."""

    bus: RealArray
    gen: RealArray
    branch: Array
    bus_row: IntArray  # by the index of a bus; len(bus) if it is not supplied
    xward_rows: IntArray  # the buses that stand for xwards' voltage sources
    branch_ranges: dict[str, tuple[int, int]]  # by table, among all branches...
    supplied: BoolArray  # ...of which these are the rows of `branch`
    impedant_switches: BoolArray | None  # the rows of net.switch that became branches


def internal_case(net: Any) -> InternalCase:
    """What `runpp` hands to its solver. This changes `net`."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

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
    _add_auxiliary_elements(net)
    none = np.zeros(0, dtype=np.int64)
    names = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net._pd2ppc_lookups = dict.fromkeys(names, none)
    case = _pd2ppc(net)[1]
    lookups, count = net._pd2ppc_lookups, len(case["bus"])
    xward_rows = lookups["bus"][lookups["aux"].get("xward", none)]
    return InternalCase(
        bus=case["bus"],
        gen=case["gen"],
        branch=case["branch"],
        bus_row=np.minimum(lookups["bus"], count),
        xward_rows=xward_rows[xward_rows < count],
        branch_ranges=dict(lookups["branch"]),
        supplied=case["internal"]["branch_is"],
        impedant_switches=net._impedance_bb_switches if "switch" in lookups["branch"] else None,
    )
