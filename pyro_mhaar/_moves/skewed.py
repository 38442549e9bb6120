"""Proposals for parameters that may be skewed, as the logarithm of a scale is if the scale could be zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from .common import Proposal
from .proposals import Gaussian, Steps, propose


class Skew(NamedTuple):
    """Yeo and Johnson's map of standard units. Its powers are 1 ± `lean`, above and below the centre."""

    centre: Tensor
    scale: Tensor
    lean: Tensor

    def straightened(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """With the logarithm of each slope, up to a constant."""
        standard = (theta - self.centre) / self.scale
        power, distance = 1 + self.lean * standard.sign(), standard.abs().log1p()
        return standard.sign() * (power * distance).expm1() / power, (power - 1) * distance

    def bent(self, straight: Tensor) -> Tensor:
        power = 1 + self.lean * straight.sign()
        return self.centre + self.scale * straight.sign() * ((power * straight.abs()).log1p() / power).expm1()


def propose_skewed(state: Tensor, index: Tensor, skew: Skew, fit: Gaussian, steps: Steps) -> Proposal:
    """For the coordinates `index`. `fit` is to their straightened values alone."""
    straight, log_slope = skew.straightened(state.index_select(1, index))
    proposal = propose(straight, fit, slice(0, len(index)), steps)[0]
    theta = skew.bent(proposal.state)
    log_jacobian = (log_slope - skew.straightened(theta)[1]).sum(-1)
    return Proposal(
        torch.scatter(state, 1, index.expand(theta.shape), theta), proposal.log_ratio + log_jacobian
    )
