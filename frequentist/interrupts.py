"""Ctrl-C while a kernel runs.

Python acts on Ctrl-C when it next runs code of its own. After a kernel, that is in the middle of Numba's handing back
of the answer, which does not expect an exception: a tuple of arrays then gives a `SystemError`, and a named tuple
crashes the process. So the interrupt is held until the answer is back, and so are the signals by which a time limit is
enforced.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it, at a cost that a small fit would notice
import threading
from typing import Any

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

_SIGNALS = [getattr(_signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(_signal, name)]
_PLAIN_ANSWERS = (None, bool, int, float)  # which are handed back without running Python


class _PatientDispatcher(CPUDispatcher):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():  # which alone runs handlers
            return super().__call__(*arguments, **keywords)
        handlers = {number: each for number in _SIGNALS if callable(each := _signal.getsignal(number))}
        held = []

        def hold(number: int, frame: Any) -> None:
            if global_compiler_lock.is_locked():  # nobody should have to wait for a compilation
                handlers[number](number, frame)
            else:
                held.append((number, frame))

        try:
            for number in handlers:
                _signal.signal(number, hold)
            return super().__call__(*arguments, **keywords)
        finally:
            for number, handler in handlers.items():
                _signal.signal(number, handler)
            for number, frame in held:
                handlers[number](number, frame)


def hold_interrupts(kernel: Any) -> None:
    """Make a compiled function safe to interrupt, if it is not. Calls from other kernels are not affected."""
    if type(kernel) is CPUDispatcher and kernel.py_func.__annotations__.get("return") not in _PLAIN_ANSWERS:
        kernel.__class__ = _PatientDispatcher
