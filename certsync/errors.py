"""The exceptions and the warning that certsync raises on purpose."""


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
