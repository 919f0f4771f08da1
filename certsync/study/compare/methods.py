"""Methods as values: ours by name, a caller's functions, and any start with any refiner."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from certsync._arrays import Array, ComplexArray
from certsync.certificate import Certificate
from certsync.errors import InputError
from certsync.sync.sdp import RefusedError

Solve = Callable[[Any], Any]  # from a problem to a point, or to a result that holds one
Refiner = Callable[[Any, ComplexArray], Any]  # the same, from a problem and a point
Choice = str | Solve | tuple[str | Solve, str | Refiner]
Choices = Choice | Iterable[Choice] | Mapping[str, Choice]


class TooSlowError(RefusedError):
    """A default method is left out to save time."""

    def __init__(self, cause: str, seconds: float = 0.0) -> None:
        super().__init__(cause)
        self.seconds = seconds


@dataclass(frozen=True)
class SolverOptions:
    """What our methods are told. In a `hurry`, one that would overrun the limit is not started."""

    solver: str = "auto"
    time_limit: float = 60.0
    hurry: bool = False
    tolerance: float | None = None
    seed: int = 0

    def afford(self, seconds: Callable[[], float]) -> None:
        if self.hurry and (expected := seconds()) > self.time_limit:
            raise TooSlowError(f"it would take about {expected:.0f} s", expected)


class Method(NamedTuple):
    solve: Solve
    parts: tuple[str, ...] = ()  # methods of ours that load all the code of ours that this one runs


@dataclass(frozen=True)
class Catalog:
    """Our methods for one kind of problem. A start is a method by itself too."""

    starts: dict[str, Solve]
    refiners: dict[str, Refiner]
    others: dict[str, Solve]

    @property
    def named(self) -> dict[str, Method]:
        alone = {name: Method(f, (name,)) for name, f in (self.starts | self.others).items()}
        pairs = [(start, refiner) for start in self.starts for refiner in self.refiners]
        return alone | {_label(pair): self._chain(*pair) for pair in pairs}

    def resolve(self, choices: Choices) -> dict[str, Method]:
        """The methods to run by their labels, each once, in the order given."""
        if isinstance(choices, str) or not isinstance(choices, Iterable):
            choices = [choices]
        if not isinstance(choices, Mapping):
            choices = _labelled(choices)
        if not choices:
            raise InputError(f"no method is named; {self._menu}")
        return {str(label): self._method(choice) for label, choice in choices.items()}

    def _method(self, choice: Any) -> Method:
        if isinstance(choice, str):
            return self._pick(self.named, choice, "method")
        if callable(choice):
            return Method(choice)
        if _is_pair(choice):
            return self._chain(*choice)
        raise InputError(
            f"a method is a name, a function or a pair (start, refiner), not {choice!r:.60}"
        )

    def _chain(self, start: str | Solve, refiner: str | Refiner) -> Method:
        first = start if callable(start) else self._pick(self.starts | self.others, start, "start")
        second = refiner if callable(refiner) else self._pick(self.refiners, refiner, "refiner")
        parts = [] if callable(start) else [start]
        parts += [] if callable(refiner) else [_label(("flat", refiner))]
        return Method(lambda problem: second(problem, point_of(first(problem))), tuple(parts))

    def _pick(self, table: Mapping[str, Any], name: str, role: str) -> Any:
        if name not in table:
            raise InputError(f"unknown {role} {name!r}; {self._menu}")
        return table[name]

    @property
    def _menu(self) -> str:
        return (
            f"choose {', '.join(self.others)}, a start ({', '.join(self.starts)}), or "
            f"START+REFINER with a refiner ({', '.join(self.refiners)})"
        )


@dataclass(frozen=True, eq=False)
class ProblemKind:
    """All that a comparison needs to know of one kind of problem."""

    defaults: Callable[[Any], tuple[str, ...]]  # the methods to run on a problem if none is named
    catalog: Callable[[SolverOptions], Catalog]
    toy: Callable[[], Any]  # a tiny problem to warm up on
    prepare: Callable[[Any, Array | None], None]  # check the truth, and do the work that all share
    # From a problem, a point, its method's result and a tolerance: the verdict, and why no pass.
    judge: Callable[[Any, ComplexArray, Any, float | None], tuple[Certificate, str | None]]
    errors: Callable[[Any, ComplexArray, Array], dict[str, Any]]  # a record's, against the truth
    relaxation: type  # the results whose `lower_bound` is a relaxation's, and known to be safe
    slow: tuple[str, ...] = ()  # defaults that run after the others, in this order

    def turn(self, label: str) -> int:
        return self.slow.index(label) + 1 if label in self.slow else 0


def part_of(result: Any, name: str) -> Any:
    """An attribute of a method's result, or its entry if the result is a dict; else None."""
    part = result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)
    return None if callable(part) else part


def point_of(result: Any) -> ComplexArray:
    """A copy of the point in what a method returned. pymanopt and `estimate` have their names."""
    held = (part_of(result, name) for name in ("x", "point", "voltage"))
    point = next((part for part in held if part is not None), result)
    try:
        array = np.asarray(point)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iufc" or not array.ndim:
        raise InputError(f"it returned {type(point).__name__}, not a vector or a result with `x`")
    if not np.isfinite(array).all():
        raise InputError("it returned a point that is not finite")
    return array.astype(np.complex128)


def _is_pair(choice: Any) -> bool:
    if not (isinstance(choice, tuple | list) and len(choice) == 2):
        return False
    return all(isinstance(part, str) or callable(part) for part in choice)


def _label(choice: Any) -> str:
    if _is_pair(choice):
        return "+".join(map(_label, choice))
    if isinstance(choice, str):
        return choice
    return getattr(getattr(choice, "func", choice), "__name__", type(choice).__name__)


def _labelled(choices: Iterable[Any]) -> dict[str, Any]:
    labelled: dict[str, Any] = {}
    for choice in choices:
        if (known := labelled.setdefault(_label(choice), choice)) is not choice and known != choice:
            raise InputError(
                f"two methods are called {_label(choice)!r}; label them in a dict of methods"
            )
    return labelled
