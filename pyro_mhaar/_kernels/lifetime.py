"""Clean-up between fits, so that one fit's memory and native-code failures do not carry over to the next."""

import gc

from pyro_mhaar._engine.native.library import forget_failure

# Whether a fit has begun and not ended, as after an error or Ctrl-C.
_unfinished = False


def begin_fit() -> None:
    """Free the memory of an interrupted fit, if there was one, and forget earlier native-code failures."""
    global _unfinished
    if _unfinished:
        gc.collect()
    _unfinished = True
    forget_failure()


def end_fit() -> None:
    """Free a fit's memory. Call it once the chains have been dropped.

    Compiled moves and their graphs form reference cycles that hold copies of the data. Python schedules its
    garbage collector by the number of objects and not their size, so many fits could pile up before it ran.
    """
    global _unfinished
    _unfinished = False
    gc.collect()
