"""The errors and warnings that users see."""

import os
import sys
from collections.abc import Sequence
from types import CodeType, FrameType

import numpy
import pyro
import torch

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (numpy.__file__, pyro.__file__, torch.__file__, __file__)
)


class ModelError(ValueError):
    """The model cannot be sampled exactly. The message names the site, the cause and the way out."""


class SlowPathWarning(UserWarning):
    """The model could not be recorded, so its Python code runs once for every density."""


class ModelWarning(UserWarning):
    """The model runs, but probably does not say what was meant. The message names the site."""


class MixingWarning(UserWarning):
    """A run ended with signs that its draws do not cover the posterior."""


def is_users(code: CodeType) -> bool:
    return not code.co_filename.startswith(_LIBRARIES) and not code.co_filename.endswith("contextlib.py")


def user_frames() -> list[FrameType]:
    """The calls on the stack that belong to no library, innermost first."""
    frames = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if is_users(frame.f_code):
            frames.append(frame)
        frame = frame.f_back
    return frames


def name_some(names: Sequence[str]) -> str:
    """A list of site names that is short enough for a message."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted) if len(names) <= 4 else f"{quoted[0]}, {quoted[1]}, ... {quoted[-1]}"
