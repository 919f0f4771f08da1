"""Results go to standard output, everything else to standard error."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text


def note(message: str) -> None:
    print(_printable(message, sys.stderr), file=sys.stderr)


def say(message: str = "", style: str = "") -> None:
    """Print text as it is: users' names are never read as markup."""
    Console(soft_wrap=True).print(Text(_printable(message, sys.stdout), style))


def say_fields(fields: Iterable[tuple[str, str]]) -> None:
    say("\n".join(f"  {label:<13}{text}" for label, text in fields))


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    table = Table(box=None, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=200).print(table)  # wider than any table here, so that no figure is cut


def say_json(document: dict[str, Any]) -> None:
    print(json.dumps(_finite(document), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(message: str, stream: Any) -> str:
    """Escape control characters, and whatever the stream cannot encode."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
