"""Warns once when a long run stays in eager torch because of `jit_compile=False`.

That value is NUTS's default, so many scripts pass it by habit.
"""

import math
import warnings

from pyro_mhaar._errors import SlowPathWarning

from .native.toolchain import compilers

# Estimated microseconds of eager work before the warning. By then compiling would have paid several times.
_LONG_RUN = 5e6
# The work so far, over all chains, groups and models of the latest kernel. Minus infinity after the warning.
_worked = 0.0


def count_anew() -> None:
    global _worked
    _worked = 0.0


def count(microseconds: float) -> None:
    """Add eager work that would have been compiled by default, and warn when the total gets large."""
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
