"""Jumps between the models that an integer site chooses from. Within each, the common sampler moves."""

from .custom import Jump
from .padding import split_by_index

__all__ = ["Jump", "split_by_index"]
