"""Reversible jump MCMC (Green, 1995) between the models that an integer site, the index, chooses from.

Jumps average their acceptance ratio over several proposals (MHAAR). Within each model, the chains make the
same moves as in any model of fixed size.
"""

from .custom import Jump
from .padding import split_by_index

__all__ = ["Jump", "split_by_index"]
