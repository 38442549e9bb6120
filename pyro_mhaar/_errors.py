"""The errors and warnings that users see."""

import os
import sys
import warnings
from collections.abc import Sequence
from types import CodeType, FrameType

import numpy
import pyro
import torch

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (numpy.__file__, pyro.__file__, torch.__file__, __file__)
)
# Pyro's own models, such as its Gaussian processes and its forecasting and compartment models.
_PYROS_MODELS = os.path.join(os.path.dirname(pyro.__file__), "contrib", "")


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


def is_library_model(code: CodeType) -> bool:
    return code.co_filename.startswith(_PYROS_MODELS)


def _calls_the_model(code: CodeType) -> bool:
    return code.co_qualname == "Program.run" and not is_users(code)


def user_frames() -> list[FrameType]:
    """The calls within the running model that belong to no library, innermost first.

    If the whole model is one of Pyro's, they are the calls in that.
    """
    users, pyros = [], []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and not _calls_the_model(frame.f_code):
        if is_users(frame.f_code):
            users.append(frame)
        elif is_library_model(frame.f_code):
            pyros.append(frame)
        frame = frame.f_back
    return users or pyros


def warn_at_users_line(message: str, category: type[Warning]) -> None:
    """Python shows a warning once for each line, so it must name the caller's and not ours."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and not is_users(frame.f_code):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def name_some(names: Sequence[str]) -> str:
    """A list of site names that is short enough for a message."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted) if len(names) <= 4 else f"{quoted[0]}, {quoted[1]}, ... {quoted[-1]}"
