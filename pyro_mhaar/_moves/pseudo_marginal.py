"""Pseudo-marginal Metropolis-Hastings: an unbiased estimate of the likelihood stands in for it.

The estimate comes from a bootstrap filter, which for independent latents is importance sampling from the
prior. It belongs to the chain's state: a new one at a, each step, would give the wrong posterior.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .common import Info, Proposal, choose, decide
from .filtering import Filter

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def first_estimate(state: Tensor, latents: "Latents", count: int) -> Tensor:
    """The filter keeps the current latents, so a state in equilibrium gets an estimate in equilibrium."""
    return Filter(latents, latents.carried(), state[:, None], count, conditional=True).log_total[:, 0]


def pseudo_marginal(
    state: Tensor, estimate: Tensor, proposal: Proposal, latents: "Latents", count: int
) -> tuple[Tensor, Tensor, Info]:
    """`estimate` `[chain]` is the log of prior times estimated likelihood. The next one is returned too."""
    run = Filter(latents, latents.carried(), proposal.state[:, None], count, conditional=False)
    proposed = run.log_total[:, 0]
    info = decide(proposal.log_ratio + proposed - estimate)
    moved = latents.write(proposal.state, run.draw(torch.zeros_like(estimate, dtype=torch.long)))
    return choose(info.accepted, moved, state), torch.where(info.accepted, proposed, estimate), info
