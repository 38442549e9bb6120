"""Warns once when a long run stays in eager torch, and the user could make it several times as fast.

The cause is `jit_compile=False`, which many scripts pass by habit as it is NUTS's default. Or it is a GPU
whose tensors are small.
"""

import math
import warnings

from pyro_mhaar._errors import SlowPathWarning

from .native.toolchain import compilers
from .native.work import Work, in_eager_torch

# Estimated microseconds of eager work before the warning. By then compiling would have paid several times.
_LONG_RUN = 5e6
# A GPU is idle if eager torch would be this many times as fast on the CPU.
_IDLE_GPU = 2.0
# The work so far, over all chains, groups and models of the latest kernel. Minus infinity after the warning.
_worked = 0.0


def count_anew() -> None:
    global _worked
    _worked = 0.0


def cpu_would_win(work: Work, rows: int) -> bool:
    """Whether a batch is so small that a GPU spends its time on launching the operations."""
    return in_eager_torch(work, rows, on_gpu=True) > _IDLE_GPU * in_eager_torch(work, rows, on_gpu=False)


def count(microseconds: float, declined: bool, idle_gpu: bool) -> None:
    """Add eager work, and warn when the total gets large. `declined` work would by default be compiled."""
    global _worked
    _worked += microseconds
    if _worked < _LONG_RUN:
        return
    _worked = -math.inf
    advice = []
    if declined and next(compilers(), None):
        advice.append(
            "With `jit_compile=False` this long run stays in eager torch, where a draw often takes ten times "
            "as long as in native code, or more. Leave the option out: unlike NUTS's, our compiling needs no "
            "change to the model, and is checked against torch."
        )
    if idle_gpu:
        advice.append(
            "In eager torch this run would be several times faster on the CPU, since its tensors are too "
            "small to keep a GPU busy. Pass the data with `.cpu()`."
        )
    if advice:
        warnings.warn(" ".join(advice), SlowPathWarning, stacklevel=1)
