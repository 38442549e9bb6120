"""Compiles and loads the process's native code: the runtime in `c/`, and each kernel on first use."""

import atexit
import contextlib
import ctypes
import functools
import importlib.resources
import os
import re
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tqdm import tqdm

from . import cache
from .background import Background, has_second_core, results
from .toolchain import Compiler, NoCompiler, compilers

# Compiler options for the runtime, which is ordinary C that needs optimising.
_RUNTIME = ["-O2"]
# GCC's passes that take a third of its time on the common routines, which run no faster for them.
_IDLE_PASSES = """tree-vectorize schedule-insns2 tree-pre code-hoisting tree-vrp tree-pta thread-jumps
    ipa-cp ipa-icf ipa-sra ipa-vrp partial-inlining inline-functions gcse rerun-cse-after-loop
    cse-follow-jumps tree-dominator-opts dse crossjumping peephole2 tree-tail-merge store-merging lra-remat
    tree-loop-distribute-patterns reorder-blocks-and-partition optimize-strlen""".split()
# A short loop that lies across two of the processor's cache lines can take twice as long.
_ALIGNED = ["-falign-functions=64", "-falign-loops=64"]
# Without fused multiply-adds a kernel's arithmetic agrees with torch's to the last bit, which matters at a
# step such as `floor`.
_KERNELS = ["-ffp-contract=off"]
# Characters of new kernels from which two compilers share them. They take thrice as long as starting one.
_WORTH_SHARING = 12_000
# The template of a source file. Its one export, `begin`, sets up the table `M` of maths functions and returns
# the addresses of that table and of the named functions.
_FILE = """{code}
EXPORT void *begin(Table *table) {{
    static void *addresses[] = {{&M, {names}}};
    {setting}
    return addresses;
}}
"""
# Most runs need these routines. Each of the others is compiled when a program first calls it.
_COMMON = "loop recall nest fill copy move scatter cumsum uniform dot_rows add_rows add_runs".split()
_COMMON += ["all_exp", "all_exp2", "all_log", "all_log1p", "note", "scatter_listed"]
# These share the interpreter's addresses, so they must be in one library.
_COMMON += ["attach", "enter", "in_python", "interruptible"]
# The maths functions that most runs need, or that macros call. Each other is compiled when a kernel calls it.
_COMMON_MATHS = """exp exp2 expm1 log log1p lgamma digamma erfinv pow sqrt floor ceil trunc rint single
    strided gather total largest least itotal ilargest ileast iremainder ifloor_divide""".split()
# A kernel's call of a maths function.
_MATHS_CALL = re.compile(r"\bM\.(\w+)\(")
# The functions of Python's C API that `c/python.c` uses. `attach` is given their addresses in this order.
_PYTHON = (
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyErr_CheckSignals",
    "PyObject_CallFunction",
    "Py_DecRef",
)
# Seconds after which Zig's build of the runtime is taken to be its first. A later one needs a few.
_ZIG_IS_SLOW = 10.0
# The C type of a word, which also carries addresses.
_WORD = ctypes.c_int64


