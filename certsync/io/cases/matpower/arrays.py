"""MATLAB's operators and subscripts on two-dimensional arrays. Lines travel with the entries."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from certsync._arrays import Array, IntArray
from certsync.io.cases.matpower.values import (
    Budget,
    Matrix,
    Unknown,
    dimensions,
    flags,
    numbers,
)

Subscripts = Sequence[Matrix | None]  # None is a colon

_ELEMENTWISE: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal, "&": np.logical_and, "|": np.logical_or},
}


def operate(operator: str, a: Matrix, b: Matrix, line: int, budget: Budget) -> Matrix:
    single_a, single_b = a.data.size == 1, b.data.size == 1
    if operator == "*" and not (single_a or single_b):
        if a.data.shape[1] != b.data.shape[0]:
            raise _mismatch(a, b)
        budget.allow(len(a.data), b.data.shape[1])
        budget.spend(a.data.size * b.data.shape[1])
        return Matrix.of(numbers(a) @ numbers(b), line)
    if {"*": True, "/": single_b, "^": single_a and single_b}.get(operator):
        operator = "." + operator
    if operator not in _ELEMENTWISE:
        raise Unknown(f"the matrix operator {operator} is not evaluated")
    if operator == "|" and single_a and not b.data.size:  # `if` alone would short-circuit it
        raise Unknown("| with an empty array is not evaluated")
    if operator in ("&", "|"):
        a, b = Matrix(flags(a), a.lines), Matrix(flags(b), b.lines)
    return elementwise(_ELEMENTWISE[operator], [a, b], line, budget)


def elementwise(function: Any, operands: Sequence[Matrix], line: int, budget: Budget) -> Matrix:
    """An entry keeps its largest operand's line, unless it stops being finite here."""
    try:
        shape = np.broadcast_shapes(*(operand.data.shape for operand in operands))
    except ValueError:
        raise _mismatch(*operands) from None
    budget.allow(*shape)
    inputs = [numbers(operand) for operand in operands]
    data = function(*inputs)
    main = max(operands, key=lambda operand: operand.data.size)
    lines = main.lines if main.data.shape == shape else np.broadcast_to(main.lines, shape)
    if not np.isfinite(data).all():
        # Where real arithmetic gives NaN and complex arithmetic does not, MATLAB goes complex.
        if function in (np.power, np.sqrt, np.log, np.log10, np.arccos, np.arcsin):
            lost = np.isnan(data) & ~np.isnan(sum(map(abs, inputs)))
            if lost.any():
                raise Unknown("the result is a complex number")
        lines = np.where(~np.isfinite(data) & np.isfinite(main.data), np.int32(line), lines)
    return Matrix(data, lines)


def sequence(start: float, step: float, stop: float, line: int, budget: Budget) -> Matrix:
    """start:step:stop, which reaches `stop` even if rounding falls just short of it."""
    if not (math.isfinite(start) and math.isfinite(step)) or math.isnan(stop):
        raise Unknown("the range is not made of finite numbers")
    count = 0.0
    if step and (stop - start) / step >= 0:
        slack = 2 * np.finfo(float).eps * max(abs(start), abs(stop)) / abs(step)
        count = np.floor((stop - start) / step + min(slack, 0.25)) + 1
    budget.allow(count)
    values = start + step * np.arange(int(count))
    return Matrix.of(np.clip(values, min(start, stop), max(start, stop)), line)


def concatenate(parts: Sequence[Matrix], axis: int, line: int, budget: Budget) -> Matrix:
    """Stack rows (axis 0) or put parts side by side (axis 1). Empty parts count for nothing."""
    if len(parts) == 1:
        return parts[0]
    dtype = bool if all(part.data.dtype == bool for part in parts) else float
    shaped = [part for part in parts if part.data.shape != (0, 0)]
    parts = [part for part in shaped if part.data.size] or shaped
    if not parts:
        return Matrix.of(np.zeros((0, 0)), line)
    widths: Counter[int] = Counter()
    for part in parts:
        widths[part.data.shape[1 - axis]] += part.data.shape[axis]
    if len(widths) > 1:
        usual = widths.most_common(1)[0][0]
        odd = next(part for part in parts if part.data.shape[1 - axis] != usual)
        if axis == 1:
            raise Unknown("arrays side by side must have equally many rows")
        cause = f"this row has {odd.data.shape[1]} columns, and others in its matrix have {usual}"
        raise Unknown(cause, int(odd.lines.flat[0]) if odd.data.size else None)
    budget.allow(*widths.popitem())
    data = np.concatenate([part.data for part in parts], axis).astype(dtype, copy=False)
    return Matrix(data, np.concatenate([part.lines for part in parts], axis))


