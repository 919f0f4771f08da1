"""Records whose numbers cannot change, so that what is worked out from them cannot go stale."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from certsync._caching import cached_property

Value = TypeVar("Value")
Record = TypeVar("Record", bound="Frozen")

_ARRAYS = np.ndarray, sp.csr_array


class Frozen:
    """The base of a frozen dataclass that holds arrays, or keeps values derived from its fields.

    The record owns read-only copies of its arrays. A copied or unpickled one is built anew from
    the fields, so it is checked again, is read-only too, and starts with no derived values.
    A subclass's `__post_init__` converts its fields, and calls this one for any that it leaves.
    """

    def __post_init__(self) -> None:
        given = vars(self)
        for name, value in given.items():
            if isinstance(value, _ARRAYS):
                given[name] = read_only(value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _arguments(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release may lack new fields, and may hold derived values.
        given = {name: state[name] for name in _arguments(self) if name in state}
        type(self).__init__(self, **given)


def derived(method: Callable[[Any], Value]) -> "cached_property[Value]":
    """A property of a `Frozen` record that is computed once, and is read-only like its fields."""

    @wraps(method)
    def compute(record: Any) -> Value:
        return read_only(method(record))

    return cached_property(compute)


def once_per_record(function: Callable[[Record], Value]) -> Callable[[Record], Value]:
    """Keep a function's result on the `Frozen` record that it was computed from.

    This is for private values that a higher layer derives. They are kept as they are.
    """
    key = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def recall(record: Record) -> Value:
        kept = vars(record)
        if key not in kept:
            kept.setdefault(key, function(record))  # of two threads, the first wins
        return kept[key]

    return recall


def read_only(value: Value) -> Value:
    """A copy of an array or a CSR array that refuses every edit. Other values pass unchanged."""
    result: Any = value
    if isinstance(value, np.ndarray):
        owner = np.array(value)
        owner.flags.writeable = False
        result = owner.view()  # unlike its owner, a view cannot be made writable again
    elif isinstance(value, sp.csr_array) and not isinstance(value, _ReadOnlyCsr):
        result = value.copy()
        result.sum_duplicates()  # SciPy would otherwise do this in place, when it needs to
        for part in ("data", "indices", "indptr"):
            setattr(result, part, read_only(getattr(result, part)))
        result.__class__ = _ReadOnlyCsr
    return result


class _ReadOnlyCsr(sp.csr_array):
    """A CSR array whose parts cannot be replaced. Its copies and products are ordinary ones."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return sp.csr_array(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.data.copy(), self.indices.copy(), self.indptr.copy()
        return sp.csr_array, (parts, self.shape)

    def __setattr__(self, name: str, value: Any) -> None:
        # SciPy's own checks assign a part to itself.
        if name in ("data", "indices", "indptr", "_shape"):
            if not np.array_equal(value, getattr(self, name)):
                raise ValueError("this matrix is read-only; edit its .copy()")
        else:
            super().__setattr__(name, value)


def _arguments(record: Any) -> list[str]:
    return [field.name for field in fields(record) if field.init]
