"""Exact MCMC for Pyro models, by Metropolis-Hastings with averaged acceptance ratios."""

from ._arviz import to_arviz
from ._batched import BatchedMCMC, CheckpointError
from ._errors import MixingWarning, ModelError, SlowPathWarning
from ._jump import Jump, ReversibleJumpKernel, split_by_index
from ._kernels import MHAARKernel, MHAARRBKernel, MHAARSKernel
from ._model.unnormalized import Unnormalized

__version__ = "0.1.0"
__all__ = [
    "BatchedMCMC",
    "CheckpointError",
    "Jump",
    "MHAARKernel",
    "MHAARRBKernel",
    "MHAARSKernel",
    "MixingWarning",
    "ModelError",
    "ReversibleJumpKernel",
    "SlowPathWarning",
    "Unnormalized",
    "split_by_index",
    "to_arviz",
]
