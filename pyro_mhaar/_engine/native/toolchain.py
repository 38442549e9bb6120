"""Finds a C compiler, and builds a shared library with it."""

import contextlib
import importlib.util
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .background import stop_if_cancelled

# Options for every build. Fast maths is left out, since a density of zero is a log-density of minus infinity.
_FLAGS = ["-shared", "-std=gnu11", "-w", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno"]
_FLAGS += ["-fPIC", "-fvisibility=hidden"] * (os.name != "nt")
# Options that select this processor's instructions, tried in order, since compilers accept different ones.
_PROCESSORS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])
# The time limit on one run of the compiler, so that one that hangs cannot block sampling for ever.
_SECONDS = 600
# Seconds between two looks at whether a build has been cancelled. It is well within the second of a Ctrl-C.
_BETWEEN_LOOKS = 0.05
# Held while a compiler is started. A process forked just then would keep its pipes open, and hang the build.
_starting = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_starting.release
    )


class NoCompiler(Exception):
    """There is no C compiler, or it failed."""


def _commands() -> Iterator[list[str]]:
    if named := os.environ.get("CC"):
        yield shlex.split(named, posix=os.name != "nt")
    yield from ([path] for name in ("cc", "gcc", "clang") if (path := shutil.which(name)))
    if importlib.util.find_spec("ziglang"):
        yield [sys.executable, "-m", "ziglang", "cc", "-g0"]


def _kill(process: subprocess.Popen) -> None:
    """Kill the compiler's whole process group, since a compiler starts other programs."""
    if os.name == "nt":
        process.kill()
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):  # all have ended already
            os.killpg(process.pid, signal.SIGKILL)


def _start(command: list[str], folder: Path | None) -> subprocess.Popen:
    with _starting:
        # In a session of its own, a Ctrl-C that the run is holding back does not end the compiler.
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            cwd=folder,
            text=True,
            errors="replace",
            start_new_session=True,
        )


def _wait(process: subprocess.Popen) -> tuple[str, str]:
    """The process's output and its complaints, once it has ended."""
    deadline = time.monotonic() + _SECONDS
    while time.monotonic() < deadline:
        stop_if_cancelled()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=_BETWEEN_LOOKS)
    raise subprocess.TimeoutExpired(process.args, _SECONDS)


def _run(command: list[str], folder: Path | None = None) -> str:
    try:
        with _start(command, folder) as process:
            try:
                output, complaint = _wait(process)
            except BaseException:
                _kill(process)
                process.wait()
                raise
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NoCompiler(f"`{command[0]}` did not run: {error}") from None
    if process.returncode:
        raise NoCompiler(f"`{command[0]}` failed: {complaint.strip()[:400]}")
    return output


class Compiler(NamedTuple):
    command: list[str]
    #: The macros that it defines, which tell its version and the processor's instructions.
    macros: str

    def build(self, source: str, options: list[str], folder: Path) -> Path:
        (folder / "code.c").write_text(source, encoding="utf-8")
        _run([*self.command, *_FLAGS, "code.c", "-o", "code.so", *options], folder=folder)
        return folder / "code.so"

    @property
    def is_clang(self) -> bool:
        """Whether it is Clang, as Zig's is. Any other is taken for GCC."""
        return "__clang__" in self.macros

    @property
    def bare(self) -> list[str]:
        """Options for code that calls no library. Linking is much of the time for a small one."""
        plain = not self.is_clang and not any("sanitize" in word for word in self.command)
        tried = plain and all(f"#define {name} " in self.macros for name in ("__linux__", "__x86_64__"))
        return ["-nostdlib", "-fno-use-linker-plugin"] * tried

    def recipe(self, source: str, options: list[str]) -> str:
        """A text of everything that determines the built library, for the cache's key."""
        return "\n".join([*self.command, *_FLAGS, *options, self.macros, source])


def compilers() -> Iterator[Compiler]:
    """The compilers that run, in order of preference."""
    for command in _commands():
        for flags in _PROCESSORS:
            try:
                macros = _run([*command, *flags, "-dM", "-E", "-x", "c", "-"])
            except NoCompiler:
                continue
            yield Compiler(command + flags, "\n".join(sorted(macros.splitlines())))
            break
