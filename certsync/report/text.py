"""Lines of plain text, and how figures are laid out in them."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

Tone = Literal["plain", "good", "doubtful", "heading"]
Fields = list[tuple[str, str]]


class Line(NamedTuple):
    """A console may colour the text by its tone."""

    text: str = ""
    tone: Tone = "plain"


def field_lines(fields: Fields) -> list[Line]:
    return [Line(f"  {label:<13}{text}") for label, text in fields]


def table_lines(
    header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int
) -> list[Line]:
    """The first `text_columns` are aligned to the left, and the others to the right."""
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]

    def aligned(row: Sequence[str]) -> str:
        cells = (
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        return "  ".join(cells).rstrip()

    return [Line(aligned(header), "heading"), *(Line(aligned(row)) for row in table[1:])]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
