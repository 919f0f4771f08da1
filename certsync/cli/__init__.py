"""The `certsync` command."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from certsync.errors import CertsyncError, CertsyncWarning, Notice, UnobservableError

BAD_INPUT, UNOBSERVABLE = 2, 3


def run() -> None:
    """The process's entry point."""
    # Imports make many objects that live to the end, and the collector would keep walking them.
    gc.set_threshold(200_000)
    from certsync.cli.console import show_log

    show_log()
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and leave with its exit status."""
    from certsync.cli.commands import app
    from certsync.cli.commands.compare import join_methods
    from certsync.cli.console import guarded_streams, note

    def show_warning(message: Warning | str, *_: Any) -> None:
        # A notice is in the result too, and is printed with that.
        if not (isinstance(message, Warning) and any(isinstance(a, Notice) for a in message.args)):
            note(f"warning: {message}")

    with guarded_streams(), warnings.catch_warnings():
        warnings.simplefilter("always", CertsyncWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            app(join_methods(sys.argv[1:] if arguments is None else arguments), "certsync")
        except CertsyncError as error:
            note(f"error: {error}")
            sys.exit(UNOBSERVABLE if isinstance(error, UnobservableError) else BAD_INPUT)
        except MemoryError:  # left to Python, its exit status would read as a verdict
            note("error: the input needs more memory than this process can get")
            sys.exit(BAD_INPUT)