def extents(array: Matrix, count: int) -> tuple[int, ...]:
    """What `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise Unknown(f"arrays with {count} subscripts are not evaluated")
    return array.data.shape if count == 2 else (array.data.size,)


def select(array: Matrix, subscripts: Subscripts, budget: Budget) -> Matrix:
    picks = _positions(array, subscripts, budget, within=True)
    budget.allow(*map(len, picks))
    where = _where(array, picks)
    result = Matrix(array.data[where], array.lines[where])
    if len(picks) == 2:
        return result
    (index,) = subscripts
    if index is None:
        return result.reshaped(-1, 1)
    shape = found_shape(index.data, len(picks[0])) if index.data.dtype == bool else index.data.shape
    if 1 in shape and 1 in array.data.shape and array.data.size != 1:
        shape = (1, len(picks[0])) if len(array.data) == 1 else (len(picks[0]), 1)
    return result.reshaped(*shape)


def found_shape(mask: Array, count: int) -> tuple[int, int]:
    """The shape of find(mask)."""
    if mask.shape in ((0, 0), (1, 1)):
        return count, count
    return (1, count) if len(mask) == 1 else (count, 1)


def assign(array: Matrix, subscripts: Subscripts, value: Matrix, budget: Budget) -> Matrix:
    """array(subscripts) = value, in place unless the array must grow."""
    picks = _positions(array, subscripts, budget, within=False)
    if array.data.shape == (0, 0) and len(picks) == 2:  # colons take their length from the value
        for axis in (axis for axis in (0, 1) if subscripts[axis] is None):
            across = subscripts[1 - axis] is not None and len(picks[1 - axis]) == 1
            picks[axis] = np.arange(value.data.size if across else value.data.shape[axis])
    counts = tuple(map(len, picks))
    budget.allow(*counts)
    if value.data.size != 1:
        given = value.data.shape if len(picks) == 2 else (value.data.size,)
        if [n for n in given if n != 1] != [n for n in counts if n != 1]:
            sizes = dimensions(value.data.shape), dimensions(counts)
            raise Unknown("{} numbers are assigned to {} places".format(*sizes))
    value = value.reshaped(*(counts if value.data.size != 1 else (1,))).copy()
    reach = [int(pick.max(initial=-1)) + 1 for pick in picks]
    rows, columns = old = array.data.shape
    if len(picks) == 2:
        rows, columns = max(rows, reach[0]), max(columns, reach[1])
    elif reach[0] > array.data.size:
        if rows != 1 and columns != 1 and old != (0, 0):
            raise Unknown(f"subscript {reach[0]} lies outside the {dimensions(old)} array")
        rows, columns = (1, reach[0]) if rows <= 1 else (reach[0], 1)
    dtype = array.data.dtype
    if dtype.kind == "b" and ((value.data != 0) & (value.data != 1)).any():
        raise Unknown("a number is assigned into a logical array")
    if (rows, columns) != old:
        budget.allow(rows, columns)
        grown = Matrix.of(np.zeros((rows, columns), dtype), int(value.lines.max(initial=1)))
        if array.data.size:
            grown.data[: old[0], : old[1]] = array.data
            grown.lines[: old[0], : old[1]] = array.lines
        array = grown
    where = _where(array, picks)
    array.data[where], array.lines[where] = value.data, value.lines
    return array


def delete(array: Matrix, subscripts: Subscripts, budget: Budget) -> Matrix:
    """array(subscripts) = []."""
    picks = _positions(array, subscripts, budget, within=True)
    whole = [subscript is None for subscript in subscripts]
    if len(picks) == 2 and any(whole):
        axis = 0 if whole[1] else 1
        pick = picks[axis]
    elif len(picks) == 1 and not whole[0] and 1 in array.data.shape:
        axis, pick = int(len(array.data) == 1), picks[0]
    else:
        raise Unknown("only whole rows, whole columns or a vector's entries can be deleted")
    budget.spend(array.data.size)
    return Matrix(np.delete(array.data, pick, axis), np.delete(array.lines, pick, axis))


def _positions(
    array: Matrix, subscripts: Subscripts, budget: Budget, within: bool
) -> list[IntArray]:
    """Each subscript as positions counted from 0."""
    picks: list[IntArray] = []
    for subscript, extent in zip(subscripts, extents(array, len(subscripts)), strict=True):
        budget.spend(extent if subscript is None else subscript.data.size)
        if subscript is None:
            picks.append(np.arange(extent))
            continue
        index = subscript.data.ravel(order="F")
        if index.dtype == bool:
            index = np.flatnonzero(index) + 1
        elif (bad := ~((index >= 1) & (index == np.floor(index)))).any():
            raise Unknown(f"subscript {index[bad][0]:g} is not a positive whole number")
        if (last := index.max(initial=0)) > extent:
            if within:
                shape = dimensions(array.data.shape)
                raise Unknown(f"subscript {last:g} lies outside the {shape} array")
            budget.allow(last)
        picks.append(index.astype(np.intp) - 1)
    return picks


def _where(array: Matrix, picks: list[IntArray]) -> tuple[IntArray, IntArray]:
    if len(picks) == 2:
        return picks[0][:, None], picks[1]
    columns, rows = np.divmod(picks[0], max(len(array.data), 1))
    return rows, columns


def _mismatch(*operands: Matrix) -> Unknown:
    sizes = " and ".join(dimensions(operand.data.shape) for operand in operands)
    return Unknown(f"the sizes {sizes} do not fit together")
