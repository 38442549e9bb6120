"""Runs a build in a thread of its own, so that the compiler can use a second core."""

import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, cast

T = TypeVar("T")
# In the thread of a `Background`, its attribute `cancelled` is the event that asks it to stop.
_thread = threading.local()
# The longest single wait, in seconds. On Windows Ctrl-C does not end a wait, and is seen only after it.
_WAIT = 0.1


class Cancelled(Exception):
    """Nobody waits for this build any more."""


def has_second_core() -> bool:
    """Whether this process may use more than one core."""
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1) > 1


def stop_if_cancelled() -> None:
    """Raise `Cancelled` if this thread has been asked to stop. Ctrl-C itself reaches only the main thread."""
    if hasattr(_thread, "cancelled") and _thread.cancelled.is_set():
        raise Cancelled


class Background(Generic[T]):
    """A call of `work` that begins at once. If the system allows no more threads, it is made on the spot."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._cancelled, self.ended = threading.Event(), threading.Event()
        #: The result, once the work has ended without an error.
        self.value: T | None = None
        self._error: BaseException | None = None
        try:
            # Python would wait at its exit for a thread that is not a daemon, and so for the compiler.
            threading.Thread(target=self._run, args=[work], name="pyro-mhaar-build", daemon=True).start()
        except RuntimeError:
            self.value = work()
            self.ended.set()
        except BaseException:
            self._cancelled.set()
            raise

    def _run(self, work: Callable[[], T]) -> None:
        _thread.cancelled = self._cancelled
        try:
            self.value = work()
        except BaseException as error:
            self._error = error
        finally:
            self.ended.set()

    def cancel(self) -> None:
        """Stop the work if it is still going on, and wait until its compiler has been killed."""
        self._cancelled.set()
        self.ended.wait()

    def wait(self) -> None:
        """Wait for the work to end. Ctrl-C ends the wait, and leaves the work to go on."""
        while not self.ended.wait(_WAIT):
            pass

    def result(self) -> T:
        """Wait for the work, and return its result or raise its error. Ctrl-C cancels it."""
        try:
            self.wait()
        finally:
            self.cancel()
        if self._error:
            raise self._error
        return cast(T, self.value)


def results(works: list[Callable[[], T]]) -> list[T]:
    """The results of `works`. With a second core, the first runs beside the others."""
    if len(works) < 2 or not has_second_core():
        return [work() for work in works]
    first = Background(works[0])
    try:
        others = [work() for work in works[1:]]
        return [first.result(), *others]
    finally:
        first.cancel()
