"""Says once what `jit_compile=False` costs. It is NUTS's default, so many scripts pass it by habit."""

import math
import warnings

from pyro_mhaar._errors import SlowPathWarning

from .native.toolchain import compilers

# Counted microseconds of eager work. By then compiling would have been repaid several times.
_LONG_RUN = 5e6
# Over all chains, groups and models of the latest kernel. Minus infinity once the user has been told.
_worked = 0.0


def count_anew() -> None:
    global _worked
    _worked = 0.0


def count(microseconds: float) -> None:
    """Of eager work that would have been compiled by default."""
    global _worked
    _worked += microseconds
    if _worked < _LONG_RUN:
        return
    _worked = -math.inf
    if next(compilers(), None):
        warnings.warn(
            "With `jit_compile=False` this long run stays in eager torch, where a draw often takes ten times "
            "as long as in native code, or more. Leave the option out: unlike NUTS's, our compiling needs no "
            "change to the model, and is checked against torch.",
            SlowPathWarning,
            stacklevel=1,
        )
