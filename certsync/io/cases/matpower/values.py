"""What the code of a case file computes with, and how it fails."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from certsync._arrays import Array, IntArray
from certsync.io import limits


class Refusal(Exception):
    """The file cannot be read. Whoever knows the line fills it in."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.line = cause, line


class Unknown(Refusal):
    """A value that cannot be computed here.

    It is stored like any other value and raised again when read, so it stops the reading only if
    the network depends on it.
    """


@dataclass(eq=False, slots=True)
class Matrix:
    """A two-dimensional float or logical array, with the line that each entry came from."""

    data: Array
    lines: IntArray

    @classmethod
    def of(cls, data: Any, line: int) -> "Matrix":
        data = np.atleast_2d(data)
        data = data if data.dtype == bool else data.astype(float, copy=False)
        return cls(data, np.full(data.shape, line, dtype=np.int32))

    def copy(self) -> "Matrix":
        return Matrix(self.data.copy(), self.lines.copy())

    def transposed(self) -> "Matrix":
        return Matrix(self.data.T, self.lines.T)

    def reshaped(self, *shape: int) -> "Matrix":
        """In MATLAB's order, column by column."""
        return Matrix(self.data.reshape(shape, order="F"), self.lines.reshape(shape, order="F"))


Value: TypeAlias = Matrix | str | Unknown | dict[str, Any]  # a dict is a struct


class Budget:
    """What a case may compute: a fixed allowance, and more in proportion to its text."""

    def __init__(self) -> None:
        self.largest, self.left = limits.MAX_ARRAY, float(limits.MAX_WORK)

    def grant(self, characters: int) -> None:
        self.largest += characters
        self.left += limits.WORK_PER_CHARACTER * characters

    def allow(self, *shape: float) -> None:
        """Call before making an array."""
        size = math.prod(map(float, shape))
        if max(size, *shape) > self.largest:
            raise Refusal(f"this makes an array beyond the limit of {self.largest:,} numbers")
        self.spend(size)

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise Refusal("the code computes more than the limit for a case file of this size")


def matrix(value: Value) -> Matrix:
    if isinstance(value, Matrix):
        return value
    raise Unknown(f"{'text' if isinstance(value, str) else 'a struct'} is used as a number")


def numbers(value: Value) -> Array:
    return matrix(value).data.astype(float, copy=False)


def scalar(value: Value) -> float:
    data = matrix(value).data
    if data.size != 1:
        raise Unknown(f"a {dimensions(data.shape)} array is used as one number")
    return float(data[0, 0])


def flags(value: Value) -> Array:
    data = matrix(value).data
    if np.isnan(data).any():
        raise Unknown("NaN is used as true or false")
    return data != 0


def is_true(value: Value) -> bool:
    data = flags(value)
    return bool(data.size and data.all())


def dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))