@functools.cache
def _text(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("c", name).read_text(encoding="utf-8")


def _runtime() -> str:
    names = "vector.h scalars.c maths.c routines.c matrices.c bands.c variates.c python.c"
    return "\n".join(map(_text, names.split()))


class _Part(NamedTuple):
    """What one run of the compiler builds. `keys` name its functions in `Library.addresses`."""

    keys: Sequence[str]
    source: str
    options: list[str]


def _runtime_part(routines: Sequence[str], setting: str, options: list[str]) -> _Part:
    """Some routines of the runtime. The compiler drops whatever they and the `setting` do not use."""
    source = _FILE.format(code=_runtime(), names=", ".join(routines), setting=f"{setting} prepare();")
    return _Part(routines, source, options)


def _kernel_part(bodies: Sequence[str], compiler: Compiler) -> _Part:
    functions = [
        f"static void k{i}(const i64 *a, void *context) {{\n{body}\n}}" for i, body in enumerate(bodies)
    ]
    code = "\n".join([_text("vector.h"), "static Table M;", *functions])
    names = ", ".join(f"k{i}" for i in range(len(bodies)))
    # Kernels are written on vectors already, so more optimising only takes longer. Zig's Clang would take
    # GCC's least level to ask for run-time checks.
    options = ["-O1" if compiler.is_clang else "-Og", *_KERNELS, *compiler.bare]
    return _Part(bodies, _FILE.format(code=code, names=names, setting="M = *table;"), options)


class Library:
    """The code that one compiler has built and loaded: the runtime's routines, and the kernels."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler, self._table, self._maths = compiler, 0, set(_COMMON_MATHS)
        #: Whether its compiler has failed since it built the runtime.
        self.failed = False
        #: The address of each routine by its name, and of each kernel by its source.
        self.addresses: dict[str, int] = {}
        setting = " ".join(f"M.{name} = v_{name};" for name in _COMMON_MATHS)
        tuning = [] if compiler.is_clang else [*_ALIGNED, *[f"-fno-{name}" for name in _IDLE_PASSES]]
        self._load([_runtime_part(_COMMON, setting, [*_RUNTIME, *compiler.maths, *tuning])])
        self._attach()

    def _attach(self) -> None:
        """Give the runtime the interpreter's functions."""
        python = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p) for name in _PYTHON]
        attach = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.routine("attach"))
        attach((ctypes.c_void_p * len(python))(*python))
        #: Runs a program. It raises any exception from a callback into torch or from a signal's handler.
        self.run = ctypes.PYFUNCTYPE(ctypes.c_int, *[_WORD] * 12, ctypes.c_uint64)(self.routine("enter"))

    def _build(self, part: _Part) -> ctypes.CDLL:
        build = functools.partial(self._compiler.build, part.source, part.options)
        return cache.load(self._compiler.recipe(part.source, part.options), build)

    def _load(self, parts: Sequence[_Part]) -> None:
        """Build the parts, and set them up in order, since each copies the table of maths functions."""
        try:
            built = results([functools.partial(self._build, part) for part in parts])
        except NoCompiler:
            self.failed = True
            raise
        for part, library in zip(parts, built):
            library.begin.restype = ctypes.c_void_p
            found = library.begin(ctypes.c_void_p(self._table))
            table, *addresses = (_WORD * (1 + len(part.keys))).from_address(found)
            self._table = self._table or table
            self.addresses.update(zip(part.keys, addresses))

    def routine(self, name: str) -> int:
        """The address of a routine of the runtime, compiled if need be."""
        if name not in self.addresses:
            self.load([name])
        return self.addresses[name]

    def load(self, wanted: Iterable[str]) -> None:
        """Compile and load those of the `wanted` routines' names and kernels' sources that are new."""
        new = sorted({each for each in wanted if each not in self.addresses})
        routines = [each for each in new if each.isidentifier()]
        kernels = [each for each in new if not each.isidentifier()]
        maths = sorted(set(_MATHS_CALL.findall("\n".join(kernels))) - self._maths)
        parts = []
        if routines or maths:
            setting = " ".join([*[f"table->{name} = v_{name};" for name in maths], "M = *table;"])
            parts.append(_runtime_part(routines, setting, [*_RUNTIME, *self._compiler.maths]))
        shared = not parts and sum(map(len, kernels)) >= _WORTH_SHARING and has_second_core()
        shares = [kernels[::2], kernels[1::2]] if shared else [kernels]
        self._load(parts + [_kernel_part(share, self._compiler) for share in shares if share])
        self._maths.update(maths)


@contextlib.contextmanager
def _announced_if_slow(compiler: Compiler) -> Iterator[None]:
    """Say why Zig's first build takes minutes.

    It is no stage of `progress`, since it may run beside any of those, or when none is being announced.
    """
    text = "pyro-mhaar: Zig is building its own C library. This can take a few minutes, the first time only."
    timer = threading.Timer(_ZIG_IS_SLOW, tqdm.write, [text, sys.stderr])
    timer.daemon = True
    if compiler.is_zig:
        with contextlib.suppress(RuntimeError):  # the system allows no more threads
            timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _first_that_works() -> Library | str:
    reason = "no C compiler was found"
    for compiler in compilers():
        try:
            with _announced_if_slow(compiler):
                return Library(compiler)
        except NoCompiler as error:
            reason = str(error)
    return reason


# The build that `start_building` has begun in each process, since its thread does not survive a fork.
_started: dict[int, Background[Library | str]] = {}


@functools.cache
def library() -> Library | str:
    """The process's `Library`, from the first compiler that works, or else the reason why there is none."""
    started = _started.pop(os.getpid(), None)
    return started.result() if started else _first_that_works()


def start_building() -> None:
    """Begin to build the runtime on a second core, if there is one. `library` then waits for it."""
    if has_second_core() and not library.cache_info().currsize and os.getpid() not in _started:
        _runtime()  # its first call imports modules, which a fork would leave locked in another thread
        _started[os.getpid()] = Background(_first_that_works)


@atexit.register
def stop_building() -> None:
    """Cancel a build that `start_building` began and that nothing has waited for, as after Ctrl-C."""
    if started := _started.pop(os.getpid(), None):
        started.cancel()


def forget_failure() -> None:
    """If there was no compiler or it failed, look again when one is next needed."""
    started = _started.get(os.getpid())
    if started and started.ended.is_set() and not isinstance(started.value, Library):
        stop_building()
    if library.cache_info().currsize and (isinstance(found := library(), str) or found.failed):
        library.cache_clear()
