"""Tells the user that a long set-up is alive, and what it is doing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

# Seconds before the first line, and the growth of the wait for each further one.
_FIRST, _GROWTH = 4.0, 1.5
_doing = "starting"


def doing(stage: str) -> None:
    global _doing
    _doing = stage


@contextlib.contextmanager
def announced(enabled: bool = True) -> Iterator[None]:
    """A thread does the telling, since one tensor operation can take a long time."""
    if not enabled:
        yield
        return
    over, began = threading.Event(), time.monotonic()

    def tell() -> None:
        wait = _FIRST
        while not over.wait(wait):
            tqdm.write(f"pyro-mhaar: setting up, {time.monotonic() - began:.0f} s: {_doing}", file=sys.stderr)
            wait *= _GROWTH

    thread = threading.Thread(target=tell, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
