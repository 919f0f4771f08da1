"""Results go to standard output, everything else to standard error."""

import errno
import json
import logging
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from rich.console import Console
from rich.text import Text

from certsync.errors import InputError
from certsync.report.text import Line

_STYLES = {"plain": "", "good": "green", "doubtful": "yellow", "heading": "bold"}


def note(message: str) -> None:
    print(_printable(message), file=sys.stderr)


def warn(*warnings: str) -> None:
    for warning in warnings:
        note(f"warning: {warning}")


def say(*lines: Line | str) -> None:
    """Print text as it is: users' names are never read as markup."""
    console = Console(soft_wrap=True)
    for line in lines:
        text, tone = Line(line) if isinstance(line, str) else line
        console.print(Text(_printable(text), _STYLES[tone]))


def say_json(document: dict[str, Any], before: str = "") -> None:
    sys.stdout.write(f"{before}{json.dumps(_finite(document), allow_nan=False)}\n")


def show_log() -> None:
    """Print the package's notes on its progress."""
    logger = logging.getLogger("certsync")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Notes())


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Let a command run to its own exit status when its reader, such as `head`, has left.

    The streams themselves are guarded, because typer and rich each turn a broken pipe into exit
    status 1, which here is a verdict.
    """
    with (
        open(os.devnull, "w") as nowhere,
        redirect_stdout(_Guarded(sys.stdout or nowhere, nowhere, essential=True)),
        redirect_stderr(_Guarded(sys.stderr or nowhere, nowhere, essential=False)),
    ):
        yield


class _Guarded:
    """A stream that leads nowhere after a failure, and reports one that loses essential text.

    What its encoding lacks is spelled out, as in \\u017a.
    """

    def __init__(self, stream: TextIO, nowhere: TextIO, *, essential: bool) -> None:
        self._stream, self._nowhere, self._essential = stream, nowhere, essential

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # click tries bytes, to tell what kind of stream this is
            raise TypeError("this stream takes text")
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError as error:
            with suppress(OSError):  # Python flushes what is left once more, on leaving
                os.dup2(self._nowhere.fileno(), self._stream.fileno())
            # Windows calls a closed pipe an invalid argument.
            if self._essential and error.errno not in (errno.EPIPE, errno.EINVAL):
                raise InputError(f"cannot write: {error.strerror}", "standard output") from None
        return len(text)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(message: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
