"""An exclusive lock on a file, among both threads and processes."""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# The files that this process has locked. This also excludes other threads where the file system has no locks.
_held: dict[Path, BinaryIO] = {}
# Guards `_held`, so that two threads cannot both find a file free.
_turn = threading.Lock()


class InUse(Exception):
    pass


def _close_inherited() -> None:
    """Close the locked files in a forked child, which would keep the lock if it outlived its parent."""
    global _turn
    _turn = threading.Lock()
    while _held:
        _held.popitem()[1].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        # A byte past the end, so that the file can still be copied.
        file.seek(1)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike `lockf`, this is not lost when some other code in the process opens and closes the file.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold the lock on `path`, or raise `InUse` if it is taken. The lock ends with the process."""
    path = path.resolve()
    with open(path, "ab") as file:
        with _turn:
            if path in _held:
                raise InUse
            try:
                _lock(file)
            except OSError as cause:
                if cause.errno in (errno.EACCES, errno.EAGAIN):  # the others mean a file system without locks
                    raise InUse from None
            _held[path] = file
        try:
            yield
        finally:
            _held.pop(path, None)
