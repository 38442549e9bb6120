"""Post-processing of a finished run: export to ArviZ, with pointwise or marginal log-likelihoods."""

from .arviz import to_arviz

__all__ = ["to_arviz"]
