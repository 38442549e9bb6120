"""Finds a C compiler, and builds a shared library with it."""

import contextlib
import importlib.util
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .background import stop_if_cancelled

# Options for every build. Fast maths is left out, since a density of zero is a log-density of minus infinity.
_FLAGS = ["-shared", "-std=gnu11", "-w", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno"]
# Options that select this processor's instructions, tried in order, since compilers accept different ones.
_PROCESSORS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])
# GCC does not align vectors of more than 16 bytes on the Windows stack (its bug 54412), and an instruction of
# AVX that needs that alignment ends the process. Python does not look for GCC's own DLLs on the `PATH`.
_GCC_ON_WINDOWS = ["-mno-avx", "-static"]
# Windows has no sessions. There a hidden console of its own (`CREATE_NO_WINDOW`) keeps Ctrl-C from a program.
_APART = getattr(subprocess, "CREATE_NO_WINDOW", 0)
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


def _words(line: str) -> list[str]:
    """A command line as its words, without their quotes. It has none if a quote is not closed."""
    if shutil.which(line):  # a path may have spaces, and no quotes
        return [line]
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape, words.quotes = "", '"'
    try:
        return list(words)
    except ValueError:
        return []


def zig() -> list[str]:
    """The command of the `ziglang` package's C compiler. It is empty if that is not installed."""
    if not (package := importlib.util.find_spec("ziglang")) or not package.origin:
        return []
    return [str(Path(package.origin).absolute().with_name("zig")), "cc", "-g0"]


def _commands() -> Iterator[list[str]]:
    installed = [[path] for name in ("cc", "gcc", "clang") if (path := shutil.which(name))]
    # On Windows GCC makes slower code, and Clang needs Visual Studio.
    others = [zig(), *installed] if sys.platform == "win32" else [*installed, zig()]
    return filter(None, [_words(os.environ.get("CC", "")), *others])


def _kill(process: subprocess.Popen) -> None:
    """Kill the compiler and the programs that it has started."""
    if sys.platform == "win32":
        with contextlib.suppress(OSError):
            command = ["taskkill", "/f", "/t", "/pid", str(process.pid)]
            subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, creationflags=_APART)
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
            creationflags=_APART,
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
    #: The macros that it defines, which tell its version, the system and the processor's instructions.
    macros: str

    def build(self, source: str, options: list[str], folder: Path) -> Path:
        (folder / "code.c").write_text(source, encoding="utf-8")
        _run([*self.command, *self._flags, "code.c", "-o", "code.so", *options], folder=folder)
        return folder / "code.so"

    def defines(self, name: str) -> bool:
        return f"#define {name} " in self.macros

    @property
    def _flags(self) -> list[str]:
        return _FLAGS if self.defines("_WIN32") else [*_FLAGS, "-fPIC", "-fvisibility=hidden"]

    @property
    def is_zig(self) -> bool:
        """Whether it is Zig's Clang, as `zig cc` or `python -m ziglang cc`."""
        return any(Path(word).stem in ("zig", "ziglang") for word in self.command)

    @property
    def is_clang(self) -> bool:
        """Whether it is Clang, as Zig's is. Any other is taken for GCC."""
        return "__clang__" in self.macros

    @property
    def maths(self) -> list[str]:
        """Options for code that calls C's maths functions. On Windows they have no library of their own."""
        return [] if self.defines("_WIN32") else ["-lm"]

    @property
    def bare(self) -> list[str]:
        """Options for code that calls no library. Linking is much of the time for a small one."""
        plain = not self.is_clang and not any("sanitize" in word for word in self.command)
        tried = plain and self.defines("__linux__") and self.defines("__x86_64__")
        return ["-nostdlib", "-fno-use-linker-plugin"] * tried

    def recipe(self, source: str, options: list[str]) -> str:
        """A text of everything that determines the built library, for the cache's key."""
        return "\n".join([*self.command, *self._flags, *options, self.macros, source])


def _asked(command: list[str]) -> Compiler:
    """The compiler with its macros. It is given an empty file, since `NUL` on Windows is no plain one."""
    folder = Path(tempfile.mkdtemp(prefix="mhaar-build-"))
    try:
        (folder / "code.c").touch()
        macros = _run([*command, "-dM", "-E", "code.c"], folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return Compiler(command, "\n".join(sorted(macros.splitlines())))


def compiler_of(command: list[str], processors: Sequence[list[str]] = _PROCESSORS) -> Compiler | None:
    """`command` with the first of the options for `processors` that it accepts. None if it does not run."""
    for flags in processors:
        with contextlib.suppress(NoCompiler, OSError):
            found = _asked(command + flags)
            if found.defines("_WIN32") and found.defines("__x86_64__") and not found.is_clang:
                return _asked(found.command + _GCC_ON_WINDOWS)
            return found
    return None


def compilers() -> Iterator[Compiler]:
    """The compilers that run, in order of preference."""
    return filter(None, map(compiler_of, _commands()))
