"""The log-likelihood of each independent unit, given the parameters alone.

`choice` says which sites are the units' latents, and `units` which data go with each unit. `integrand` weighs
a grid of the latents' values, `elimination` sums over it, and `grids` and `refinement` move and refine it
until the sums can be trusted. `cases` looks under each label and each component of the `mixtures` for `peaks`
that the grid has missed, and `foci` adds nodes there. `links` tells all of them
what the terms of the density read.
"""

from .figures import marginals

__all__ = ["marginals"]
