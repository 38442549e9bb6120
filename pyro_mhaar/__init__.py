"""Exact MCMC for Pyro models, by Metropolis-Hastings with averaged acceptance ratios."""

from . import _renamed
from ._batched import BatchedMCMC, CheckpointError
from ._errors import MixingWarning, ModelError, ModelWarning, SlowPathWarning
from ._jump import Jump, split_by_index
from ._kernels import MHAARKernel, MHAARRBKernel, MHAARSKernel, ReversibleJumpKernel
from ._model.sites.unnormalized import Unnormalized
from ._results import to_arviz

_renamed.keep_former_names()

__version__ = "0.2.0"
__all__ = [
    "BatchedMCMC",
    "CheckpointError",
    "Jump",
    "MHAARKernel",
    "MHAARRBKernel",
    "MHAARSKernel",
    "MixingWarning",
    "ModelError",
    "ModelWarning",
    "ReversibleJumpKernel",
    "SlowPathWarning",
    "Unnormalized",
    "split_by_index",
    "to_arviz",
]
