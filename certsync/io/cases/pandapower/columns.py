"""Checking a net's tables, and giving their columns the types that pandapower takes for granted.

Nets from converters, spreadsheets and old versions hold flags as numbers, numbers as objects, and
NaN for a default. pandapower reads some of these in ways that depend on whether numba is there.
"""

import re
from typing import Any

import numpy as np

from certsync.errors import InputError

MAX_INDEX = 100_000_000  # pandapower allocates look-up arrays as long as the largest index

# Their power follows from a control, or from the voltage: only a power flow finds it.
CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar")
CONTROLLED = ("svc", "ssc", "tcsc", *CONVERTERS)
INJECTORS = {
    **dict.fromkeys(("ext_grid", "gen", "load", "sgen", "motor", "storage"), ("bus",)),
    **dict.fromkeys(("ward", "xward", "asymmetric_load", "asymmetric_sgen"), ("bus",)),
    **dict.fromkeys(("dcline", "tcsc"), ("from_bus", "to_bus")),
    **dict.fromkeys(("svc", "ssc", *CONVERTERS), ("bus",)),
}
# The columns that name buses, by table
BUS_COLUMNS = {
    "bus": (),
    "shunt": ("bus",),
    **INJECTORS,
    **dict.fromkeys(("line", "impedance"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "switch": ("bus",),
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}  # by `et`

_STATUS = ("in_service", "closed")
_FLAG = re.compile(r"slack|tap2?_(at_star_point|phase_shifter)|(tap2?|step)_dependency_table")
_NUMBER = re.compile(
    r".*_(mw|mvar|mva|kv|kw|pu|percent|degree|km|ohm|celsius|ratio_hv)"
    r"|parallel|df|scaling|step|tap2?_(pos|neutral)|alpha|cos_phi"
)
# Here NaN stands for a default, so a cell that is no number must not become one.
_NAN_IS_VALID = re.compile(r"tap2?_(pos|neutral|step_.*)|z_ohm|leakage_.*|alpha|vn_kv")
_DEFAULTS = {"z_ohm": 0.0, "leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5}
_RATINGS = re.compile(r"sn_(.v_)?mva|vn_.v_kv|vkr?_(.v_)?percent|pfe_kw|i0_percent")


def clean(net: Any, source: str) -> None:
    """Convert the columns in place. Refuse what has no model here, or would be misread."""
    if not len(net.bus):
        raise InputError("the net has no buses", source)
    if not 0 < net.sn_mva < np.inf:
        raise InputError(f"net.sn_mva must be positive, not {net.sn_mva}", source)
    tables = {name: _Table(net, name, source) for name in BUS_COLUMNS if name in net}
    for name, table in tables.items():
        if len(table.frame):
            table.convert(net.bus.index, BUS_COLUMNS[name])
        else:  # an empty column of any type is used as a mask
            for column in table.frame.columns.intersection([*_STATUS, "slack"]):
                table.convert_flag(column)
    if not len(slack_buses(net)):
        cause = "no ext_grid or slack gen is in service, so no bus is supplied"
        raise InputError(f"{cause}: add an ext_grid, or set net.gen.slack for one gen", source)
    tables["bus"].require(net.bus.vn_kv.gt(0) | ~net.bus.in_service, "has no positive vn_kv")
    if len(switch := net.switch):
        tables["switch"].require(switch.et.isin(SWITCHED), "has an unknown element type (et)")
        for et, name in SWITCHED.items():
            known = switch.et.ne(et) | switch.element.isin(net[name].index)
            tables["switch"].require(known, f"is at a {name} that the net lacks")
        switch["element"] = switch.element.astype(np.int64)
    for table in (tables[name] for name in ("trafo", "trafo3w") if len(net[name])):
        for column in filter(_RATINGS.fullmatch, map(str, table.frame.columns)):
            table.require(np.isfinite(table.frame[column].to_numpy()), f"has no {column}")
    if "tap_dependent_impedance" in net.trafo:
        cause = "uses tap_dependent_impedance: convert it to tap_dependency_table"
        tables["trafo"].require(~net.trafo.tap_dependent_impedance.isin([True]), cause)
    require_tabled_taps(net, source)


def slack_buses(net: Any) -> Any:
    """The indices of the buses that supply their islands."""
    tables = [net.ext_grid, net.gen[net.gen.slack]]
    for name in CONVERTERS:
        if "control_mode_ac" in net.get(name, ()):
            tables.append(net[name][net[name].control_mode_ac.eq("slack")])
    return np.concatenate([table.bus[table.in_service].to_numpy(np.int64) for table in tables])


def require_tabled_taps(net: Any, source: str) -> None:
    """For a position that its table lacks, pandapower would put 1 for every parameter."""
    steps = net.get("trafo_characteristic_table")
    for name in ("trafo", "trafo3w"):
        if "tap_dependency_table" in net[name] and net[name].tap_dependency_table.any():
            tabled = net[name][net[name].tap_dependency_table]
            known = (
                set()
                if steps is None
                else set(zip(steps.id_characteristic, steps.step, strict=True))
            )
            for index, *step in (
                tabled[["id_characteristic_table", "tap_pos"]].dropna().itertuples()
            ):
                if tuple(step) not in known:
                    cause = f"has the tap_pos {step[1]:g}, which trafo_characteristic_table lacks"
                    raise InputError(f"{name} {index} {cause}", source)
            if len(unset := tabled.index[tabled.tap_pos.isna()]):
                raise InputError(f"{name} {unset[0]} has a tap table and no tap_pos", source)


class _Table:
    def __init__(self, net: Any, name: str, source: str) -> None:
        self.frame, self.name, self.source = net[name], name, source

    def require(self, good: Any, cause: str) -> None:
        if not (good := np.asarray(good, dtype=bool)).all():
            raise InputError(f"{self.name} {self.frame.index[~good][0]} {cause}", self.source)

    def convert(self, buses: Any, bus_columns: tuple[str, ...]) -> None:
        frame = self.frame
        if frame.index.dtype.kind not in "iu":
            raise InputError(f"the index of net.{self.name} must hold whole numbers", self.source)
        self.require(~frame.index.duplicated(), "appears twice")
        self.require(frame.index >= 0, "has a negative index")
        self.require(frame.index < MAX_INDEX, f"has an index above the limit of {MAX_INDEX:,}")
        for column, dtype in frame.dtypes.items():
            if column in _STATUS or _FLAG.fullmatch(str(column)):
                self.convert_flag(column)
            elif _NUMBER.fullmatch(str(column)):
                if dtype != np.float64:
                    self._convert_number(column)
                if column in _DEFAULTS:
                    frame[column] = frame[column].fillna(_DEFAULTS[column])
        for column in bus_columns:
            self.require(frame[column].isin(buses), "is at a bus that the net lacks")
            if frame[column].dtype not in (np.int64, np.uint32):
                frame[column] = frame[column].astype(np.int64)

    def convert_flag(self, column: str) -> None:
        """A flag other than the status is False where it is empty."""
        if (values := self.frame[column]).dtype == np.bool_:
            return
        values = values.astype(object)
        good = values.isin([True, False])
        if column not in _STATUS:
            good |= values.isna()
        self.require(good, f"has neither True nor False for {column}")
        self.frame[column] = values.isin([True])

    def _convert_number(self, column: str) -> None:
        import pandas as pd

        given = self.frame[column]
        values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        if _NAN_IS_VALID.fullmatch(column):
            self.require(given.isna() | ~np.isnan(values), f"has no number for {column}")
        self.frame[column] = values
