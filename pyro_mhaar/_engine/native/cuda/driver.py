"""Loads and launches compiled modules through NVIDIA's driver API, in the context that torch uses."""

import contextlib
import ctypes
import functools
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .loops import WARP

# The C type of the driver's handles: contexts, modules, functions and streams.
_Handle = ctypes.c_void_p


class CudaFailure(Exception):
    """CUDA code could not be built or launched, or gave wrong results. The message says why."""


@functools.cache
def _library() -> Any:
    try:
        return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        raise CudaFailure("NVIDIA's driver was not found") from None


class Context:
    """A device's primary context, which torch's tensors and streams belong to."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._library, self._handle = device, _library(), _Handle()
        number = ctypes.c_int()
        self.call("cuInit", 0)
        self.call("cuDeviceGet", ctypes.byref(number), device.index)
        self.call("cuDevicePrimaryCtxRetain", ctypes.byref(self._handle), number)

    def call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            text = ctypes.c_char_p()
            self._library.cuGetErrorName(status, ctypes.byref(text))
            raise CudaFailure(f"`{name}` gave {text.value.decode() if text.value else status}")

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Make it this thread's context for a while, since the thread may have another device's, or none."""
        self.call("cuCtxPushCurrent_v2", self._handle)
        try:
            yield
        finally:
            self.call("cuCtxPopCurrent_v2", ctypes.byref(_Handle()))


#: The context of a device. It is kept for the life of the process, as torch keeps it.
context_of = functools.cache(Context)


def _unload(context: Context, module: _Handle, process: int) -> None:
    if os.getpid() == process:  # a forked child may not use CUDA
        with contextlib.suppress(CudaFailure), context.current():
            context.call("cuModuleUnload", module)


class LoadedModule:
    """A compiled `image` on a device, with the named entries. It is unloaded when it is dropped."""

    def __init__(self, device: torch.device, image: bytes, entries: Sequence[str]) -> None:
        self._context = context = context_of(device)
        module, self._entries = _Handle(), {name: _Handle() for name in entries}
        with context.current():
            context.call("cuModuleLoadData", ctypes.byref(module), image)
            weakref.finalize(self, _unload, context, module, os.getpid()).atexit = False  # type: ignore[misc]
            for name, function in self._entries.items():
                context.call("cuModuleGetFunction", ctypes.byref(function), module, name.encode())

    def launch(self, entry: str, warps: int, words: Sequence[int]) -> None:
        """Run an entry on torch's current stream, and wait for it. Its one argument is made of `words`."""
        context, argument = self._context, (ctypes.c_uint64 * len(words))(*words)
        stream, arguments = _Handle(torch.cuda.current_stream(context.device).cuda_stream), _Handle * 1
        with context.current():
            grid, block, shared = (warps, 1, 1), (WARP, 1, 1), 0
            pointers = arguments(ctypes.addressof(argument))
            context.call(
                "cuLaunchKernel", self._entries[entry], *grid, *block, shared, stream, pointers, None
            )
            # Waiting reports a fault here, and lets the caller size the next launch by this one's time.
            context.call("cuStreamSynchronize", stream)
