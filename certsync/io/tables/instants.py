"""Times as people write them: which are the same, and in which order they come."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

from certsync.io.tables.cells import Notation, word

# What it counts from, and how far. Only instants of one scale can be compared.
Instant = tuple[str, Any]

_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?$"
)
_DAYS = re.compile(r"(-?\d{1,6}) days?,? ?\+?")  # how Python and pandas print a duration
_CLEAR = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")
_CONVENTIONS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
_LONGEST = 80  # characters; longer text is a name


def ranks(texts: Sequence[str], point_by_default: bool) -> list[int]:
    """Number the texts from 0 in time order, alike for those that name one instant.

    A date such as 01/02/2024 is read by every convention that fits all the dates, and only what
    they agree on counts. Texts that cannot all be ordered are numbered as they first appear.
    """
    notation = Notation.of(texts, point_by_default)
    readings = [[_instant(text, way, notation) for text in texts] for way in _CONVENTIONS]
    understood = [any(each) for each in zip(*readings, strict=True)]
    readings = [r for r in readings if list(map(bool, r)) == understood] or readings
    keys: list[Any] = [
        each if any(each) else text
        for text, each in zip(texts, zip(*readings, strict=True), strict=True)
    ]
    order: list[Hashable] = list(dict.fromkeys(keys))
    scales = {instant and instant[0] for reading in readings for instant in reading}
    if len(scales) == 1 and None not in scales:
        ascending = sorted(set(keys))
        if all(a < b for pair in pairwise(ascending) for a, b in zip(*pair, strict=True)):
            order = ascending
    rank = {key: n for n, key in enumerate(order)}
    return [rank[key] for key in keys]


def scale(text: str) -> str:
    """What the text is: "date" or "clock", with " utc" if it has a zone; "number"; or else ""."""
    notation = Notation(frozenset("."), False)
    found = filter(None, (_instant(text, way, notation) for way in _CONVENTIONS))
    return next(found, ("",))[0]


def _instant(text: str, convention: tuple[str, ...], notation: Notation) -> Instant | None:
    text = word(text, "")
    if len(text) > _LONGEST:
        return None
    if text.removeprefix("-").isdecimal():
        return "number", int(text)  # nanoseconds since 1970 have more digits than a float
    if clock := _CLOCK.search(text):
        return _on_day(text[: clock.start()], clock, convention)
    if (day := _day(text, convention)) is not None:
        return "date", day
    with suppress(ValueError):
        return "number", notation.number(text, "")
    with suppress(ValueError):  # the rest of ISO 8601, such as 20260301T0800Z
        moment = datetime.fromisoformat(text.upper())
        since, offset = moment.replace(tzinfo=None) - datetime.min, moment.utcoffset()
        return ("date", since) if offset is None else ("date utc", since - offset)
    return None


def _on_day(before: str, clock: re.Match[str], convention: tuple[str, ...]) -> Instant | None:
    hour, minute, second, half, utc, sign, zone_hour, zone_minute = clock.groups("")
    if half and not 1 <= int(hour) <= 12:
        return None
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    since = timedelta(
        hours=hours, minutes=int(minute), seconds=float(second.replace(",", ".") or 0)
    )
    if sign:
        since -= int(sign + "1") * timedelta(hours=int(zone_hour), minutes=int(zone_minute or 0))
    zone = " utc" if utc or sign else ""
    if not before:
        return "clock" + zone, since
    if days := _DAYS.fullmatch(before):
        return "clock" + zone, since + timedelta(int(days[1]))
    day = _day(re.sub(r"(?<=\d)t$", "", before), convention)
    return None if day is None else ("date" + zone, day + since)


@lru_cache(maxsize=1024)
def _day(text: str, convention: tuple[str, ...]) -> timedelta | None:
    parts = re.split(r"[-/., _]+", text.strip(" ,_"))
    for form in _CLEAR + convention if len(parts) == 3 else ():
        with suppress(ValueError):
            return datetime.strptime(" ".join(parts), form) - datetime.min
    return None
