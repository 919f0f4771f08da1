"""Times as people write them: which are the same, and in which order they come."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple
from unicodedata import normalize

from certsync.io.tables.cells import Notation, word

# What it counts from, and how far. Only instants of one scale can be compared.
Instant = tuple[str, Any]

_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?$"
)
# A dash after the minutes begins either a zone or, as in 11:45-12:00, the end of an interval.
_DASHED = re.compile(r"(?<![\d:])\d{1,4}:\d\d ?(?:[ap]\.?m\.?)? ?-[\d:]+$")
# What else of ISO 8601 we read. `fromisoformat` alone takes any letter for T, and cuts fractions.
_COMPACT = re.compile(
    r"\d{4}-?\d\d-?\d\d[t ](?:\d\d|\d{4}|\d{6}(?:[.,]\d{1,6})?(?:-[\d:]+)?)(?:z|\+[\d:]+)?"
)
_LONG_DECIMAL = re.compile(r"-?(?=.{17})\d+[.,]\d{4,}")
_DAYS = re.compile(r"(-?\d{1,6}) days?,? ?\+?")  # how Python and pandas print a duration
_CLEAR = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")
_DATE_ORDERS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
_LONGEST = 80  # characters; longer text is a name
_DAY = 86_400  # seconds


class _Convention(NamedTuple):
    """One way to read what is ambiguous."""

    dates: tuple[str, ...]
    intervals: bool


def ranks(texts: Sequence[str], point_by_default: bool) -> list[int]:
    """Number the texts from 0 in time order, alike for those that name one instant.

    A date such as 01/02/2024, or a time such as 11:45-12:00, is read by every convention that fits
    all the texts, and only what they agree on counts. Texts that cannot all be ordered are
    numbered as they first appear.
    """
    notation, ways = Notation.of(texts, point_by_default), _conventions(texts)
    readings = [[_instant(text, way, notation) for text in texts] for way in ways]
    understood = [any(each) for each in zip(*readings, strict=True)]
    readings = [r for r in readings if list(map(bool, r)) == understood] or readings
    keys: list[Any] = [
        each if any(each) else normalize("NFC", text)  # an accent may be a character of its own
        for text, each in zip(texts, zip(*readings, strict=True), strict=True)
    ]
    order: list[Hashable] = list(dict.fromkeys(keys))
    if all(all(reading) and len({one and one[0] for one in reading}) == 1 for reading in readings):
        ascending = sorted(set(keys))
        if all(a < b for pair in pairwise(ascending) for a, b in zip(*pair, strict=True)):
            order = ascending
    rank = {key: n for n, key in enumerate(order)}
    return [rank[key] for key in keys]


def scale(text: str) -> str:
    """What the text is: "date", "clock", either with " utc" or " interval", "number", or ""."""
    notation = Notation(frozenset("."), False)
    found = filter(None, (_instant(text, way, notation) for way in _conventions([text])))
    return next(found, ("",))[0]


def _conventions(texts: Sequence[str]) -> list[_Convention]:
    dashed = any(_DASHED.search(word(text, "")[-_LONGEST:]) for text in texts)
    ways = product(_DATE_ORDERS, (False, True) if dashed else (False,))
    return [_Convention(*way) for way in ways]


def _instant(text: str, convention: _Convention, notation: Notation) -> Instant | None:
    text = word(text, "")
    if not text or len(text) > _LONGEST:
        return None
    # Nanoseconds since 1970 have more digits than a float.
    if text.removeprefix("-").isdecimal():
        return "number", int(text)
    if _LONG_DECIMAL.fullmatch(text):
        return "number", Fraction(text.replace(",", "."))
    if clock := _CLOCK.search(text):
        return _with_clock(text, clock, convention)
    if (day := _day(text, convention.dates)) is not None:
        return "date", day
    with suppress(ValueError):
        return "number", notation.number(text, "")
    return _compact(text) if _COMPACT.fullmatch(text) else None


def _with_clock(text: str, clock: re.Match[str], convention: _Convention) -> Instant | None:
    hour, minute, second, half, utc, sign, after_hour, after_minute = clock.groups("")
    if half and not 1 <= int(hour) <= 12:
        return None
    hours = int(hour) % 12 + {"a": 0, "p": 12}[half] if half else int(hour)
    since = 3600 * hours + 60 * int(minute) + _seconds(second)
    if (found := _on_day(text[: clock.start()], since, convention.dates)) is None:
        return None
    if not (utc or sign):
        return found
    name, since = found
    offset = 3600 * int(after_hour or 0) + 60 * int(after_minute or 0)
    dashed = _DASHED.search(text)
    if convention.intervals:
        return (f"{name} interval", (since, offset)) if dashed else None
    if offset > 14 * 3600 or (dashed and after_minute not in ("", "00", "30")):
        return None  # no such zone is in use
    if not utc and len(after_hour) + len(after_minute) == 1:
        return None  # 08:00+1 may as well be the next day, or a second run
    return f"{name} utc", since + offset if sign == "-" else since - offset


def _seconds(text: str) -> int | Fraction:
    return Fraction(text.replace(",", ".")) if len(text) > 2 else int(text or 0)


def _on_day(before: str, since: int | Fraction, dates: tuple[str, ...]) -> Instant | None:
    if not before:
        return "clock", since
    if days := _DAYS.fullmatch(before):
        return "clock", since + _DAY * int(days[1])
    day = _day(re.sub(r"(?<=\d)t$", "", before), dates)
    # On the day that clocks go back, 25:00 is not the next day's 01:00.
    return None if day is None or since > _DAY else ("date", day + since)


def _compact(text: str) -> Instant | None:
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return None
    offset = moment.utcoffset()
    since = moment.replace(tzinfo=None) - datetime.min - (offset or timedelta())
    seconds = Fraction(since // timedelta(microseconds=1), 10**6)
    return "date" if offset is None else "date utc", seconds


@lru_cache(maxsize=1024)
def _day(text: str, forms: tuple[str, ...]) -> int | None:
    """The seconds from the first day of the calendar to this one."""
    parts = re.split(r"[-/., _]+", text.strip(" ,_"))
    for form in _CLEAR + forms if len(parts) == 3 else ():
        with suppress(ValueError):
            return _DAY * (datetime.strptime(" ".join(parts), form) - datetime.min).days
    return None
