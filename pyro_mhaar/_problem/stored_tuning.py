"""Versioning of the warm-up results that a checkpoint stores.

They are only a cache: if a release cannot read them, the chains warm up again.
"""

from collections.abc import Callable, Mapping
from typing import Any

# The version of the stored tuning. Raise it whenever a stored number comes to mean something else.
_VERSION = 5


class StaleTuning(Exception):
    """A stored tuning is for another structure of the model, or for moves that this release does not have."""


def stamped(tuning: Mapping[str, Any]) -> dict[str, Any]:
    """The tuning with the current version number added."""
    return {**tuning, "version": _VERSION}


def try_to_load(tuning: Mapping[str, Any] | None, load: Callable[[Mapping[str, Any]], None]) -> bool:
    """Calls `load` on the tuning and returns whether that worked. If not, it may be partly loaded."""
    if not tuning or tuning.get("version") != _VERSION:
        return False
    try:
        load(tuning)
    # A part that has been added, removed or renamed shows as a missing key or a wrong argument.
    except (StaleTuning, KeyError, TypeError):
        return False
    return True
