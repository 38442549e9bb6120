"""MHAAR-S, the subsampled form of MHAAR-RB: Algorithm 7 of the paper.

The acceptance ratio is averaged over N paths through the candidates, not over all of them. The paths are
drawn at the bridge ζ (see `mhaar_rb`).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide, row
from pyro_mhaar._core.candidates import Source
from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._core.trellis import build_trellis, follow
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem

from .mhaar import average
from .mhaar_rb import (
    CURRENT,
    MHAARRB,
    PROPOSED,
    bridged,
    veto,
)


def _draw_paths(
    latents: "Latents", source: Source, points: Tensor, bridge: Tensor, number: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw `number` paths at the bridge.

    Returns their values at each point, with the current path first; the log Jacobian `[chain, point]`; and a
    term of the log ratio `[chain]`, which is -inf where the move must be rejected and otherwise 0.
    """
    zeta, nothing = row(points, bridge), torch.zeros_like(points[..., 0])
    if isinstance(source, ConditionalSMC) and source.linear:
        paths, usable = source.paths(points[:, CURRENT], zeta, number)
        values = torch.cat([latents.read(points[:, :1]), paths], 1).unsqueeze(1)
        return values, nothing, nothing[:, 0].masked_fill(~usable, -torch.inf)
    candidates = source(points, zeta)
    assert candidates.current is None
    at_bridge = candidates._replace(values=row(candidates.values, bridge).unsqueeze(1), log_jacobian=None)
    trellis = build_trellis(latents, zeta.unsqueeze(1), at_bridge)
    index = torch.constant_pad_nd(trellis.draw(torch.zeros_like(bridge), number), (0, 0, 1, 0))
    allowed = veto(nothing[:, 0].masked_fill(~trellis.log_total[:, 0].isfinite(), -torch.inf), candidates)
    jacobian = nothing if candidates.log_jacobian is None else candidates.log_jacobian
    return follow(candidates.values, index), jacobian, allowed


def mhaar_s(
    state: Tensor,
    proposal: Proposal,
    log_density: LogDensity,
    latents: "Latents",
    source: Source,
    number: int,
    midpoint: bool,
    refresh: bool,
) -> tuple[Tensor, Info]:
    """One MHAAR-S step that averages over `number` paths. Other arguments are as in `mhaar_rb`."""
    first, points, bridge = bridged(state, proposal, midpoint)
    values, log_jacobian, allowed = _draw_paths(latents, source, points, bridge, number)
    shape = (*points.shape[:2], number + 1)
    states = latents.write(points.unsqueeze(2).expand(*shape, -1), values.expand(*shape, -1, -1))
    densities = log_density(states) + log_jacobian.unsqueeze(-1)
    excess = densities - row(densities, bridge).unsqueeze(1)
    # The drawn paths are exchangeable, so the first serves as the one picked at random: for c=2 as z', and
    # for the refresh of c=1 as the one that swaps with z. The current path takes its place in the average.
    swap = first & (allowed == 0) if refresh and not midpoint else torch.zeros_like(first)
    anchor = (swap | ~first).long()
    start, end = row(excess, (~first).long()), row(excess, first.long())
    averaged = torch.cat([row(end, 1 - anchor).unsqueeze(1), end[:, 2:]], 1)
    log_ratio, picked = average(averaged - row(start, anchor).unsqueeze(1), first)
    info = decide(log_ratio + proposal.log_ratio + allowed)
    picked = torch.where(first, torch.where(picked == 0, 1 - anchor, picked + 1), 1)
    kept = choose(swap, states[:, CURRENT, 1], state)
    return choose(info.accepted, row(states[:, PROPOSED], picked), kept), info


@dataclass(frozen=True, kw_only=True)
class MHAARS(MHAARRB):
    """MHAAR-S for one group. `mhaar_rb_or_s` substitutes it for `MHAARRB`, so it has no offers of its own."""

    name = "MHAAR-S"

    def _algorithm(self, problem: Problem) -> Callable:
        return functools.partial(mhaar_s, log_density=problem.model.log_density, number=problem.options.paths)

    def _title(self, problem: Problem) -> str:
        return f"MHAAR-S with {problem.options.paths} paths"
