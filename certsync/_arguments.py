"""Refusing an argument of the wrong kind, by the annotations of the function that it is for.

Each public function starts with `check_arguments(itself, locals())`. A decorator would put a frame
between the caller and every warning. Only kinds are checked here; values are the function's affair.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import is_dataclass
from functools import cache
from numbers import Integral, Number
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync.errors import InputError


class _Kind(NamedTuple):
    words: str  # empty for an alternative that is not worth naming
    accepts: Callable[[Any], bool]
    advice: str = ""
    parts: tuple["_Kind", ...] = ()  # of a pair that would do


# By the name of the class, as most of these lie above this module: its words, and the advice.
_RECORDS = {
    "Network": ("a Network", "load_network makes one of a case's name or file"),
    "Measurements": (
        "the Measurements of one snapshot",
        "read_measurements makes them of a file or a DataFrame, and a snapshot has them as "
        ".measurements. For several snapshots, use estimate_series",
    ),
    "PhaseProblem": (
        "a PhaseProblem",
        "PhaseProblem(C) or PhaseProblem.from_hermitian(H) makes one of a matrix, and "
        "angle_problem of a grid",
    ),
    "FullProblem": ("", ""),
    "Snapshot": ("a Snapshot", "read_snapshots makes them of a table"),
    "Estimate": ("what estimate returns", ""),
    "Judgement": ("what certify_state returns", ""),
    "Outcome": ("an Outcome", "estimate_series returns such a list"),
    "Record": ("a Record", "compare returns such a list"),
    "Axes": ("one of matplotlib's Axes", ""),
}
_PARTS = "voltage", "x", "measurements", "network", "estimate"  # that stand in for their holder


def check_arguments(function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    """Raise InputError for the first argument that is not of its annotated kind."""
    for name, (kind, default) in _parameters(function).items():
        value = given[name]
        if value is not default and not kind.accepts(value):
            called = function.__qualname__.removesuffix(".__init__")
            advice = _advice(name, _parameters(function), given)
            cause = f"{called} expected {kind.words} for `{name}`, got {_describe(value)}"
            raise InputError(f"{cause}. {advice}" if advice else cause)


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, tuple[_Kind, Any]]:
    """The kind and the default of each parameter that can be checked."""
    return {
        name: (kind, parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and (kind := _kind_of(parameter.annotation))
    }


def _kind_of(annotation: Any) -> _Kind | None:
    """None if anything goes."""
    origin, parts = get_origin(annotation) or annotation, get_args(annotation)
    if annotation in (Any, bool, inspect.Parameter.empty):
        return None
    if annotation in (Array, ComplexArray, IntArray, RealArray, ArrayLike):
        return _Kind("an array of numbers", _is_array)
    if origin in (Union, UnionType):
        return _either(parts)
    if origin is tuple:
        return _pair_of(parts)
    if origin in (Iterable, Sequence):
        return _list_of(parts[0])
    if origin is Literal:
        return _Kind(" or ".join(map(repr, parts)), lambda value: isinstance(value, str))
    if origin in _PLAIN:
        return _PLAIN[origin]
    if not isinstance(origin, type):
        return None
    words, advice = _RECORDS.get(origin.__name__, (_a(origin.__name__), ""))
    return _Kind(words, lambda value: isinstance(value, origin), advice)


def _either(annotations: tuple[Any, ...]) -> _Kind | None:
    covered = [narrow for wide, narrow in _COVERS.items() if wide in annotations]
    annotations = tuple(each for each in annotations if each not in covered)
    kinds = [kind for kind in map(_kind_of, annotations) if kind]
    if len(kinds) < len(annotations):
        return None
    words = " or ".join(dict.fromkeys(kind.words for kind in kinds if kind.words))
    parts = max((kind.parts for kind in kinds), key=len)
    return _Kind(words, lambda value: any(k.accepts(value) for k in kinds), kinds[0].advice, parts)


def _pair_of(annotations: tuple[Any, ...]) -> _Kind | None:
    kinds = [kind for kind in map(_kind_of, annotations) if kind]
    if len(kinds) != 2:
        return None

    def accepts(value: Any) -> bool:
        if not (_is_list(value) and hasattr(value, "__len__") and len(value) == 2):
            return False
        return all(kind.accepts(part) for kind, part in zip(kinds, value, strict=True))

    if annotations == (float, float):
        return _Kind("a pair of numbers", accepts)
    names = ", ".join(getattr(each, "__name__", "...") for each in annotations)
    return _Kind(f"a pair ({names})", accepts, parts=tuple(kinds))


def _list_of(item: Any) -> _Kind:
    """Items are looked at only if they are to be records, and are all held in memory."""
    classes = get_args(item) or (item,)
    kind = _kind_of(item) if all(map(is_dataclass, classes)) else None
    if kind is None:
        return _Kind("a list", _is_list)

    def accepts(value: Any) -> bool:
        is_held = isinstance(value, list | tuple | np.ndarray) or hasattr(value, "items")
        return not is_held or all(map(kind.accepts, value))

    words = f"a list of {' or '.join(each.__name__ for each in classes)}"
    return _Kind(words, lambda value: _is_list(value) and accepts(value), kind.advice)


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def _is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return True
    if value is None or isinstance(value, str | bytes):
        return False
    try:
        np.asarray(value, dtype=complex)
    except (TypeError, ValueError):
        return False
    return True


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str) and np.size(value) == 1


def _is_name(value: Any) -> bool:
    """Text, or an object that a library may take in its place, as Dask does a cluster."""
    if isinstance(value, str):
        return True
    return not (isinstance(value, Number) or is_dataclass(value) or hasattr(value, "__len__"))


def _is_seed(value: Any) -> bool:
    try:
        np.random.default_rng(value)
    except (TypeError, ValueError):
        return isinstance(value, Integral)  # a negative one is wrong, but not in kind
    return True


_PLAIN: dict[Any, _Kind] = {
    NoneType: _Kind("", lambda value: value is None),
    float: _Kind("a number", _is_number),
    int: _Kind("a whole number", _is_number),  # whether it is whole is a matter of its value
    str: _Kind("text", _is_name),
    os.PathLike: _Kind("a path", lambda value: isinstance(value, str | bytes | os.PathLike)),
    Mapping: _Kind("a dict", lambda value: hasattr(value, "items")),
    Callable: _Kind("a function", callable),
    np.random.Generator: _Kind("a whole number or a Generator", _is_seed),
}
_COVERS = {os.PathLike[str]: str, np.random.Generator: int}  # in a union, the first speaks for both


def _advice(name: str, parameters: dict[str, tuple[_Kind, Any]], given: Mapping[str, Any]) -> str:
    kind, value = parameters[name][0], given[name]
    for other, (its_kind, default) in parameters.items():
        misplaced = given[other] is not default and not its_kind.accepts(given[other])
        if misplaced and kind.accepts(given[other]):
            return f"The one given for `{other}` would do: check the order of the arguments"
    for part in _PARTS if is_dataclass(value) else ():
        if (held := getattr(value, part, None)) is not None and kind.accepts(held):
            if part == "measurements" and hasattr(value, "network"):  # which may be switched
                part += ", which go with its .network"
            return f"Pass its .{part}. {kind.advice}".removesuffix(". ")
    if isinstance(value, tuple) and len(value) == len(kind.parts) == 2:
        if kind.accepts(value[::-1]):
            return "Check the order of the two"
        return kind.parts[1 if kind.parts[0].accepts(value[0]) else 0].advice
    return kind.advice


def _describe(value: object) -> str:
    if isinstance(value, str | os.PathLike | Number | None):
        return f"{value!r:.60}"
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple) and len(value) <= 3:
        return f"a tuple ({', '.join(type(part).__name__ for part in value)})"
    if isinstance(value, list) and value:
        return f"a list of {' and '.join(sorted({type(item).__name__ for item in value}))}"
    return _a(type(value).__name__)


def _a(noun: str) -> str:
    if noun.endswith("s"):
        return noun
    return f"an {noun}" if noun[0] in "AEIOUaeiou" else f"a {noun}"
