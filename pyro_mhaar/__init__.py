"""Exact MCMC for Pyro models, by Metropolis-Hastings with averaged acceptance ratios."""

from . import _pickling
from ._batched import BatchedMCMC, CheckpointError
from ._errors import MixingWarning, ModelError, ModelWarning, SlowPathWarning
from ._jump import Jump, split_by_index
from ._kernels import MHAARKernel, MHAARRBKernel, MHAARSKernel, ReversibleJumpKernel
from ._model.sites.unnormalized import Unnormalized
from ._results import summary, to_arviz

__version__ = "0.3.0"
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
    "summary",
    "to_arviz",
]

_pickling.install(__name__)
