"""BLAS on one thread.

Band and small dense factorisations make many short BLAS calls. Threads gain nothing on those, and
when the cores are busy, waiting for them has been seen to cost a factor of ten.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl


class _Limit:
    """The setting is the process's, so the last solve to end restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.stack = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def controller(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.stack.close()


one_thread = _Limit()
