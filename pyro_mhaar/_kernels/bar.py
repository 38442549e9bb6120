"""Passes Pyro's progress messages on in batches.

After each draw Pyro logs one message, which advances its bar, even if that is hidden. A log record can cost
more than the draw itself.
"""

import time
import traceback
from typing import Any

from pyro_mhaar._compat import draw_loop

# Seconds between messages that say the same. The bar is redrawn far less often.
_PAUSE = 0.02


class _Batching:
    """Stands in for the logger of one chain, which makes `total` draws."""

    def __init__(self, logger: Any, bar: Any, total: int) -> None:
        self._logger, self._bar, self._total = logger, bar, total
        self._made = self._shown = 0
        self._text, self._due = "", 0.0

    def info(self, text: str, **options: Any) -> None:
        self._made += 1
        if text != self._text or self._made == self._total or time.monotonic() > self._due:
            self._bar.update(self._made - self._shown - 1)
            self._logger.info(text, **options)
            self._shown, self._text, self._due = self._made, text, time.monotonic() + _PAUSE


def batch_messages(total: int) -> None:
    """Batch those of the chain that is being set up. No other run is affected, nor is Pyro's own logger."""
    frame = next(
        (frame for frame, _ in traceback.walk_stack(None) if frame.f_code is draw_loop.__code__), None
    )
    if (hook := frame and frame.f_locals.get("hook")) is None:
        return
    cells = dict(zip(hook.__code__.co_freevars, hook.__closure__ or ()))
    if {"logger", "progress_bar"} <= cells.keys() and (bar := cells["progress_bar"].cell_contents):
        cells["logger"].cell_contents = _Batching(cells["logger"].cell_contents, bar, total)
