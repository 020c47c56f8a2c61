"""What the linear solvers' libraries ask of threads."""

import atexit
import contextlib
import functools
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import threadpoolctl

_lock = threading.Lock()
_keepers = weakref.WeakKeyDictionary[threading.Thread, Callable[[], None]]()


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


class Kept:
    """An object that a thread of its own makes, and drops once this handle has gone.

    SciPy frees SuperLU's factors only in the thread that made them, and leaks them in any other.
    Factors that an operator keeps may be dropped anywhere. Nothing else may hold on to `value`.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._slot: list[Any] = []
        made, released = queue.SimpleQueue[Exception | None](), queue.SimpleQueue[None]()
        weakref.finalize(self, released.put, None).atexit = False
        arguments = [make], self._slot, made, released
        keeper = threading.Thread(target=_keep, args=arguments, daemon=True)
        try:
            keeper.start()
        except RuntimeError as error:
            raise MemoryError("there is no room for another thread") from error
        if (error := made.get()) is not None:
            raise error
        _keepers[keeper] = functools.partial(released.put, None)

    @property
    def value(self) -> Any:
        if not self._slot:  # A later handler of the exit then moves on to another solver.
            raise MemoryError("the factors were freed as the process began to exit")
        return self._slot[0]


@atexit.register
def _release_all() -> None:
    """If Python ends a thread that has factors, SciPy raises, and the exit code becomes 120."""
    for keeper, release in list(_keepers.items()):
        release()
        keeper.join()


def _keep(task: list[Callable[[], Any]], slot: list[Any], made: Any, released: Any) -> None:
    try:
        slot.append(task.pop()())
    except Exception as error:
        made.put(error.with_traceback(None))
        return
    made.put(None)
    released.get()
    slot.clear()
