"""Runs generated CUDA on the GPU if there is one, and else on an emulated warp behind a stand-in driver."""

import contextlib
import ctypes
import functools
import itertools
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from pyro_mhaar._engine.native import cache
from pyro_mhaar._engine.native.cuda import driver, gpu, nvrtc, program
from pyro_mhaar._engine.native.trace import Trace

REAL = torch.cuda.is_available()
can_emulate = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++"), reason="the emulator needs Linux and a C++ compiler"
)
has_warps = pytest.mark.skipif(False, reason="") if REAL else can_emulate
EMULATOR = Path(__file__).with_name("warp_emulator.h")
PROPERTIES = SimpleNamespace(name="pretend", total_memory=2**34, major=9, minor=0, multi_processor_count=1)
# Torch's current stream. Like the driver's other handles, it does not fit in 32 bits.
STREAM = 0x7F00_0000_1234
# The driver's error codes, from its documentation.
ERRORS = {1: b"CUDA_ERROR_INVALID_VALUE", 2: b"CUDA_ERROR_OUT_OF_MEMORY", 200: b"CUDA_ERROR_INVALID_IMAGE"}
ERRORS |= {
    500: b"CUDA_ERROR_NOT_FOUND",
    701: b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES",
    719: b"CUDA_ERROR_LAUNCH_FAILED",
}


class Misuse(BaseException):
    """A call that the driver's documentation forbids. No `except Exception` can swallow it."""


def require(condition, what):
    if not condition:
        raise Misuse(what)


@functools.cache
def emulated(source):
    text = EMULATOR.read_text() + source + "EMULATED(run) EMULATED(prepare) EMULATED(variates)\n"
    options = (
        "-std=c++17 -w -shared -fPIC -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-gnu-unique".split()
    )

    def build(folder):
        (folder / "code.cpp").write_text(text)
        done = subprocess.run(
            ["c++", *options, "code.cpp", "-o", "code.so"], cwd=folder, capture_output=True, text=True
        )
        require(not done.returncode, done.stderr[:3000])
        return folder / "code.so"

    return cache.load(text, build)


class StandIn:
    """Takes the place of `libcuda`, and checks each call against NVIDIA's reference for the driver API.

    An image is the source itself. `failures` maps a function's name to the codes that its next calls return.
    """

    def __init__(self):
        self.initialised, self.failures, self.launches, self.waiting = False, {}, [], None
        self.contexts, self.modules, self._functions = {}, {}, {}
        self._handles, self._thread = itertools.count(1 << 40, 16), threading.local()

    @property
    def stack(self):
        return vars(self._thread).setdefault("stack", [])

    def __getattr__(self, name):
        method = getattr(self, "_" + name) if name.startswith("cu") else object.__getattribute__(self, name)

        def checked(*arguments):
            require(self.initialised or name in ("cuInit", "cuGetErrorName"), f"{name} before cuInit")
            # With no `argtypes`, ctypes passes a Python integer in 32 bits.
            require(all(0 <= x < 2**31 for x in arguments if isinstance(x, int)), f"a wide integer in {name}")
            failures = self.failures.get(name)
            return (failures and failures.pop(0)) or method(*arguments) or 0

        return checked

    def _new(self, pointer, table, value):
        require(isinstance(pointer._obj, ctypes.c_void_p), "a handle needs a whole pointer")
        pointer._obj.value = handle = next(self._handles)
        table[handle] = value

    def _in_context(self, context):
        require(self.stack and self.stack[-1] == context, "another context is current")

    def _cuInit(self, flags):
        require(flags == 0, "the flags must be 0")
        self.initialised = True

    def _cuGetErrorName(self, code, text):
        text._obj.value = ERRORS[code]

    def _cuDeviceGet(self, device, ordinal):
        require(isinstance(ordinal, int) and isinstance(device._obj, ctypes.c_int), "a device is an int")
        device._obj.value = ordinal

    def _cuDevicePrimaryCtxRetain(self, context, device):
        self._new(context, self.contexts, device.value)

    def _cuCtxPushCurrent_v2(self, context):
        require(context.value in self.contexts, "not a context")
        self.stack.append(context.value)

    def _cuCtxPopCurrent_v2(self, context):
        require(self.stack, "no context to pop")
        context._obj.value = self.stack.pop()

    def _cuModuleLoadData(self, module, image):
        require(self.stack and isinstance(image, bytes), "a module needs a context and an image")
        self._new(module, self.modules, (self.stack[-1], emulated(image.decode())))

    def _cuModuleGetFunction(self, function, module, name):
        context, library = self.modules[module.value]
        self._in_context(context)
        if not hasattr(library, f"launch_{name.decode()}"):
            return 500
        self._new(function, self._functions, (module.value, name.decode()))

    def _cuModuleUnload(self, module):
        require(module.value in self.modules, "not a loaded module")
        self._in_context(self.modules[module.value][0])
        del self.modules[module.value]

    def _cuLaunchKernel(self, function, x, y, z, threads, rows, layers, shared, stream, parameters, extra):
        module, name = self._functions[function.value]
        require(module in self.modules, "the module has been unloaded")
        context, library = self.modules[module]
        self._in_context(context)
        require(
            x >= 1 and (y, z, threads, rows, layers, shared) == (1, 1, 32, 1, 1, 0), "not a grid of warps"
        )
        require(stream.value == STREAM, "not torch's current stream")
        require(extra is None and len(parameters) == 1, "each entry has one parameter")
        require(self.waiting is None, "a launch that nothing waited for")
        self.launches.append((name, x))
        self.waiting = 719 * library[f"launch_{name}"](ctypes.c_void_p(parameters[0]), x)

    def _cuStreamSynchronize(self, stream):
        require(self.stack and stream.value == STREAM, "not torch's current stream")
        status, self.waiting = self.waiting, None
        return status


