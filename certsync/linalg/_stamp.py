"""A digest of all that a kernel compiles in, by which its cached machine code is known.

Numba looks only at the kernel's own file, though it also compiles in the kernels that it calls and
the constants that it reads, wherever those are defined. The digest follows the kernel's names to
all of them. It depends on no path, time or comment, and on no code that the kernel cannot reach.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Numba compiles its own versions of what these define, and its cache knows its release.
_LIBRARIES = {"numba", "numpy", *sys.stdlib_module_names}


def stamp(kernel: Any) -> bytes:
    """Call this no sooner than the kernel is, as it may use names that are defined after it."""
    return hashlib.sha256(repr(list(_describe(kernel, (), []))).encode()).digest()


def _describe(value: Any, names: tuple[str, ...], seen: list[Any]) -> Iterator[Any]:
    """The facts that make up a value, of which the code at hand may read the attributes `names`."""
    parts: list[Any] = []
    if isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        parts = list(value)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        parts = list(value.co_consts)
    elif isinstance(value, Enum):
        parts = [value.name, value.value]
    elif not (callable(value) or isinstance(value, ModuleType)):
        yield repr(value)
    elif _home(value) in _LIBRARIES:
        yield _home(value), getattr(value, "__name__", None)
    elif (value, names) in seen:
        yield seen.index((value, names))
    else:
        seen.append((value, names))
        if isinstance(value, FunctionType):
            names = _names(value.__code__)
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            parts = [value.__code__, value.__defaults__, cells, *_read(value.__globals__, names)]
        elif isinstance(value, ModuleType | type):
            parts = _read(vars(value), (*names, "_fields"))
        else:  # a kernel or an intrinsic
            options = sorted(getattr(value, "targetoptions", {}).items())
            yield [(key, sorted(v) if isinstance(v, set) else v) for key, v in options]
            parts = [value.__wrapped__]
    for part in parts:
        yield from _describe(part, names, seen)


def _home(value: Any) -> str:
    """The package that defines a module, class or function."""
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return (module or type(value).__module__).partition(".")[0]


def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that code names, with those of the functions within it."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return sum(inner, code.co_names)


def _read(namespace: Any, names: tuple[str, ...]) -> list[tuple[str, Any]]:
    return [(name, namespace[name]) for name in names if name in namespace]
