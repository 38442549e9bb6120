"""AIS MCMC: the latents pass through bridges from a to b, and one importance weight is the acceptance ratio.

There is one mechanism, so the way back must meet the same bridges in reverse order.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .common import Info, LogDensity, Proposal, choose, decide
from .conditional_smc import ConditionalSMC
from .gibbs import Walk, redraw

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def schedule(bridges: int) -> list[float]:
    """How far each bridge is along the way. The list is symmetric about one half."""
    return [step / (bridges + 1) for step in range(1, bridges + 1)]


def along_a_line(
    state: Tensor, proposal: Proposal, log_density: LogDensity, source: ConditionalSMC, bridges: int
) -> tuple[Tensor, Info]:
    """The bridges are the model at parameters between a and b. The latents are redrawn at each."""
    latents, here, log_ratio = source.latents, state, proposal.log_ratio
    for step, share in enumerate([*schedule(bridges), 1.0]):
        if step:
            here = redraw(here, source)[0]
        there = latents.write(state.lerp(proposal.state, share), latents.read(here))
        densities = log_density(torch.stack([here, there], 1))
        here, log_ratio = there, log_ratio + densities[:, 1] - densities[:, 0]
    info = decide(log_ratio)
    return choose(info.accepted, here, state), info


def geometrically(
    state: Tensor, proposal: Proposal, latents: "Latents", scale: float, bridges: int
) -> tuple[Tensor, Info]:
    """The bridges are γ_a^(1-β) γ_b^β. The latents take one step of a random walk at each."""
    points = torch.stack([state, proposal.state], 1)
    walk, shares = Walk(latents, points, scale), [0.0, *schedule(bridges), 1.0]
    totals = latents.carried().rest(points)
    for share, following in zip(shares, shares[1:]):
        if share:
            walk.step(1 - share, share)
        totals = totals + (following - share) * walk.weights.sum(-1)
    info = decide(proposal.log_ratio + totals[:, 1] - totals[:, 0])
    return choose(info.accepted, latents.write(proposal.state, walk.values), state), info
