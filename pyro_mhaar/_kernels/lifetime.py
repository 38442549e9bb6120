"""What one fit must not leave to the next: its memory, and the record of what failed in it."""

import gc

from pyro_mhaar._engine.native.library import forget_failure

# Whether a fit has begun and not ended, as after an error or Ctrl-C.
_unfinished = False


def begin_fit() -> None:
    global _unfinished
    if _unfinished:
        gc.collect()
    _unfinished = True
    forget_failure()


def end_fit() -> None:
    """Call it once the chains have been dropped.

    Compiled moves and their graphs form reference cycles that hold copies of the data. Python schedules its
    collector by the number of objects and not their size, so many fits could pile up before it came.
    """
    global _unfinished
    _unfinished = False
    gc.collect()
