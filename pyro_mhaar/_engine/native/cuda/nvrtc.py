"""Compiles CUDA source with NVRTC, the run-time compiler that is installed with a CUDA build of torch."""

import contextlib
import ctypes
import ctypes.util
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pyro_mhaar._engine.native import cache

from .driver import CudaFailure

# Without fused multiply-adds, arithmetic agrees with torch's to the last bit, as it does in the C code.
_OPTIONS = ["--std=c++17", "--device-as-default-execution-space", "--fmad=false", "-w"]


def _candidates() -> Iterator[str]:
    """The files that may be NVRTC, with those of torch's own CUDA version first."""
    major = (torch.version.cuda or "").partition(".")[0]
    places = [
        (Path(torch.__file__).parent, "lib/*nvrtc*"),
        *[(Path(each), "nvidia/*/*/*nvrtc*") for each in sys.path],
    ]
    paths = [path for folder, pattern in places for path in sorted(folder.glob(pattern))]
    names = [
        path
        for path in paths
        if path.name.startswith(("libnvrtc.so", "nvrtc64_")) and ".alt." not in path.name
    ]
    yield from map(
        str,
        sorted(
            names, key=lambda path: not path.name.startswith((f"libnvrtc.so.{major}", f"nvrtc64_{major}"))
        ),
    )
    yield f"libnvrtc.so.{major}"
    if found := ctypes.util.find_library("nvrtc"):
        yield found


class Nvrtc:
    """The library at `path`."""

    def __init__(self, path: str) -> None:
        # It loads its built-in functions by name, and the system would not look for them in this folder.
        for builtins in Path(path).parent.glob("*nvrtc-builtins*") if os.path.isabs(path) else ():
            with contextlib.suppress(OSError):
                ctypes.CDLL(str(builtins))
        self._library = ctypes.CDLL(path)
        self._library.nvrtcGetErrorString.restype = ctypes.c_char_p
        major, minor, count = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
        self._call("nvrtcVersion", ctypes.byref(major), ctypes.byref(minor))
        self._call("nvrtcGetNumSupportedArchs", ctypes.byref(count))
        self._call("nvrtcGetSupportedArchs", known := (ctypes.c_int * count.value)())
        self.version, self._architectures = f"{major.value}.{minor.value}", list(known)

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            raise CudaFailure(f"`{name}` gave {self._library.nvrtcGetErrorString(status).decode()}")

    def _fetched(self, program: ctypes.c_void_p, what: str) -> bytes:
        size = ctypes.c_size_t()
        self._call(f"nvrtcGet{what}Size", program, ctypes.byref(size))
        self._call(f"nvrtcGet{what}", program, content := ctypes.create_string_buffer(size.value))
        return content.raw

    def compile(self, source: str, architecture: int) -> bytes:
        """Code for a GPU of this compute capability, as 90 for 9.0.

        For one that NVRTC is too old to know it is PTX, which the driver finishes.
        """
        if not (older := [each for each in self._architectures if each <= architecture]):
            raise CudaFailure(f"NVRTC {self.version} cannot compile for sm_{architecture}")
        target, form = (
            (f"sm_{architecture}", "CUBIN") if architecture in older else (f"compute_{max(older)}", "PTX")
        )
        options = [option.encode() for option in (*_OPTIONS, f"--gpu-architecture={target}")]
        program = ctypes.c_void_p()
        self._call("nvrtcCreateProgram", ctypes.byref(program), source.encode(), b"sampler.cu", 0, None, None)
        try:
            try:
                self._call(
                    "nvrtcCompileProgram", program, len(options), (ctypes.c_char_p * len(options))(*options)
                )
            except CudaFailure as error:
                log = self._fetched(program, "ProgramLog").decode(errors="replace").strip("\0\n ")
                raise CudaFailure(f"{error}: {log[:400]}") from None
            return self._fetched(program, form)
        finally:
            self._call("nvrtcDestroyProgram", ctypes.byref(program))


@functools.cache
def nvrtc() -> Nvrtc:
    for path in _candidates():
        with contextlib.suppress(OSError, AttributeError):
            return Nvrtc(path)
    raise CudaFailure("NVRTC, which comes with torch's builds for CUDA, was not found")


def image(source: str, architecture: int) -> bytes:
    """The compiled source, from the cache if it is there."""
    compiler = nvrtc()
    recipe = "\n".join([compiler.version, str(architecture), *_OPTIONS, source])
    return cache.image(recipe, lambda: compiler.compile(source, architecture))
