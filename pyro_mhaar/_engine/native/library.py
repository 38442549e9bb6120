"""The process's native code: the runtime, and every kernel that has been needed so far."""

import ctypes
import functools
import importlib.resources
from collections.abc import Iterable
from typing import Any

from . import cache
from .toolchain import Compiler, NoCompiler, compilers

_RUNTIME = ["-O2", "-lm"]
# Without fused multiply-adds a kernel's arithmetic agrees with torch's to the last bit, which matters at a
# step such as `floor`.
_KERNELS = ["-ffp-contract=off"]
_KERNEL_FILE = """{header}
static Table M;
{functions}
EXPORT void *begin(const Table *table) {{
    static void *kernels[] = {{{names}}};
    M = *table;
    return kernels;
}}
"""


@functools.cache
def _text(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("c", name).read_text(encoding="utf-8")


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Library:
    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self.runtime = self._load(
            "\n".join(map(_text, ["vector.h", "maths.c", "routines.c", "bands.c", "variates.c"])), _RUNTIME
        )
        self._table = self.runtime.begin()
        self.run = self.runtime.run
        self.run.argtypes = [ctypes.c_int64] * 12 + [ctypes.c_uint64]
        self.routine = functools.cache(lambda name: _address(getattr(self.runtime, name)))
        #: The address of each kernel, by its source.
        self.kernels: dict[str, int] = {}

    def _load(self, source: str, options: list[str]) -> ctypes.CDLL:
        build = functools.partial(self._compiler.build, source, options)
        library = cache.load(self._compiler.recipe(source, options), build)
        library.begin.restype = ctypes.c_void_p
        return library

    def load(self, sources: Iterable[str]) -> None:
        if not (new := sorted(set(sources) - self.kernels.keys())):
            return
        functions = [
            f"static void k{i}(const i64 *a, void *context) {{\n{body}\n}}" for i, body in enumerate(new)
        ]
        names = ", ".join(f"k{i}" for i in range(len(new)))
        source = _KERNEL_FILE.format(header=_text("vector.h"), functions="\n".join(functions), names=names)
        # Kernels are written on vectors already, so more optimising only takes longer. Zig's Clang would take
        # GCC's least level to ask for run-time checks.
        level = "-O1" if "__clang__" in self._compiler.macros else "-Og"
        addresses = self._load(source, [level, *_KERNELS]).begin(ctypes.c_void_p(self._table))
        self.kernels.update(zip(new, (ctypes.c_int64 * len(new)).from_address(addresses)))


@functools.cache
def library() -> Library | str:
    """Or why there is none."""
    reason = "no C compiler was found"
    for compiler in compilers():
        try:
            return Library(compiler)
        except NoCompiler as error:
            reason = str(error)
    return reason