@contextlib.contextmanager
def stand_in():
    """Within it, CUDA code runs on the emulator. It yields the stand-in for the driver."""
    library = StandIn()
    answers = {
        "get_device_properties": lambda device: PROPERTIES,
        "current_stream": lambda device: SimpleNamespace(cuda_stream=STREAM),
        "mem_get_info": lambda device: (PROPERTIES.total_memory,) * 2,
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
    }
    with (
        mock.patch.multiple(torch.cuda, **answers),
        mock.patch.multiple(driver, _library=lambda: library, context_of=functools.cache(driver.Context)),
        mock.patch.object(nvrtc, "image", lambda source, architecture: source.encode()),
    ):
        yield library
    require(not library.stack, "a context was left current")


@contextlib.contextmanager
def warps():
    """Yields a function that makes a `WarpProgram` of a trace on the CPU, which is traced within it."""
    trace = Trace.__init__

    def kept(self, *arguments):
        trace(self, *arguments)
        self.on_device = True

    device = torch.device("cuda" if REAL else "cpu", 0)
    with mock.patch.object(Trace, "__init__", kept), contextlib.nullcontext() if REAL else stand_in():
        yield lambda traced: program.WarpProgram(traced, device)


def preferring(target):
    """A context in which this target is the fastest wherever it is possible."""
    times = gpu.Gpu.times
    return mock.patch.object(
        gpu.Gpu,
        "times",
        lambda *args, **options: {
            name: 0 if name == target else 1 + (name == "torch") for name in times(*args, **options)
        },
    )


def whole_sweep(chains):
    """The program of a sweep that makes every move of the chains' plan, and its arguments."""
    sweeper = chains.sweeper
    with torch.inference_mode(), chains.problem.at_work(len(chains.state)):
        draw = sweeper._sweeps([move.but(every=1, phase=0) for move in sweeper.tuner.plan]).draw()
        arguments = [chains.state, torch.tensor([0], device="cpu"), sweeper.tuner.step_sizes.table]
        return draw.program(arguments), arguments


def largest_difference(traced, code, arguments, sweeps=10):
    """Between the states that C and CUDA make from one seed, relative to their size if that is over 1."""
    expected, found = (each.steps(arguments, 7, 3, sweeps, 2, 1)[0] for each in (traced, code))
    assert (expected[-1] != arguments[0]).any(), "no chain moved"
    return float(((found - expected).abs() / expected.abs().clamp(min=1)).max())
