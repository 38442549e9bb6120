"""Averaged exchange: Algorithm 1 with simulated data sets as the auxiliary draws.

The simulator is the user's Python, so this is the one move that reads the host and takes its chains in turn.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .common import Info, LogDensity, Proposal, choose, decide, uniform
from .mhaar import average

#: `(state, given data sets, count)` to `count` new data sets, and the log g of the given and then the new.
Simulator = Callable[[Tensor, dict, int], tuple[dict, Tensor]]


def _log_ratios(simulator: Simulator, current: Tensor, proposed: Tensor, count: int, first: bool) -> Tensor:
    """c=1: log g_a(u)/g_b(u) for N draws at b. c=2: log g_b(u)/g_a(u) for one draw at b and N-1 at a."""
    forward = count if first else 1
    from_b, at_b = simulator(proposed, {}, forward)
    from_a, at_a = simulator(current, from_b, count - forward)
    if from_a:
        at_b = torch.cat([at_b, simulator(proposed, from_a, 0)[1]])
    return at_a - at_b if first else at_b - at_a


def exchange(
    state: Tensor, proposal: Proposal, log_density: LogDensity, simulator: Simulator, count: int
) -> tuple[Tensor, Info]:
    densities = log_density(torch.stack([state, proposal.state], 1))
    known = densities[:, 1] - densities[:, 0] + proposal.log_ratio
    first = uniform(state, len(state)) < 0.5
    ratios = [
        _log_ratios(simulator, current, proposed, count, mechanism) if possible else state.new_zeros(count)
        for current, proposed, mechanism, possible in zip(
            state, proposal.state, first.tolist(), known.isfinite().tolist()
        )
    ]
    info = decide(known + average(torch.stack(ratios), first)[0])
    return choose(info.accepted, proposal.state, state), info
