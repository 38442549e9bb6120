"""Keeps Pyro's `MCMC` from forking when the data are on a GPU, since a forked process cannot use CUDA.

Pyro chooses how to start its processes before it sees the data, and gives a kernel no hook until they have
started. So this module patches the `run` of its parallel sampler. Other kernels are left as they are.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import torch

from pyro_mhaar._compat import MultiSampler, UnarySampler
from pyro_mhaar._errors import SlowPathWarning
from pyro_mhaar._model.sites.intake import Program

from .contract import Kernel
from .processes import shows_progress

# Pyro's own method.
_PYROS = MultiSampler.run


def _draws(sampler: MultiSampler, /, *args: Any, **kwargs: Any) -> Iterator[Any]:
    kernel = sampler.kernel
    if not isinstance(kernel, Kernel) or sampler.ctx.get_start_method() != "fork":
        return _PYROS(sampler, *args, **kwargs)
    if (Program(print, args, kwargs).data_device() or torch.get_default_device()).type != "cuda":
        return _PYROS(sampler, *args, **kwargs)
    warnings.warn(
        "The chains run in turn, since the data are on a GPU and a forked process cannot use one. "
        "`BatchedMCMC` runs them all at once.",
        SlowPathWarning,
        stacklevel=1,
    )
    quiet = not shows_progress(sampler)
    sampler.terminate()
    counts = sampler.num_samples, sampler.warmup_steps, sampler.num_chains
    return UnarySampler(kernel, *counts, quiet, sampler.initial_params, sampler.hook).run(*args, **kwargs)


MultiSampler.run = _draws  # type: ignore[method-assign,assignment]
