"""Finds a C compiler, and builds a shared library with it."""

import contextlib
import importlib.util
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Options for every build. Fast maths is left out, since a density of zero is a log-density of minus infinity.
_FLAGS = ["-shared", "-std=gnu11", "-w", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno"]
_FLAGS += ["-fPIC", "-fvisibility=hidden"] * (os.name != "nt")
# Options that select this processor's instructions, tried in order, since compilers accept different ones.
_PROCESSORS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])
# The time limit on one run of the compiler, so that one that hangs cannot block sampling for ever.
_SECONDS = 600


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


def _run(command: list[str], text: str = "", folder: Path | None = None) -> str:
    try:
        # In a session of its own, a Ctrl-C that the run is holding back does not end the compiler.
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            cwd=folder,
            text=True,
            errors="replace",
            start_new_session=True,
        ) as process:
            try:
                output, complaint = process.communicate(text, timeout=_SECONDS)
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
    def bare(self) -> list[str]:
        """Options for code that calls no library. Linking is much of the time for a small one."""
        plain = "__clang__" not in self.macros and not any("sanitize" in word for word in self.command)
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
