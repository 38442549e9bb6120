"""Holds a signal back until the chains are between two steps and can be saved."""

import os
import signal
import threading
from collections.abc import Sequence
from typing import Any, Self


class HeldSignals:
    """Only the main thread receives signals. Elsewhere this does nothing."""

    def __init__(self, numbers: Sequence[int]) -> None:
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else ()
        self._handlers: dict[int, Any] = {}
        self._held: list[int] = []
        self._process = os.getpid()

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
            self._pass_on(number, frame)
        elif number not in self._held:
            self._held.append(number)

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
        """Let the held signals do what they would have done."""
        while self._held:
            self._pass_on(self._held.pop(0), None)
