"""The choice of a compiler and its options, for each system. `.ci/cross` tries real ones."""

import os
import shutil
import sys
from types import SimpleNamespace

import pytest

from pyro_mhaar._engine.native import library, toolchain

ZIG = ["zig", "cc"]


@pytest.fixture
def commands(monkeypatch):
    """The commands that would be tried on a system with `gcc` and `ziglang`."""

    def found(system, named=""):
        monkeypatch.setenv("CC", named)
        monkeypatch.setattr(toolchain, "sys", SimpleNamespace(platform=system))
        monkeypatch.setattr(toolchain, "zig", lambda: ZIG)
        monkeypatch.setattr(shutil, "which", {"gcc": "gcc", "my tools/cc": "my tools/cc"}.get)
        return list(toolchain._commands())

    return found


def test_zig_comes_first_on_windows_and_last_elsewhere(commands):
    assert commands("win32") == [ZIG, ["gcc"]] and commands("linux") == commands("darwin") == [["gcc"], ZIG]


@pytest.mark.parametrize(
    "system, named, words",
    [
        ("win32", r'"C:\Program Files\LLVM\clang.exe" -g', [r"C:\Program Files\LLVM\clang.exe", "-g"]),
        ("win32", r'''C:\O'Hara\#1\cc --sysroot="D:\a b"''', [r"C:\O'Hara\#1\cc", r"--sysroot=D:\a b"]),
        ("linux", r"ccache my\ cc '-DA=1 2'", ["ccache", "my cc", "-DA=1 2"]),
        ("linux", "my tools/cc", ["my tools/cc"]),
    ],
)
def test_the_users_compiler_comes_first_and_loses_its_quotes(system, named, words, commands):
    assert commands(system, named)[0] == words


@pytest.mark.parametrize("named", [" ", '"gcc'])
def test_a_command_that_makes_no_sense_is_passed_over(named, commands):
    assert commands("linux", named) == [["gcc"], ZIG]


@pytest.mark.parametrize(
    "macros, options",
    [
        ("__linux__ __x86_64__", "-fPIC -lm"),
        ("__APPLE__ __aarch64__ __clang__", "-fPIC -lm"),
        ("_WIN32 __x86_64__ __clang__", ""),
        ("_WIN32 __x86_64__", "-mno-avx -static"),
    ],
)
def test_the_options_suit_the_system_that_the_compiler_builds_for(macros, options, monkeypatch, tmp_path):
    def run(command, folder=None):
        if "-dM" not in command:
            raise LookupError(command)
        return "\n".join(f"#define {name} 1" for name in macros.split())

    monkeypatch.setattr(toolchain, "_run", run)
    monkeypatch.setenv("PYRO_MHAAR_CACHE", str(tmp_path))
    with pytest.raises(LookupError) as built:
        library.Library(toolchain.compiler_of(["cc"]))
    assert {"-fPIC", "-lm", "-mno-avx", "-static"} & set(built.value.args[0]) == set(options.split())


def test_zig_is_run_from_its_package_with_no_python_between(monkeypatch, tmp_path):
    (tmp_path / "ziglang").mkdir()
    (tmp_path / "ziglang" / "__init__.py").touch()
    monkeypatch.delitem(sys.modules, "ziglang", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    assert toolchain.zig()[:2] == [os.path.join(tmp_path, "ziglang", "zig"), "cc"]
    assert toolchain.Compiler(toolchain.zig(), "").is_zig
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert not toolchain.zig()
