"""Defers signals until the chains are between two steps and can be saved. Ctrl-C waits only briefly."""

import _thread
import contextlib
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any, Self

# Seconds for which Ctrl-C waits for the end of a step. It trades a prompt response against losing the steps
# since the last snapshot.
_PATIENCE = 0.5


def _interrupt_again() -> None:
    """Send the main thread a second SIGINT. A real signal also ends a wait, as for the compiler."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()


class HeldSignals:
    """A context that defers the given signals until `release`.

    Only the main thread receives signals, so in any other it does nothing.
    """

    def __init__(self, numbers: Sequence[int]) -> None:
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else ()
        self._handlers: dict[int, Any] = {}
        self._held: list[int] = []
        self._process = os.getpid()
        self._in_a_step = False
        self._timer: threading.Timer | None = None

    def __enter__(self) -> Self:
        for number in self._numbers:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, kind: type | None, *details: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if kind is None:
            self.release()

    def _hold(self, number: int, frame: Any) -> None:
        # A second Ctrl-C will not wait. Nor will a forked worker, which has inherited this handler.
        if (number == signal.SIGINT and number in self._held) or os.getpid() != self._process:
            self._held = [held for held in self._held if held != number]
            self._pass_on(number, frame)
        elif number not in self._held:
            self._held.append(number)
            if number == signal.SIGINT and self._in_a_step:
                self._timer = threading.Timer(_PATIENCE, _interrupt_again)
                self._timer.start()

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """A context for work that Ctrl-C may interrupt, if it does not end within `_PATIENCE` seconds."""
        self._in_a_step = True
        try:
            if signal.SIGINT in self._held:  # it came since the last save
                self._held.remove(signal.SIGINT)
                self._hold(signal.SIGINT, None)
            yield
        finally:
            self._in_a_step, timer, self._timer = False, self._timer, None
            if timer:
                timer.cancel()
                timer.join()

    def _pass_on(self, number: int, frame: Any) -> None:
        if callable(handler := self._handlers[number]):
            handler(number, frame)
        else:
            signal.signal(number, handler)
            signal.raise_signal(number)
            raise SystemExit(128 + number)  # a container's first process survives the signal

    def pending(self) -> bool:
        return bool(self._held)

    def release(self) -> None:
        """Pass the deferred signals to their original handlers."""
        while self._held:
            self._pass_on(self._held.pop(0), None)
