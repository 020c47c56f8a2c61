"""The threads of BLAS during a solve on the host."""

import contextlib
import functools
import threading
from typing import Any

import threadpoolctl

_lock = threading.Lock()


class OneThread(contextlib.ExitStack):
    """BLAS on one thread, from a call of `claim` to the end of this context.

    Band and small dense factorisations make many short BLAS calls. Threads gain nothing on those,
    and when the cores are busy, waiting for them has been seen to cost a factor of ten.

    The setting is usually the process's, and only the thread that changed it can restore it. So a
    solve leaves alone a library that is limited already, and claims it once that has ended.
    """

    def claim(self) -> None:
        with _lock:
            threaded = [blas.filepath for blas in _blas().lib_controllers if blas.num_threads != 1]
            if unclaimed := [path for path in threaded if path not in self._claimed]:
                self._claimed.update(unclaimed)
                self.enter_context(_blas().select(filepath=unclaimed).limit(limits=1))

    @functools.cached_property
    def _claimed(self) -> set[str]:
        """A library may ignore the limit, and is not asked twice."""
        return set()

    def __exit__(self, *exception: Any) -> Any:
        with _lock:  # Another solve must not see some libraries restored, and others not yet.
            return super().__exit__(*exception)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
