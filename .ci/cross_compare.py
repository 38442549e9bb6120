"""The work of `.ci/cross`.

It runs samplers and the tests' functions here, and records calls of native code with the memory that they
use. The package's own toolchain builds the same routines and kernels for each target. `cross_driver.c`
repeats the calls there, and each result must be the one that was made here.
"""

import argparse
import bisect
import contextlib
import ctypes
import functools
import gc
import inspect
import os
import re
import subprocess
import sys
import tempfile
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyro
import runs
import test_laplace_series
import test_rules
import test_variates
import torch
from natively import compiled

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native import library as building
from pyro_mhaar._engine.native import toolchain


class Target(NamedTuple):
    compiler: list[str]
    #: Options for the processor. None stands for the package's own choice, which is this machine's.
    processor: list[str] | None
    #: What runs a program. With none the code is only built.
    runner: list[str]


WINE, QEMU = ["wine"], ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]
ZIG = toolchain.zig() or ["zig", "cc", "-g0"]
TARGETS = {
    "windows-zig": Target([*ZIG, "-target", "x86_64-windows-gnu"], None, WINE),
    "windows-zig-avx2": Target([*ZIG, "-target", "x86_64-windows-gnu"], ["-march=x86_64_v3"], WINE),
    "windows-gcc": Target(["x86_64-w64-mingw32-gcc"], None, WINE),
    "arm-zig": Target([*ZIG, "-target", "aarch64-linux-gnu"], ["-mcpu=apple_m1"], QEMU),
    "arm-gcc": Target(["aarch64-linux-gnu-gcc"], [], QEMU),
    "macos-zig": Target([*ZIG, "-target", "aarch64-macos"], ["-mcpu=apple_m1"], []),
}
# The order of sums and the last digit of functions differ between machines, and each draw magnifies that.
TOLERANCE = {"rtol": 1e-9, "atol": 1e-11}
# Over hundreds of draws it can grow without bound, so longer calls are left out.
MOST_DRAWS = 50
# A slip in the eighth digit of `log(2)`, which each target must report.
FAULT = "#define LN2 0.6931471805599453", "#define LN2 0.6931472805599453"
# The arguments of `Library.run` that are addresses: the code, the ports, the memory and the arrays.
ADDRESSES = 0, 2, 5, 6


class Call(NamedTuple):
    """A call of `Library.run`, with offsets in place of addresses."""

    case: str
    #: Its arguments, and then all the memory that it uses.
    words: np.ndarray
    #: Which words are offsets in bytes, and which stand for a routine or a kernel.
    pointers: list[int]
    functions: dict[int, str]
    #: The offset of each output, and its value on this machine.
    results: list[tuple[int, np.ndarray]]


def callers_arrays() -> Iterator[np.ndarray]:
    """The arrays and tensors that the engine's running functions can reach, whatever it calls them.

    This is all that the script knows of a program: `Library.run` is called from `program.py`.
    """
    frames = [each.frame for each in inspect.stack(0) if each.filename.endswith("program.py")]
    assert frames, "native code is now called from another module"
    left, seen = [value for frame in frames for value in frame.f_locals.values()], set()
    while left:
        if id(each := left.pop()) in seen:
            continue
        seen.add(id(each))
        if type(each) is torch.Tensor:
            yield each.detach().numpy()
        elif isinstance(each, np.ndarray):
            yield each.base if isinstance(each.base, np.ndarray) else each
        elif not isinstance(each, type | types.ModuleType | types.FunctionType | building.Library):
            left += gc.get_referents(each)


def words_at(address: int, count: int) -> list[int]:
    return list((ctypes.c_int64 * count).from_address(address))


