"""Ctrl-C and SIGTERM, put off until training can stop in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """Yield the list of the signals received. One that has a handler of the user's keeps it."""
    received: list[int] = []
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    taken = [number for number, handler in before.items() if handler in _DEFAULT_HANDLERS]
    if threading.current_thread() is not threading.main_thread():  # which alone may take them
        taken = []
    for number in taken:
        signal.signal(number, lambda number, frame: received.append(number))
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, before[number])
