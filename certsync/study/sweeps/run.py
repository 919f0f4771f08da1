"""Seeded, resumable sweeps of a trial function over a grid of settings."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from functools import partial
from inspect import signature
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync._arguments import check_arguments
from certsync.errors import CertsyncWarning, InputError
from certsync.study.sweeps.storage import journal, new_header, to_table
from certsync.study.sweeps.trials import OWN_COLUMNS, Trial, describe, encode, failed, run, tasks
from certsync.workers import KILLED, count_workers, run_jobs

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    trial: Trial,
    grid: Mapping[str, Iterable[Any]],
    *,
    repeats: int = 1,
    seed: int = 0,
    paired: str | Iterable[str] = (),
    path: str | os.PathLike[str] | None = None,
    workers: int = -1,
    scheduler: str | None = None,
    progress: bool = True,
) -> "pd.DataFrame":
    """Call `trial(rng, **settings)` `repeats` times for each combination in `grid`.

    A trial returns a dict of scalars, or gives several for several rows. The table has a column
    for each setting, `repeat`, the results, and `failure`: the error of a trial that raised one.
    A trial's `rng` depends only on `seed`, its settings and its repeat. It does not depend on the
    settings named in `paired`, so trials that differ only in those draw the same numbers.

    With a `path`, each trial is saved as it ends, and a second call runs only those that are
    missing or failed, also if it asks for more repeats or other values of the settings. `workers`
    counts joblib's processes, -1 for one per core; given the address of a Dask `scheduler`, its
    workers are used instead.
    """
    check_arguments(sweep, locals())

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    for name, value, least in ("repeats", repeats, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}")
    workers = count_workers(workers)
    axes = _axes(grid)
    paired = _paired(paired, axes)
    try:
        signature(trial).bind(None, **axes)
    except TypeError as error:
        call = ", ".join(["rng", *axes])
        raise InputError(f"the trial cannot be called as trial({call}): {error}") from None
    header = new_header(describe(trial), axes, int(repeats), int(seed), paired)
    everything, runner = list(tasks(axes, repeats)), partial(run, trial, int(seed), paired)

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, disable=not progress, redirect_stdout=False)
    with journal(path, header) as (records, add), bar:
        todo = [task for task in everything if "rows" not in records.get(task.key, ())]
        total, title = len(everything), header["trial"]["name"]
        line = bar.add_task(title, total=total, completed=total - len(todo))
        if todo:
            with closing(run_jobs(runner, todo, workers, scheduler)) as finished:
                for done, (task, record) in enumerate(finished, total - len(todo) + 1):
                    add(record or failed(task, f"the trial {KILLED}"))
                    bar.advance(line)
                    tenth = done < total and done * 10 % total < 10
                    if progress and tenth and not console.is_terminal:  # a log shows no bar
                        console.out(f"{title}: {done}/{total}")

    table = to_table(header, records)
    if len(failures := table["failure"].dropna()):
        message = f"{len(failures)} of {total} trials failed, the first with {failures.iloc[0]}"
        warnings.warn(message, CertsyncWarning, stacklevel=2)
    return table


def _paired(given: str | Iterable[str], axes: Mapping[str, Any]) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    for name in names:
        if not isinstance(name, str) or name not in axes:
            raise InputError(f"paired must name settings ({', '.join(axes)}), not {name!r}")
    return sorted(name for name in axes if name in names)


def _axes(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError("the grid must be a dict from each setting's name to its values")
    axes = {}
    for name, values in grid.items():
        if not isinstance(name, str) or name in OWN_COLUMNS:
            raise InputError(f"a setting cannot be named {name!r}")
        if isinstance(values, str | set | frozenset) or not np.iterable(values):
            raise InputError(f"give the values of {name} as a list")
        try:
            axes[name] = [encode(value) for value in values]
        except TypeError as error:
            raise InputError(f"a value of {name} cannot be saved: {error}") from None
        if not axes[name] or len(set(map(json.dumps, axes[name]))) < len(axes[name]):
            raise InputError(f"{name} needs at least one value, and none twice")
    return axes
