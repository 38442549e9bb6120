"""Lets native code run an operation in torch."""

import ctypes
import math
import threading

import numpy as np
import torch
from torch import Tensor

from .blocks import Form, InTorch
from .graph import fill_words
from .rules.lowering import as_array

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
_thread = threading.local()


def take_failure() -> BaseException:
    """What a callback of this thread has raised. An exception cannot pass through C."""
    return vars(_thread).pop("failure")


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
        .to(form.dtype)
        .view(form.shape)
    )


class Callback:
    def __init__(self, operation: InTorch) -> None:
        function, inputs, outputs = operation.function, operation.inputs, operation.outputs

        def run(addresses: list[int]) -> int:
            try:
                result = function(*[_tensor(addresses[i], form) for i, form in enumerate(inputs)])
                for i, (each, form) in enumerate(
                    zip([result] if isinstance(result, Tensor) else result, outputs)
                ):
                    assert each.shape == form.shape, "an operation's result has changed its shape"
                    fill_words(_words(addresses[len(inputs) + i], form), as_array(each))
            except BaseException as error:
                _thread.failure = error
                return 1
            return 0

        self._function = _SIGNATURE(run)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value
