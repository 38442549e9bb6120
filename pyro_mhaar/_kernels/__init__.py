"""The public kernels, and Pyro's `MCMCKernel` contract, which they share."""

from . import forking, reloading  # noqa: F401
from .fixed_size import MHAARKernel, MHAARRBKernel, MHAARSKernel
from .reversible_jump import ReversibleJumpKernel

__all__ = ["MHAARKernel", "MHAARRBKernel", "MHAARSKernel", "ReversibleJumpKernel"]
