"""Metropolis-Hastings with an averaged acceptance ratio (MHAAR): Algorithm 1 of the paper.

Each step picks one of two mechanisms at random. With c=1 it makes N auxiliary draws, picks one in proportion
to its acceptance ratio, and accepts with the mean ratio. With c=2 it makes one draw, then N-1 draws of the
reverse move, and accepts with the reciprocal of the mean reverse ratio. Only the mixture of the two is
reversible.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide, row
from pyro_mhaar._core.transforms.base import NonCentred
from pyro_mhaar._core.variates import categorical, uniform
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Transition
from .metropolis import (
    NonCentredMove,
)

#: Maps `(start, target, count)` to `count` end states `[chain, draw, coordinate]`, with the parameters of
#: `target`, and to each one's log correction `[chain, draw]`. That is its ratio apart from the posterior
#: densities: Q(u')/Q(u) times the Jacobian.
Auxiliary = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
#: Maps `(start, target)` to ω, the probability of c=1. Of `target` it may read only the parameters.
Omega = Callable[[Tensor, Tensor], Tensor]
# Length of the random perturbation of the standardised latents. With much more, all the ratios are
# negligible.
_SPREAD = 0.5


def average(log_ratios: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log acceptance ratio from N log ratios `[chain, draw]`, and a draw picked in proportion.

    Where `first` (c=1) they are ratios of the move itself, and elsewhere (c=2) of its reverse. Ratios of zero
    count in N.
    """
    undefined = ~first & log_ratios[:, 0].isnan()  # for c=2 the first draw is the proposal itself
    log_ratios = log_ratios.nan_to_num(-torch.inf, torch.inf, -torch.inf)
    log_mean = log_ratios.logsumexp(-1) - math.log(log_ratios.shape[-1])
    reverse = (-log_mean).masked_fill(undefined, -torch.inf)
    return torch.where(first, log_mean, reverse), categorical(log_ratios, 1).squeeze(-1)


def mhaar(
    state: Tensor,
    proposal: Proposal,
    log_density: LogDensity,
    auxiliary: Auxiliary,
    count: int,
    omega: Omega | None = None,
) -> tuple[Tensor, Info]:
    """One MHAAR step that averages `count` ratios. Without `omega` the mechanisms are equally likely."""
    probability = omega(state, proposal.state) if omega else torch.full_like(proposal.log_ratio, 0.5)
    first = uniform(state, len(state)) < probability
    # Both mechanisms begin with one forward draw. c=1 adds more of them, and c=2 adds reverse draws.
    forward, correction = auxiliary(state, proposal.state, 1)
    start = choose(first, state, forward[:, 0])
    ends, corrections = choose(first, forward, state[:, None]), choose(first, correction, -correction)
    if count > 1:
        more, more_corrections = auxiliary(start, choose(first, proposal.state, state), count - 1)
        ends, corrections = torch.cat([ends, more], 1), torch.cat([corrections, more_corrections], 1)
    densities = log_density(torch.cat([start[:, None], ends], 1))
    log_ratio, picked = average(densities[:, 1:] - densities[:, :1] + corrections, first)
    log_ratio = log_ratio + proposal.log_ratio
    new = choose(first, row(ends, picked), forward[:, 0])
    if omega:
        back = omega(new, state)
        log_ratio = log_ratio + torch.where(first, (1 - back) / probability, back / (1 - probability)).log()
    info = decide(log_ratio)
    return choose(info.accepted, new, state), info


@dataclass(frozen=True, kw_only=True)
class MHAAR(NonCentredMove):
    """Algorithm 1, for `rao_blackwellize=False`. Each auxiliary draw perturbs the non-centred latents."""

    name = "MHAAR"
    noisy = True

    count: int = 8

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        size = sum(problem.groups[i].group.size for i in self.non_centred_groups)
        non_centring = NonCentred(self.non_centring(problem, tuning).transforms, _SPREAD / math.sqrt(size))
        return functools.partial(
            mhaar, log_density=problem.model.log_density, auxiliary=non_centring, count=self.count
        )

    def describe(self, problem: Problem) -> str:
        return f"MHAAR, {self.count} ratios averaged"
