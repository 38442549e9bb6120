"""Progress messages on stderr during a long set-up, or a long step of warm-up."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

# Seconds before the first message, so that a quick set-up prints nothing.
_FIRST = 4.0
# Factor by which each further wait grows, so that a long set-up prints few lines.
_GROWTH = 1.5
#: The stage of an ordinary step of warm-up, which is over too soon to need a message.
ADAPTING = "adapting"
_doing = "starting"


def doing(stage: str) -> None:
    """Set the stage that the next message will name."""
    global _doing
    _doing = stage


@contextlib.contextmanager
def announced(enabled: bool = True, phase: str = "setting up") -> Iterator[None]:
    """Print progress within this context. A thread prints, since one tensor operation can take long."""
    if not enabled:
        yield
        return
    over, began = threading.Event(), time.monotonic()

    def tell() -> None:
        wait = _FIRST
        while not over.wait(wait):
            tqdm.write(f"pyro-mhaar: {phase}, {time.monotonic() - began:.0f} s: {_doing}", file=sys.stderr)
            wait *= _GROWTH

    thread = threading.Thread(target=tell, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
