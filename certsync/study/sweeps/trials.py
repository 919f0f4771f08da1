"""One trial of a sweep: its identity, its seed, and the record that running it leaves."""

import hashlib
import inspect
import json
import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import product
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

Trial = Callable[..., Any]
Record = dict[str, Any]
OWN_COLUMNS = ("repeat", "failure")
_LIMITING = threading.RLock()  # held by the thread that has limited BLAS


class Task(NamedTuple):
    settings: dict[str, Any]
    repeat: int

    @property
    def key(self) -> str:
        return json.dumps([self.settings, self.repeat], sort_keys=True)

    def generator(self, seed: int = 0, paired: Collection[str] = ()) -> np.random.Generator:
        """Tasks that differ only in the `paired` settings get the same numbers."""
        others = {name: value for name, value in self.settings.items() if name not in paired}
        return np.random.default_rng([seed, int(_digest(Task(others, self.repeat).key), 16)])


def tasks(grid: Mapping[str, list[Any]], repeats: int) -> Iterator[Task]:
    for *values, repeat in product(*grid.values(), range(repeats)):
        yield Task(dict(zip(grid, values, strict=True)), repeat)


def encode(value: Any) -> Any:
    """A scalar as strict JSON, which has no NaN or infinity."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return json.loads(json.dumps(value))  # a subclass, such as Status, becomes plain
    raise TypeError(f"{type(value).__name__} is not a real number, text, a boolean or None")


def decode(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: float(v["float"]) if isinstance(v, dict) else v for name, v in row.items()}


def run(trial: Trial, seed: int, paired: Collection[str], task: Task) -> Record:
    """Run on one BLAS thread, with a generator that depends on these arguments alone."""
    try:
        with _one_blas_thread():
            result = trial(task.generator(seed, paired), **decode(task.settings))
            rows = [result] if isinstance(result, Mapping) or not np.iterable(result) else result
            return {**task._asdict(), "rows": [_row(row, task) for row in rows]}
    except (Exception, SystemExit) as error:
        return failed(task, f"{type(error).__name__}: {error}")


def failed(task: Task, cause: str) -> Record:
    return {**task._asdict(), "failure": cause}


def describe(trial: Trial) -> dict[str, str]:
    """A trial's name, and a digest of its own code, bound arguments and the constants it names.

    Comments do not count. Nor do the functions that it calls.
    """
    from joblib import hash as hash_object

    bound = []
    while isinstance(trial, partial):
        bound.append(hash_object((trial.args, sorted(trial.keywords.items()))))
        trial = trial.func
    function = inspect.unwrap(trial)
    if not inspect.isfunction(function):
        name = getattr(trial, "__name__", type(trial).__name__)
        return {"name": name, "digest": _digest(repr([hash_object(trial), bound]))}
    named = inspect.getclosurevars(function)
    values = {**named.globals, **named.nonlocals, **(function.__kwdefaults__ or {})}
    values.update({str(i): value for i, value in enumerate(function.__defaults__ or ())})
    constants = sorted((name, value) for name, value in values.items() if _is_constant(value))
    parts = [_instructions(function.__code__), constants, bound]
    return {"name": function.__name__, "digest": _digest(repr(parts))}


def _instructions(code: Any) -> Any:
    """Compiled code without its line numbers. The source on disk may have been edited since."""
    if isinstance(code, CodeType):
        return [code.co_code, code.co_names, [_instructions(part) for part in code.co_consts]]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | complex | str)


def _row(row: Any, task: Task) -> dict[str, Any]:
    if not isinstance(row, Mapping):
        raise TypeError(f"a trial must give a dict, or several, not {type(row).__name__}")
    for name in row:
        if not isinstance(name, str) or name in task.settings or name in OWN_COLUMNS:
            raise ValueError(f"a result cannot be named {name!r}")
    return {name: encode(value) for name, value in row.items()}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process. A second thread would restore the first one's."""
    with ExitStack() as held:
        if _LIMITING.acquire(blocking=False):
            held.callback(_LIMITING.release)
            held.enter_context(_thread_pools().limit(limits=1))
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
