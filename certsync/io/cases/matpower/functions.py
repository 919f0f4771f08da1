"""The functions and named constants that a case file may use."""

from typing import Any

import numpy as np

from certsync._arrays import Array
from certsync.io.cases.matpower.arrays import elementwise, found_shape
from certsync.io.cases.matpower.values import (
    Budget,
    Matrix,
    Unknown,
    Value,
    matrix,
    numbers,
    scalar,
)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each idx_ function returns, in the order of its outputs, which is not that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

_FILLS: dict[str, float] = {"zeros": 0, "ones": 1, "true": True, "false": False}
_FILLS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS = {"pi": np.pi, "eps": np.finfo(float).eps, "nargin": 0}
_UNARY: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "deg2rad", "rad2deg")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "isnan", "isinf", "isfinite")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "fix": np.trunc},
    "double": np.positive,
    "round": lambda x: np.trunc(x) + np.sign(x) * (np.abs(x - np.trunc(x)) >= 0.5),
}
_BINARY: dict[str, Any] = {"min": np.fmin, "max": np.fmax, "atan2": np.arctan2, "hypot": np.hypot}
_REDUCTIONS: dict[str, Any] = {"sum": np.add, "min": np.fmin, "max": np.fmax}
_REDUCTIONS |= {"any": np.logical_or, "all": np.logical_and}
_MEASURES: dict[str, Any] = {
    "size": lambda x: x.shape,
    "numel": np.size,
    "length": lambda x: max(x.shape) if x.size else 0,
    "isempty": lambda x: not x.size,
}


def call(name: str, arguments: list[Value], line: int, budget: Budget) -> Value:
    budget.spend(sum(value.data.size for value in arguments if isinstance(value, Matrix)))
    match name, arguments:
        case _, [] if name in _CONSTANTS:
            return Matrix.of(_CONSTANTS[name], line)
        case _, _ if name in _FILLS:
            shape = _shape(arguments, budget)
            return Matrix.of(np.full(shape, _FILLS[name]), line)
        case _, [Matrix() as x] if name in _UNARY:
            return elementwise(_UNARY[name], [x], line, budget)
        case _, [Matrix() as x, Matrix() as y] if name in _BINARY:
            return elementwise(_BINARY[name], [x, y], line, budget)
        case _, [Matrix() as x] if name in _MEASURES:
            return Matrix.of(_MEASURES[name](x.data), line)
        case _, [Matrix() as x] if name in _REDUCTIONS:
            return Matrix.of(_reduce(name, numbers(x)), line)
        case "size", [Matrix() as x, axis] if scalar(axis) in (1, 2):
            return Matrix.of(x.data.shape[int(scalar(axis)) - 1], line)
        case "find", [Matrix() as x]:
            found = np.flatnonzero(x.data.T) + 1
            return Matrix.of(found.reshape(found_shape(x.data, len(found))), line)
        case "ismember", [Matrix() as x, Matrix() as members]:
            return Matrix.of(np.isin(numbers(x), numbers(members)), line)
        case "repmat", [Matrix() as x, _, *_]:
            shape = _shape(arguments[1:], budget)
            budget.allow(*np.multiply(shape, x.data.shape))
            return Matrix(np.tile(x.data, shape), np.tile(x.lines, shape))
        case "struct", _ if len(arguments) % 2 == 0:
            fields = {
                key: value
                for key, value in zip(arguments[::2], arguments[1::2], strict=True)
                if isinstance(key, str)
            }
            if 2 * len(fields) == len(arguments):
                return fields
        case "isfield", [dict() as struct, str() as field]:
            return Matrix.of(_has_field(struct, field), line)
        case "rmfield", [dict() as struct, str() as field] if field in struct:
            return {key: value for key, value in struct.items() if key != field}
    if any(name in names for names in INDEX_FUNCTIONS.values()):
        raise Unknown(f"{name} is not defined: is define_constants missing?")
    if arguments:
        raise Unknown(f"this call of {name} is not evaluated")
    raise Unknown(f"{name} is not defined")


def _has_field(struct: dict[str, Value], field: str) -> bool:
    if isinstance(value := struct.get(field), Unknown):  # code that is not run may have set it
        raise value
    return value is not None


def _shape(arguments: list[Value], budget: Budget) -> tuple[int, int]:
    """The size in zeros(), zeros(n), zeros(m, n) or zeros([m n])."""
    if len(arguments) == 1 and matrix(arguments[0]).data.shape == (1, 2):
        sizes = numbers(arguments[0])[0].tolist()
    else:
        sizes = [scalar(argument) for argument in arguments] or [1.0]
    if len(sizes) > 2 or not all(size.is_integer() for size in sizes):
        raise Unknown("an array's size must be one or two whole numbers")
    rows, columns = max(sizes[0], 0), max(sizes[-1], 0)
    budget.allow(rows, columns)
    return int(rows), int(columns)


def _reduce(name: str, data: Array) -> Array:
    """Along a vector, or down the columns of a matrix."""
    if not data.size and name in ("min", "max"):
        raise Unknown(f"{name} of an empty array is not evaluated")
    if name == "any" and np.isnan(data).any():
        raise Unknown("NaN is used as true or false")
    axis = None if len(data) == 1 or data.shape == (0, 0) else 0
    return _REDUCTIONS[name].reduce(data, axis=axis, keepdims=True)
