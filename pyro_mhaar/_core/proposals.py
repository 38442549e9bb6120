"""Proposals for the parameters, in coordinates where the posterior is roughly a standard normal."""

from typing import NamedTuple

import torch
from torch import Tensor

from .acceptance import Proposal
from .variates import normal, uniform


class Gaussian(NamedTuple):
    """A fit to the coordinates `index` of the state. `root` is triangular, or just a diagonal."""

    index: Tensor  # type: ignore[assignment]
    centre: Tensor
    root: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, index: Tensor, centre: Tensor, root: Tensor) -> "Gaussian":
        if root.dim() == 1:
            return cls(index, centre, root, 1 / root)
        root = torch.linalg.qr(root.mT, mode="r").R.mT
        root = root * root.diagonal().sign()
        identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
        return cls(index, centre, root, torch.linalg.solve_triangular(root, identity, upper=False))

    @property
    def scale(self) -> Tensor:
        """Each coordinate's standard deviation."""
        return self.root.norm(dim=1) if self.root.dim() == 2 else self.root

    def read(self, state: Tensor) -> Tensor:
        return state.gather(-1, self.index.expand(*state.shape[:-1], -1))

    def write(self, state: Tensor, theta: Tensor) -> Tensor:
        return state.expand(*theta.shape[:-1], -1).scatter(-1, self.index.expand(theta.shape), theta)

    def whiten(self, theta: Tensor, block: slice = slice(None)) -> Tensor:
        offset = theta - self.centre
        return (
            offset[..., block] * self.inverse[block]
            if self.root.dim() == 1
            else offset @ self.inverse[block].mT
        )

    def colour(self, white: Tensor, block: slice = slice(None)) -> Tensor:
        if self.root.dim() == 2:
            return white @ self.root[:, block].mT
        start, end, _ = block.indices(len(self.root))
        return torch.constant_pad_nd(white * self.root[block], (start, len(self.root) - end))


class Steps(NamedTuple):
    """The random walk's step; the autoregression's, at most 1; and the chance of the autoregression."""

    walk: Tensor
    pull: Tensor
    share: Tensor


def propose(state: Tensor, fit: Gaussian, block: slice, steps: Steps) -> tuple[Proposal, Tensor, Tensor]:
    """Also returns which chains took the autoregression, and each jump in whitened coordinates.

    The autoregression is reversible for a Student-t law around the fit, and at step 1 draws from it afresh.
    The random walk keeps the chain moving where the fit is poor.
    """
    theta = fit.read(state)
    white = fit.whiten(theta, block)
    chains, size = white.shape
    freedom = 6 + 2 * size
    noise = normal(state, chains, 2 * size + freedom)
    pulled = uniform(state, chains, 1) < steps.share
    before = white.square().sum(-1, keepdim=True) + freedom
    spread = (before / noise[:, size:].square().sum(-1, keepdim=True)).sqrt()
    noise = noise[:, :size]
    pulled_to = (1 - steps.pull.square()).sqrt() * white + steps.pull * spread * noise
    after = pulled_to.square().sum(-1, keepdim=True) + freedom
    log_ratio = torch.where(pulled, (after / before).log() * ((freedom + size) / 2), 0.0)
    jump = torch.where(pulled, pulled_to - white, steps.walk * noise)
    proposal = Proposal(fit.write(state, theta + fit.colour(jump, block)), log_ratio.squeeze(-1))
    return proposal, pulled.squeeze(-1), jump
