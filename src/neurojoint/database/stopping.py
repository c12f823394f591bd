"""Turns SIGTERM and Ctrl-C into one exception, so that long-running commands can tidy up. Private."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number


def raise_if_stopped() -> None:
    """For loops: a library can swallow the exception, or raise another in its place."""
    if _received:
        raise Stopped(_received[0])


def _handle(number: int, _: object) -> None:
    _received.append(number)
    # SIGTERM often comes twice, to the process and to its group. A second Ctrl-C means "now".
    if len(_received) == 1 or number == signal.SIGINT:
        raise Stopped(number)


@contextmanager
def stop_on_signals() -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
    before = {number: signal.signal(number, _handle) for number in numbers}
    report = sys.unraisablehook
    # In a finalizer the exception is lost, and `raise_if_stopped` raises it again.
    sys.unraisablehook = lambda lost: None if isinstance(lost.exc_value, Stopped) else report(lost)
    try:
        yield
    except Exception:
        raise_if_stopped()
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        sys.unraisablehook = report
        _received.clear()
