"""Exact MCMC for Pyro models, by Metropolis-Hastings with averaged acceptance ratios."""

from ._errors import MixingWarning, ModelError, SlowPathWarning
from ._kernels import MHAARKernel, MHAARRBKernel, MHAARSKernel

__version__ = "0.1.0"
__all__ = [
    "MHAARKernel",
    "MHAARRBKernel",
    "MHAARSKernel",
    "MixingWarning",
    "ModelError",
    "SlowPathWarning",
]
