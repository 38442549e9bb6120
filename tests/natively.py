"""Runs a function as native code, with no eager torch to fall back on."""

import functools

import pytest
import torch

from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._engine.native.library import Library
from pyro_mhaar._engine.native.toolchain import compiler_of, compilers

on_the_cpu = pytest.mark.on_the_cpu


def native_engine(library=None):
    engine = Engine(True, torch.device("cpu"))
    assert engine.consider(0)
    engine._library = library or engine._library
    return engine


def program_of(function, *rows, library=None):
    program = native_engine(library).function("tested", lambda: function).program(rows)
    assert program
    return program


def compiled(function, *rows, library=None, seed=0):
    return program_of(function, *rows, library=library)(rows, seed)


def assert_native_is_eager(function, *rows, in_torch=(), library=None, rtol=1e-12, atol=1e-13):
    """`function` returns a list. It is traced for the first row alone, and must serve the others."""
    program = program_of(function, *rows, library=library)
    assert set(program.in_torch) == set(in_torch)
    expected = [
        torch.cat(column)
        for column in zip(*[function(*[x[i : i + 1] for x in rows]) for i in range(len(rows[0]))])
    ]
    for i, pair in enumerate(zip(program(rows, 0), expected, strict=True)):
        torch.testing.assert_close(
            *pair, rtol=rtol, atol=atol, equal_nan=True, msg=lambda text, i=i: f"{i}: {text}"
        )


@functools.cache
def library_with(width):
    """For narrower vectors than this processor's. None if it has no such instructions."""
    compiler = next(compilers())
    if width == "own":
        return Library(compiler)
    if not compiler.defines("__AVX2__"):
        return None
    # Zig keeps an instruction set that is switched off, if another needs it.
    flags = (
        {4: "-march=x86_64_v3", 2: "-march=x86_64_v2"}
        if compiler.is_zig
        else {4: "-mno-avx512f", 2: "-mno-avx"}
    )
    narrower = compiler_of(compiler.command, [[flags[width]]])
    assert not narrower.defines({4: "__AVX512F__", 2: "__AVX2__"}[width])
    return Library(narrower)


@pytest.fixture(params=["own", 4, 2])
def library(request):
    return library_with(request.param) or pytest.skip("this processor has vectors of one width")
