"""Array types shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Array = NDArray[Any]


def freeze_fields(instance: object, **dtypes: type) -> None:
    """Replace fields of a frozen dataclass by read-only copies, so that caches cannot go stale."""
    for name, dtype in dtypes.items():
        array: Array = np.array(getattr(instance, name), dtype=dtype)
        array.flags.writeable = False
        object.__setattr__(instance, name, array)


def median(values: RealArray) -> float:
    """The upper median, at a fraction of the fixed cost of NumPy's."""
    ordered = values.copy()
    ordered.partition(len(values) // 2)
    return ordered.item(len(values) // 2)


def largest(values: RealArray) -> float:
    """The maximum, or NaN if there is one, at a fraction of the fixed cost of NumPy's."""
    return values.item(values.argmax())


def least(values: RealArray) -> float:
    """The minimum, likewise."""
    return values.item(values.argmin())
