"""Clean-up between fits, so that one fit's memory and native-code failures do not carry over to the next."""

import contextlib
import gc
from collections.abc import Iterator

from pyro_mhaar._engine.native.library import forget_failure, start_building, stop_building

# A warm-up of this many draws is nearly always worth compiling for.
_LONG_WARM_UP = 500
# Whether a fit has begun and not ended, as after an error or Ctrl-C.
_unfinished = False


def begin_fit() -> None:
    """Free the memory of an interrupted fit, if there was one, and forget earlier native-code failures."""
    global _unfinished
    if _unfinished:
        gc.collect()
    _unfinished = True
    forget_failure()


@contextlib.contextmanager
def building_ahead(jit_compile: bool | None, warmup_steps: int) -> Iterator[None]:
    """A context for set-up. If native code will be wanted, a second core compiles its runtime meanwhile."""
    if jit_compile or (jit_compile is None and warmup_steps >= _LONG_WARM_UP):
        start_building()
    try:
        yield
    except BaseException:
        stop_building()
        raise


def end_fit() -> None:
    """Free a fit's memory. Call it once the chains have been dropped.

    Compiled moves and their graphs form reference cycles that hold copies of the data. Python schedules its
    garbage collector by the number of objects and not their size, so many fits could pile up before it ran.
    """
    global _unfinished
    _unfinished = False
    gc.collect()
