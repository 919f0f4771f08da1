"""The exceptions and the warning that certsync raises on purpose, and those that results carry."""

from collections.abc import Iterable
from typing import Literal, Self

Code = Literal[
    # The state
    "infeasible",
    "not converged",
    "implausible magnitude",
    "at limit",
    "outside range",
    "not covered",
    "partial",
    # The meters
    "noisy fixed magnitudes",
    "no signal",
    "zero current",
    "no direction",
    "no voltage angle",
    "likely cause",
    "meter removed",
    "bad data remains",
    "suspect branch",
    "unchecked",
    # What is worked out afterwards
    "no standard errors",
    "no normalized residuals",
]


class CertsyncError(Exception):
    """Base class: the message is complete, and fit to show without a traceback."""


class InputError(CertsyncError, ValueError):
    """A case, table or argument that cannot be used as given."""

    def __init__(self, cause: str, source: str | None = None, line: int | None = None) -> None:
        super().__init__(cause, source, line)
        self.cause, self.source, self.line = cause, source, line

    def __str__(self) -> str:
        place = [self.source] if self.source else []
        if self.line is not None:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


class UnobservableError(CertsyncError):
    """The meters do not determine the state; `buses` holds the labels of those concerned."""

    def __init__(self, message: str, buses: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.buses = buses


class SolverError(CertsyncError):
    """A solver is unavailable, refused the problem, or ended without a usable result."""


class CertsyncWarning(UserWarning):
    """Something in the input was left out or looks wrong, and work went on."""


class Notice(str):
    """One of a result's `warnings`: text for a reader, with a `code` for a program to act on."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))


def codes(warnings: Iterable[str]) -> list[Code | None]:
    """Plain text, as in a result that a caller built or an older release pickled, has no code."""
    return [warning.code if isinstance(warning, Notice) else None for warning in warnings]


def has_code(warnings: Iterable[str], code: Code) -> bool:
    return code in codes(warnings)
