"""Compiles and loads the process's native code: the runtime in `c/`, and each kernel on first use."""

import ctypes
import functools
import importlib.resources
from collections.abc import Iterable, Sequence

from . import cache
from .toolchain import Compiler, NoCompiler, compilers

# Compiler options for the runtime, which is ordinary C that needs optimising and the maths library.
_RUNTIME = ["-O2", "-lm"]
# Without fused multiply-adds a kernel's arithmetic agrees with torch's to the last bit, which matters at a
# step such as `floor`.
_KERNELS = ["-ffp-contract=off"]
# The template of a source file. Its one export, `begin`, sets up the table `M` of maths functions and returns
# the addresses of that table and of the named functions.
_FILE = """{code}
EXPORT void *begin(const Table *table) {{
    static void *addresses[] = {{&M, {names}}};
    {setting}
    return addresses;
}}
"""
# Most runs need these routines. Each of the others is compiled when a program first calls it.
_COMMON = "derive loop recall nest fill copy move scatter cumsum uniform dot_rows add_rows".split()
_COMMON += ["all_exp", "all_exp2", "all_log", "all_log1p", "note"]
# These share the interpreter's addresses, so they must be in one library.
_COMMON += ["attach", "enter", "in_python", "interruptible"]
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
# The C type of a word, which also carries addresses.
_WORD = ctypes.c_int64


@functools.cache
def _text(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("c", name).read_text(encoding="utf-8")


def _runtime() -> str:
    return "\n".join(map(_text, ["vector.h", "maths.c", "routines.c", "bands.c", "variates.c", "python.c"]))


class Library:
    """The code that one compiler has built and loaded: the runtime's routines, and the kernels."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler, self._table = compiler, 0
        #: Whether its compiler has failed since it built the runtime.
        self.failed = False
        self._routines = dict(
            zip(_COMMON, self._load(_runtime(), _COMMON, "M = TABLE; prepare();", _RUNTIME))
        )
        python = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p) for name in _PYTHON]
        attach = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.routine("attach"))
        attach((ctypes.c_void_p * len(python))(*python))
        #: Runs a program. It raises any exception from a callback into torch or from a signal's handler.
        self.run = ctypes.PYFUNCTYPE(ctypes.c_int, *[_WORD] * 12, ctypes.c_uint64)(self.routine("enter"))
        #: The address of each kernel, by its source.
        self.kernels: dict[str, int] = {}

    def _load(self, code: str, names: Sequence[str], setting: str, options: list[str]) -> list[int]:
        """The addresses of the named functions. The compiler drops what they do not call."""
        source = _FILE.format(code=code, names=", ".join(names), setting=setting)
        build = functools.partial(self._compiler.build, source, options)
        try:
            library = cache.load(self._compiler.recipe(source, options), build)
        except NoCompiler:
            self.failed = True
            raise
        library.begin.restype = ctypes.c_void_p
        found = library.begin(ctypes.c_void_p(self._table))
        table, *addresses = (_WORD * (1 + len(names))).from_address(found)
        self._table = self._table or table
        return addresses

    def routine(self, name: str) -> int:
        """The address of a routine of the runtime, compiled if need be."""
        if name not in self._routines:
            (self._routines[name],) = self._load(_runtime(), [name], "M = *table; prepare();", _RUNTIME)
        return self._routines[name]

    def load(self, sources: Iterable[str]) -> None:
        """Compile and load, as one shared library, the kernels among `sources` that are new."""
        if not (new := sorted(set(sources) - self.kernels.keys())):
            return
        functions = [
            f"static void k{i}(const i64 *a, void *context) {{\n{body}\n}}" for i, body in enumerate(new)
        ]
        code, names = (
            "\n".join([_text("vector.h"), "static Table M;", *functions]),
            [f"k{i}" for i in range(len(new))],
        )
        # Kernels are written on vectors already, so more optimising only takes longer. Zig's Clang would take
        # GCC's least level to ask for run-time checks.
        level = "-O1" if "__clang__" in self._compiler.macros else "-Og"
        self.kernels.update(
            zip(new, self._load(code, names, "M = *table;", [level, *_KERNELS, *self._compiler.bare]))
        )


@functools.cache
def library() -> Library | str:
    """The process's `Library`, from the first compiler that works, or else the reason why there is none."""
    reason = "no C compiler was found"
    for compiler in compilers():
        try:
            return Library(compiler)
        except NoCompiler as error:
            reason = str(error)
    return reason


def forget_failure() -> None:
    """If there was no compiler or it failed, look again when one is next needed."""
    if library.cache_info().currsize and (isinstance(found := library(), str) or found.failed):
        library.cache_clear()
