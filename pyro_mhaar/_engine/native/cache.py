"""Keeps built code between runs, in a folder that only the user can write to.

A file's name has the hash of its recipe and that of its content, and it appears by an atomic rename. So a
damaged file is never loaded, and processes that race both end with a whole one.
"""

import contextlib
import ctypes
import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .toolchain import NoCompiler

# The cache's size limit, past which the least recently used libraries go. It trades disk space for rebuilds.
_MOST_BYTES = 200 << 20
# A build's folder this many seconds old belongs to a process that was killed, or could not delete it.
_ABANDONED = 86_400


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _private(path: Path) -> bool:
    status = path.stat()
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def folder() -> Path | None:
    """The cache's folder, created if need be. None if that fails, or if others could write to it."""
    try:
        if not (named := os.environ.get("PYRO_MHAAR_CACHE")):
            usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}.get(sys.platform)
            named = os.path.join(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache", "pyro-mhaar")
        path = Path(named).expanduser().resolve()
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _private(path) else None
    except (OSError, RuntimeError):
        return None


def _cached(home: Path | None, key: str, suffix: str) -> Iterator[Path]:
    """The undamaged files for a key, which are marked as used."""
    for path in home.glob(f"mhaar-{key}-*{suffix}") if home else ():
        with contextlib.suppress(OSError):
            if _private(path) and path.stem == f"mhaar-{key}-{_digest(path.read_bytes())}":
                with contextlib.suppress(OSError):
                    os.utime(path)
                yield path


def image(recipe: str, build: Callable[[], bytes]) -> bytes:
    """The GPU code for `recipe`, from the cache or else from `build`."""
    home, key = folder(), _digest(recipe.encode())
    for path in _cached(home, key, ".cubin"):
        with contextlib.suppress(OSError):
            return path.read_bytes()
    content = build()
    if home:
        with (
            contextlib.suppress(OSError),
            tempfile.TemporaryDirectory(prefix="mhaar-build-", dir=home) as work,
        ):
            (built := Path(work, "code")).write_bytes(content)
            built.chmod(0o600)
            _trim(home)
            built.replace(home / f"mhaar-{key}-{_digest(content)}.cubin")
    return content


def load(recipe: str, build: Callable[[Path], Path]) -> ctypes.CDLL:
    """Load the library for `recipe` from the cache, or else build it.

    `build` makes it in an empty folder and returns its path.
    """
    home, key = folder(), _digest(recipe.encode())
    for path in _cached(home, key, ".so"):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(path))
    failure = None
    # The folder may be read-only or full, or on a file system that runs no code.
    for place in dict.fromkeys([home, None]):
        try:
            # A `TemporaryDirectory` would also be deleted by the exit of a process forked during the build.
            work = Path(tempfile.mkdtemp(prefix="mhaar-build-", dir=place))
            try:
                built = build(work)
                built.chmod(0o700)
                if place:
                    _trim(place)
                    # Windows refuses while another process has that file loaded, or is scanning this one.
                    with contextlib.suppress(PermissionError):
                        built = built.replace(place / f"mhaar-{key}-{_digest(built.read_bytes())}.so")
                elif sys.platform == "win32":
                    _trim(work.parent)  # a loaded library cannot be deleted, so earlier runs left theirs
                return ctypes.CDLL(str(built))
            finally:
                shutil.rmtree(work, ignore_errors=True)
        except (OSError, NoCompiler) as error:
            failure = error
    raise NoCompiler(str(failure))


def _trim(home: Path) -> None:
    """Delete abandoned builds, and the least recently used libraries beyond the size limit."""
    files = []
    for path in home.glob("mhaar-*"):
        with contextlib.suppress(OSError):
            status = path.stat()
            if path.suffix in (".so", ".cubin"):
                files.append((status.st_mtime, status.st_size, path))
            elif path.name.startswith("mhaar-build-") and time.time() - status.st_mtime > _ABANDONED:
                shutil.rmtree(path)
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
