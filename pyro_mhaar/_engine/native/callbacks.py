"""Callbacks from native code into Python, which run in torch the operations that have no rule."""

import ctypes
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .blocks import Form, InTorch
from .graph import fill_words
from .rules.lowering import as_array


def _words(address: int, form: Form) -> np.ndarray:
    real = form.dtype.is_floating_point or form.dtype.is_complex
    size = math.prod(form.shape) * (1 + form.dtype.is_complex)
    return np.frombuffer(
        memoryview((ctypes.c_int64 * size).from_address(address)), np.float64 if real else np.int64
    )


def _tensor(address: int, form: Form) -> Tensor:
    words = _words(address, form).copy()
    return (
        torch.from_numpy(words.view(np.complex128) if form.dtype.is_complex else words)
        .to(form.device, form.dtype)
        .view(form.shape)
    )


def callback(operation: InTorch) -> Callable[[int], None]:
    """The function that `in_python` in `c/python.c` calls to run `operation`.

    Its argument points to a list of addresses: those of the inputs, and then of the outputs.
    """
    function, inputs, outputs = operation.function, operation.inputs, operation.outputs
    listing = ctypes.c_int64 * (len(inputs) + len(outputs))

    def run(place: int) -> None:
        addresses = listing.from_address(place)
        result = function(*[_tensor(addresses[i], form) for i, form in enumerate(inputs)])
        for i, (each, form) in enumerate(zip([result] if isinstance(result, Tensor) else result, outputs)):
            assert each.shape == form.shape, "an operation's result has changed its shape"
            fill_words(_words(addresses[len(inputs) + i], form), as_array(each))

    return run
