"""Random-walk and preconditioned Crank-Nicolson (pCN) proposals for the parameters.

Both work in coordinates that are whitened by a Gaussian fit to the posterior. The pCN proposal (Cotter,
Roberts, Stuart and White, 2013) is adapted to a Student-t reference distribution.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .acceptance import Proposal
from .variates import normal, uniform


class Gaussian(NamedTuple):
    """A Gaussian fit to the coordinates `index` of the state.

    `scale_tril` is the Cholesky factor of the covariance, or a vector of standard deviations if that is
    diagonal. `inverse` is its inverse.
    """

    index: Tensor  # type: ignore[assignment]
    centre: Tensor
    scale_tril: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, index: Tensor, centre: Tensor, scale_tril: Tensor) -> "Gaussian":
        if scale_tril.dim() == 1:
            return cls(index, centre, scale_tril, 1 / scale_tril)
        scale_tril = torch.linalg.qr(scale_tril.mT, mode="r").R.mT
        scale_tril = scale_tril * scale_tril.diagonal().sign()
        identity = torch.eye(len(scale_tril), dtype=scale_tril.dtype, device=scale_tril.device)
        return cls(
            index, centre, scale_tril, torch.linalg.solve_triangular(scale_tril, identity, upper=False)
        )

    @property
    def scale(self) -> Tensor:
        """Each coordinate's standard deviation."""
        return self.scale_tril.norm(dim=1) if self.scale_tril.dim() == 2 else self.scale_tril

    def read(self, state: Tensor) -> Tensor:
        return state.gather(-1, self.index.expand(*state.shape[:-1], -1))

    def write(self, state: Tensor, theta: Tensor) -> Tensor:
        return state.expand(*theta.shape[:-1], -1).scatter(-1, self.index.expand(theta.shape), theta)

    def whiten(self, theta: Tensor, block: slice = slice(None)) -> Tensor:
        """The `block` of L⁻¹ (θ - centre), where L is `scale_tril`."""
        offset = theta - self.centre
        return (
            offset[..., block] * self.inverse[block]
            if self.scale_tril.dim() == 1
            else offset @ self.inverse[block].mT
        )

    def colour(self, white: Tensor, block: slice = slice(None)) -> Tensor:
        """The change in θ for a change `white` in that `block` of the whitened coordinates."""
        if self.scale_tril.dim() == 2:
            return white @ self.scale_tril[:, block].mT
        start, end, _ = block.indices(len(self.scale_tril))
        return torch.constant_pad_nd(white * self.scale_tril[block], (start, len(self.scale_tril) - end))


class Steps(NamedTuple):
    """The step sizes of the random walk and of pCN (at most 1), and the probability of proposing by pCN."""

    random_walk_step: Tensor
    pcn_step: Tensor
    pcn_share: Tensor


def propose(state: Tensor, fit: Gaussian, block: slice, steps: Steps) -> tuple[Proposal, Tensor, Tensor]:
    """A proposal for one `block`, which chains used pCN, and each chain's jump in whitened coordinates.

    pCN is reversible for a Student-t distribution around the fit, and at step size 1 is an independent draw
    from it. The random walk keeps the chain moving where the fit is poor.
    """
    theta = fit.read(state)
    white = fit.whiten(theta, block)
    chains, size = white.shape
    # Heavy tails, or a chain that reaches a tail beyond the fit stays there for long and seldom returns.
    # Over many coordinates they would spread the radius too widely, so the degrees of freedom grow.
    freedom = max(3, 2 * size - 1)
    noise = normal(state, chains, 2 * size + freedom)
    used_pcn = uniform(state, chains, 1) < steps.pcn_share
    before = white.square().sum(-1, keepdim=True) + freedom
    spread = (before / noise[:, size:].square().sum(-1, keepdim=True)).sqrt()
    noise = noise[:, :size]
    pcn_proposal = (1 - steps.pcn_step.square()).sqrt() * white + steps.pcn_step * spread * noise
    after = pcn_proposal.square().sum(-1, keepdim=True) + freedom
    log_ratio = torch.where(used_pcn, (after / before).log() * ((freedom + size) / 2), 0.0)
    jump = torch.where(used_pcn, pcn_proposal - white, steps.random_walk_step * noise)
    proposal = Proposal(fit.write(state, theta + fit.colour(jump, block)), log_ratio.squeeze(-1))
    return proposal, used_pcn.squeeze(-1), jump