def recorded(case: str, run: Callable[..., int], arguments: Sequence[int]) -> Call:
    """Make a call, and record it. Any word of its instructions that lies within an array is an address."""
    code, length, ports, inputs, outputs, _, arrays = arguments[:7]
    owners = {each.ctypes.data: each for each in sorted(callers_arrays(), key=lambda each: each.nbytes)}
    starts, offsets, image = sorted(owners), {}, bytearray(np.array(arguments, np.uint64).tobytes())

    def offset_of(address: int) -> int | None:
        start = starts[bisect.bisect(starts, address) - 1]
        if not 0 <= address - start < owners[start].nbytes:
            return None
        if start not in offsets:
            image.extend(bytes((start - len(image)) % 64))
            offsets[start] = len(image)
            image.extend(ctypes.string_at(start, owners[start].nbytes))
        return offsets[start] + address - start

    found = {place: arguments[place] for place in ADDRESSES}
    for start, count in (code, length), (ports, 3 * (inputs + outputs)), (arrays, 3 * (inputs + outputs)):
        found |= dict(enumerate(words_at(start, count), offset_of(start) // 8))
    names = {address: name for name, address in building.library().addresses.items()}
    pointers = {place: offset for place, word in found.items() if (offset := offset_of(word)) is not None}
    words = np.frombuffer(image + bytes(-len(image) % 8), np.int64)
    words[list(pointers)] = list(pointers.values())
    assert not run(*arguments)
    results = [
        (offsets[start], owners[start].copy())
        for start in words_at(arrays, 3 * (inputs + outputs))[3 * inputs :: 3]
    ]
    functions = {place: names[word] for place, word in found.items() if word in names}
    return Call(case, words, list(pointers), functions, results)


def cases() -> dict[str, Callable[[], object]]:
    def sampler(kernel: Callable, warmup: int = 20, **options: object) -> Callable[[], object]:
        return lambda: runs.sample(kernel(jit_compile=True, **options), 30, warmup)

    def function(tested: Callable, inputs: Callable) -> Callable[[], object]:
        return lambda: compiled(tested, *inputs())

    def bands() -> list[torch.Tensor]:
        return [test_laplace_series.matrices(97, 2)[0], torch.randn(2, 97)]

    def cancelling() -> list[torch.Tensor]:
        """The sum is zero, unless the compiler fuses it with the product and so rounds only once."""
        x, y = torch.randn(2, 1, 50)
        return [x, y, -x * y]

    names = "plate, counts, labels, ties, series, running sum, algorithm 1, some paths, particle gibbs, jump"
    found = {name: sampler(runs.KERNELS[name]) for name in names.split(", ")}
    found["HMC"] = sampler(functools.partial(MHAARKernel, runs.learnable), 100, samplers=runs.WITH_LEARNERS)
    found |= {tested.__name__: function(tested, inputs) for tested, inputs in test_rules.CASES.items()}
    # MinGW's sine and cosine of 1e18 have two or three right digits, and no model needs more.
    special = [value for value in test_rules.SPECIAL if value != 1e18]
    found["of_floats"] = function(test_rules.of_floats, lambda: test_rules.pairs(special, torch.float64))
    found["unfused"] = function(lambda x, y, z: [1e17 * z.addcmul(x, y)], cancelling)
    found["bands"] = function(test_laplace_series.everything, bands)
    found["variates"] = lambda: [
        test_variates.drawn(name, given, count=2002) for name, _, given in test_variates.LAWS
    ]
    return found


def record() -> list[Call]:
    """Run the cases, and keep the longest call of each program."""
    library, longest = building.library(), {}
    run = library.run

    def recording(*arguments: int) -> int:
        code, length, _, _, outputs, _, _, first, last, _, steps = arguments[:11]
        key, size = (case, ctypes.string_at(code, 8 * length)), (last - first) * steps
        if not outputs or steps > MOST_DRAWS or size <= longest.get(key, [0])[0]:
            return run(*arguments)
        longest[key] = size, recorded(case, run, arguments)
        return 0

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    with mock.patch.object(library, "run", recording):
        for case, work in cases().items():
            pyro.set_rng_seed(0)
            work()
            assert any(name == case for name, _ in longest), f"{case} made no native call"
    # The driver has no torch to call.
    calls = [call for _, call in longest.values() if "call" not in call.functions.values()]
    unused = set(re.findall(r"(?:ROUTINE|SCAN)\((\w+)", building._runtime())) - {"name", "call"} - used(calls)
    assert not unused, f"no case uses the routines {unused}"
    return calls


def used(calls: Sequence[Call]) -> set[str]:
    return {name for call in calls for name in call.functions.values()}


class Foreign(building.Library):
    """Builds as the package does, and loads nothing. An address is a place in the driver's table."""

    def __init__(self, compiler: toolchain.Compiler, folder: Path) -> None:
        self.folder, self.files = folder, {}
        super().__init__(compiler)

    def _attach(self) -> None:
        pass

    def _load(self, parts: Sequence[building._Part]) -> None:
        for part in parts:
            built = self._compiler.build(part.source, part.options, Path(tempfile.mkdtemp(dir=self.folder)))
            self.files[built.relative_to(self.folder)] = len(part.keys)
            self.addresses |= {key: place for place, key in enumerate(part.keys, len(self.addresses))}


def write(calls: Sequence[Call], library: Foreign) -> None:
    """Write the calls in the order in which the driver reads them."""
    places = library.addresses
    rows = [[*library.files.values(), places["attach"], places["note"], places["enter"], len(calls)]]
    for call in calls:
        words = call.words.copy()
        words[list(call.functions)] = [places[name] for name in call.functions.values()]
        rows += [
            [len(words)],
            words,
            [len(call.pointers), *call.pointers],
            [len(call.functions), *call.functions],
        ]
    np.concatenate(rows, dtype=np.int64).tofile(library.folder / "calls")


def differences(calls: Sequence[Call], memory: bytes) -> Iterator[str]:
    start = 0
    for call in calls:
        for number, (offset, here) in enumerate(call.results):
            there = np.frombuffer(memory, here.dtype, here.size, start + offset).reshape(here.shape)
            same = (
                np.isclose(there, here, equal_nan=True, **TOLERANCE) if here.dtype == float else there == here
            )
            if not same.all():
                yield f"{call.case}, result {number}: {there[~same][:3]} in place of {here[~same][:3]}"
        start += call.words.nbytes


def faults(target: Target, calls: Sequence[Call], folder: Path) -> list[str]:
    """Build the calls' code for a target, and run it. Returns what went wrong."""
    processors = [] if target.processor is None else [[target.processor]]
    if not (compiler := toolchain.compiler_of(target.compiler, *processors)):
        return [f"`{target.compiler[0]}` did not run"]
    try:
        library = Foreign(compiler, folder)
        library.load(used(calls))
    except toolchain.NoCompiler as error:
        return [str(error)]
    if not target.runner:
        return []
    write(calls, library)
    driver = Path(__file__).resolve().with_name("cross_driver.c")
    subprocess.run([*compiler.command, "-O2", "-w", driver, "-o", "driver.exe"], cwd=folder, check=True)
    command = [*target.runner, "./driver.exe", "calls", "results", *library.files]
    if status := subprocess.run(command, cwd=folder, timeout=600).returncode:
        return [f"the driver ended with status {status}"]
    return list(differences(calls, (folder / "results").read_bytes()))


@contextlib.contextmanager
def planted() -> Iterator[None]:
    text = building._text
    assert FAULT[0] in building._runtime()
    with mock.patch.object(building, "_text", lambda name: text(name).replace(*FAULT)):
        yield


def main() -> int:
    parser = argparse.ArgumentParser(".ci/cross")
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; all by default")
    names = parser.parse_args().targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"there is no target {', '.join(unknown)}")
    failed = False
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        os.environ.setdefault("PYRO_MHAAR_CACHE", f"{scratch}/cache")
        os.environ.setdefault("WINEPREFIX", f"{scratch}/wine")
        # A crash must end the driver, and not start Wine's debugger.
        os.environ.update(WINEDEBUG="-all", WINEDLLOVERRIDES="winedbg.exe=d")
        calls = record()
        numbers = sum(result.size for call in calls for _, result in call.results)
        print(f"{len(calls)} calls of {len(used(calls))} routines and kernels give {numbers:,} numbers.")
        for name in names:
            target, folder = TARGETS[name], Path(scratch)
            found = faults(target, calls, folder)
            if target.runner and not found:
                with planted():
                    reported = faults(target, [call for call in calls if call.case == "counts"], folder)
                found = (
                    [] if any("in place of" in line for line in reported) else ["a planted fault was missed"]
                )
            passed = "agrees, and a planted fault does not" if target.runner else "builds, and was not run"
            print(f"{name}: {'FAILED' if found else passed}", *found[:20], sep="\n  ", flush=True)
            failed |= bool(found)
    return failed


if __name__ == "__main__":
    sys.exit(main())
