"""The marginal log-likelihood of each independent unit, given the parameters alone.

Each unit's latents are summed or integrated out by variable elimination on adaptive quadrature grids.
`log_likelihoods` is the entry point.

`links` finds which coordinates each term of the density depends on. From that, `choice` picks the latents to
integrate out, and `units` assigns the data to units. `categories` sums over units that have only categorical
latents. For any other, `integrand` evaluates the density on a grid of the latents' values, `grid_sums` sums
over it, and `grids` and `refinement` move and refine the grid until the error estimates are small enough.
`cases` searches the density under each categorical value, and each component found by `mixtures`, for `peaks`
that the grid has missed, and `foci` adds nodes there.
"""

from .log_likelihoods import marginals

__all__ = ["marginals"]
