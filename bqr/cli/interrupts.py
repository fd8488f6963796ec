"""What Ctrl-C does.

Python raises `KeyboardInterrupt` only between its own instructions, so a compiled loop delays it, and the
compiler and the sampler can swallow it. The command therefore leaves the signal to the operating system,
which ends the process at once, except where something must be finished or cleaned up.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if previous in (signal.SIG_IGN, None) or threading.current_thread() is not threading.main_thread():
        yield  # a background job, or a caller whose signals are not ours to set
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def stop_at_once() -> AbstractContextManager[None]:
    return _handled_by(signal.SIG_DFL)


def stop_by_exception() -> AbstractContextManager[None]:
    """For work in other processes, which joblib ends as the exception passes."""
    return _handled_by(signal.default_int_handler)


@contextmanager
def stop_afterwards() -> Iterator[None]:
    """Hold Ctrl-C back until the block is done."""
    received = []
    with _handled_by(lambda number, frame: received.append(number)):
        yield
    if received:
        signal.raise_signal(signal.SIGINT)
