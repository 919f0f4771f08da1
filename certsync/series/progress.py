"""The progress of a long series, on standard error."""

import sys
from collections.abc import Generator, Iterable
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_LONG_SERIES, _LONG_SECONDS = 50, 2.0  # beyond either, progress is shown


def with_progress(items: Iterable[Item], total: int, before: int = 0) -> Generator[Item]:
    """The same items, counted by a bar on a terminal, and in a log by a line at every tenth.

    So many of the `total` were done `before`.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, began = Console(stderr=True), monotonic()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    line = bar.add_task("snapshots", total=total)
    try:
        for done, item in enumerate(items, before + 1):
            bar.update(line, completed=done)
            if total >= _LONG_SERIES or monotonic() - began >= _LONG_SECONDS:
                if console.is_terminal:
                    bar.start()
                elif done < total and done * 10 % total < 10:
                    print(f"snapshots: {done}/{total}", file=sys.stderr)
            yield item
    finally:
        if bar.live.is_started:
            bar.stop()
