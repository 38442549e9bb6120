"""What warm-up has learned, as a checkpoint stores it: a cache, which a release need not be able to read."""

from collections.abc import Callable, Mapping
from typing import Any

# Raise it whenever a stored number comes to mean something else. The chains then warm up again.
_VERSION = 1


class StaleTuning(Exception):
    """A stored tuning is for another structure of the model, or for moves that this release does not have."""


def stamped(tuning: Mapping[str, Any]) -> dict[str, Any]:
    """The tuning with this release's version of it."""
    return {**tuning, "version": _VERSION}


def try_to_load(tuning: Mapping[str, Any] | None, load: Callable[[Mapping[str, Any]], None]) -> bool:
    """Whether `load` could use the tuning. If not, it may have left a part of it behind."""
    if not tuning or tuning.get("version") != _VERSION:
        return False
    try:
        load(tuning)
    # A part that has been added, removed or renamed shows as a missing key or a wrong argument.
    except (StaleTuning, KeyError, TypeError):
        return False
    return True
