"""A proposal that takes the parameters from one mode to the like place in another."""

from typing import NamedTuple

import torch
from torch import Tensor

from .common import Proposal, categorical, row

# The tails of each mode's share of the space are those of Student's t, so that no point is left to none.
_FREEDOM = 8.0


class Modes(NamedTuple):
    """A Gaussian fit to the coordinates `index` at each mode, and the logarithm of its share of the mass."""

    index: Tensor  # type: ignore[assignment]
    centres: Tensor
    roots: Tensor
    inverses: Tensor
    log_volumes: Tensor
    log_shares: Tensor

    @classmethod
    def of(cls, index: Tensor, centres: Tensor, roots: Tensor, log_masses: Tensor) -> "Modes":
        # Symmetric roots map one mode onto another with the least turning.
        values, vectors = torch.linalg.eigh(roots @ roots.mT)
        widths = values.clamp(min=1e-300).sqrt()[:, None]
        roots, inverses = (vectors * widths) @ vectors.mT, (vectors / widths) @ vectors.mT
        return cls(index, centres, roots, inverses, widths.log().sum((1, 2)), log_masses.log_softmax(0))

    def place(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened parameters `[chain, mode, :]`, and each mode's log chance of being theirs."""
        offsets = state.gather(1, self.index.expand(len(state), -1))[:, None] - self.centres
        white = (self.inverses * offsets.unsqueeze(2)).sum(-1)
        fits = -(_FREEDOM + len(self.index)) / 2 * (white.square().sum(-1) / _FREEDOM).log1p()
        return white, (fits - self.log_volumes + self.log_shares).log_softmax(1)


def hop(state: Tensor, modes: Modes) -> Proposal:
    """The target is any other mode with equal chance, which cancels in the ratio."""
    white, owners = modes.place(state)
    source, count = categorical(owners, 1)[:, 0], len(modes.centres)
    target = (source + 1 + categorical(torch.zeros_like(owners[:, 1:]), 1)[:, 0]) % count
    theta = modes.centres[target] + (modes.roots[target] * row(white, source).unsqueeze(1)).sum(-1)
    proposed = state.scatter(1, modes.index.expand(len(state), -1), theta)
    stretch = torch.take(modes.log_volumes, target) - torch.take(modes.log_volumes, source)
    return Proposal(proposed, row(modes.place(proposed)[1], target) - row(owners, source) + stretch)
