"""Silence for the libraries that read users' files, in the calling thread alone.

`warnings.catch_warnings` and a logger's level act on all threads, and two threads that overlap
each restore what the other has set, so that the silence stays for good.
"""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any


class _InOneThread(threading.local):
    """Stands for the pattern of a warning filter. It matches in the thread that has set `match`."""

    match = re.compile("(?!)").match


@contextmanager
def without_warnings() -> Iterator[None]:
    pattern: Any = _InOneThread()
    pattern.match = re.compile("").match
    entry = "ignore", pattern, Warning, None, 0
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # another thread may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(entry)


@contextmanager
def without_log(package: str) -> Iterator[None]:
    thread = threading.get_ident()

    def from_elsewhere(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    with ExitStack() as added:
        for name, logger in logging.root.manager.loggerDict.copy().items():
            if name.partition(".")[0] == package and isinstance(logger, logging.Logger):
                logger.addFilter(from_elsewhere)
                added.callback(logger.removeFilter, from_elsewhere)
        yield
