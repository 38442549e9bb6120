"""Reversible multiple jump, for models whose size is set by an integer site."""

from .custom import Jump
from .kernel import ReversibleJumpKernel
from .padding import split_by_index

__all__ = ["Jump", "ReversibleJumpKernel", "split_by_index"]
