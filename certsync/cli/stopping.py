"""Ctrl-C and SIGTERM, as an exception that lets a long command put its work in order."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from typer import Exit

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def stopped_by_signals() -> Iterator[Callable[[], None]]:
    """A signal raises KeyboardInterrupt in the block, and the exit status is 128 plus its number.

    Compiled code may swallow that exception, or turn it into a failure of the work at hand. So the
    block calls the function that it is given, which raises again, before it trusts a result.
    """
    received: list[int] = []

    def raise_if_stopped() -> None:
        if received:
            raise KeyboardInterrupt

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise_if_stopped()

    before = {}
    if threading.current_thread() is threading.main_thread():
        heeded = (n for n in _SIGNALS if signal.getsignal(n) not in (signal.SIG_IGN, None))
        before = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield raise_if_stopped
    except BaseException:
        if received:
            raise Exit(128 + received[0]) from None
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
