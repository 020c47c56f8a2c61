"""Ctrl-C at a safe moment.

A KeyboardInterrupt raised while XLA compiles leaves the compiler's thread running, and the
interpreter crashes as it exits. So the signal is held back until such work has ended.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


class _Holder:
    """Stands in for a signal handler, and calls it later."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler = handler
        self.pending = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.pending = True

    def release(self) -> None:
        if self.pending:
            self.pending = False
            self.handler(signal.SIGINT, None)


@contextlib.contextmanager
def held() -> Iterator[None]:
    """Deliver a Ctrl-C only when this block ends, or one that is nested in it."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    holder = handler if isinstance(handler, _Holder) else _Holder(handler)
    signal.signal(signal.SIGINT, holder)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        holder.release()
