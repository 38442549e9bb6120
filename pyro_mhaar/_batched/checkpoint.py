"""A checkpoint on disk: a directory of files that never change, and a manifest that names the valid ones.

Replacing the manifest is the one step that commits a save. docs/checkpoint-format.md describes the format.
"""

import contextlib
import hashlib
import io
import json
import os
import pickle
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import torch

from .locking import InUse, exclusive

#: The manifest's label, which tells a checkpoint from any other directory with a manifest.
FORMAT = "pyro-mhaar checkpoint"
#: The format that is written. Older ones are read through `upgrade`, and newer ones are refused.
VERSION = 3
# The file that lists the valid files with their checksums.
_MANIFEST = "manifest.json"
# The next manifest is written here and then renamed, so that a save is atomic.
_DRAFT = "manifest.json.new"
# The file that is locked, so that only one run at a time uses the directory.
_LOCK = "lock"
# The names of data files: the kind, then the number of the save. No other file is read as data.
_FILE = re.compile(r"(run|state|draws)-\d{6,}\.pt")


class CheckpointError(RuntimeError):
    """A checkpoint is damaged, belongs to another run, is in use, or cannot be written."""


def encode(content: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def decode(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _write(path: Path, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _sync(directory: Path) -> None:
    # Windows and some network file systems cannot sync a directory.
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Checkpoint:
    """A checkpoint directory, with files of three kinds: run, state and draws.

    Entering the context takes the lock and reads the manifest.
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        self._files: dict[str, str] = {}
        self._saves = 0
        #: The format of the last save.
        self.version = VERSION
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            try:
                self._check_ours()
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock(cleanup)
                if (self.path / _MANIFEST).exists():
                    self._read_manifest()
                else:
                    # From here on, files without a manifest mean damage and not an unfinished first save.
                    self._commit({}, 0)
            except OSError as cause:
                raise CheckpointError(f"The checkpoint {self.path} cannot be opened: {cause}.") from cause
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *details: Any) -> None:
        self._cleanup.close()

    def damaged(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} is damaged: {cause}. It has been left as it is. Restore it from a "
            "copy, or give another path to start afresh."
        )

    def _check_ours(self) -> None:
        """Refuse a path that has no manifest, unless it is new or empty."""
        if not self.path.exists() or (self.path / _MANIFEST).exists():
            return
        names = set(os.listdir(self.path)) - {_DRAFT, _LOCK} if self.path.is_dir() else {""}
        if any(map(_FILE.fullmatch, names)):
            raise self.damaged(f"{_MANIFEST} is missing")
        if names:
            raise CheckpointError(
                f"{self.path} exists and is not a checkpoint. A checkpoint is a directory of its own: give "
                "a new path, or an empty directory."
            )

    def _lock(self, cleanup: contextlib.ExitStack) -> None:
        if not os.access(self.path, os.W_OK):
            return
        try:
            cleanup.enter_context(exclusive(self.path / _LOCK))
        except InUse:
            raise CheckpointError(
                f"The checkpoint {self.path} is in use by another process or thread. Give each job its own "
                "path."
            ) from None

    def _read_manifest(self) -> None:
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
            if manifest["format"] != FORMAT:
                raise ValueError
            if manifest["version"] > VERSION:
                raise CheckpointError(
                    f"The checkpoint {self.path} has format version {manifest['version']}, and this release "
                    f"reads up to {VERSION}. Upgrade pyro-mhaar."
                )
            self._files, self._saves = dict(manifest["files"]), int(manifest["saves"])
            self.version = manifest["version"]
            if not all(map(_FILE.fullmatch, self._files)):
                raise ValueError
        except (ValueError, KeyError, TypeError):
            raise self.damaged(f"{_MANIFEST} cannot be read") from None
        counts = [len(self._names(kind)) for kind in ("run", "state")]
        last = max((int(name[:-3].split("-")[1]) for name in self._files), default=0)
        if last != self._saves or counts != [int(last > 0)] * 2:
            raise self.damaged(f"{_MANIFEST} does not list the files of its last save")

    def _names(self, kind: str) -> list[str]:
        return [name for name in self._files if name.startswith(kind)]

    def read(self, kind: str) -> Iterator[Any]:
        """The contents of the files of one kind, oldest first."""
        for name in self._names(kind):
            try:
                data = (self.path / name).read_bytes()
                if hashlib.sha256(data).hexdigest() != self._files[name]:
                    raise self.damaged(f"{name} does not match its checksum")
                yield decode(data)
            except OSError as cause:
                raise self.damaged(f"{name} cannot be read ({cause.strerror})") from cause
            except pickle.UnpicklingError:
                raise self.damaged(f"{name} holds more than tensors and plain values") from None

    def save(self, **contents: Any) -> None:
        """Add one file for each kind given. The state replaces the one before."""
        number = self._saves + 1
        files = {name: digest for name, digest in self._files.items() if not name.startswith("state")}
        try:
            for kind, content in contents.items():
                name, data = f"{kind}-{number:06d}.pt", encode(content)
                _write(self.path / name, data)
                files[name] = hashlib.sha256(data).hexdigest()
            _sync(self.path)
            self._commit(files, number)
        except OSError as cause:
            self._tidy()
            raise CheckpointError(
                f"The checkpoint {self.path} cannot be written: {cause.strerror}. The last good one is "
                "intact: put this right and run again to carry on from it."
            ) from cause
        self._tidy()

    def _commit(self, files: dict[str, str], saves: int) -> None:
        manifest = {"format": FORMAT, "version": VERSION, "saves": saves, "files": files}
        _write(self.path / _DRAFT, json.dumps(manifest, indent=1).encode() + b"\n")
        os.replace(self.path / _DRAFT, self.path / _MANIFEST)
        self._files, self._saves, self.version = files, saves, VERSION
        _sync(self.path)

    def _tidy(self) -> None:
        """Remove old states, and what a failed save has left."""
        with contextlib.suppress(OSError):
            for name in os.listdir(self.path):
                if name == _DRAFT or (_FILE.fullmatch(name) and name not in self._files):
                    (self.path / name).unlink()
