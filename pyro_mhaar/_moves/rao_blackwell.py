"""MHAAR-RB, Algorithms 3 and 5: the ratio averaged over every path through the candidates."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates, Source
from .common import Info, Proposal, choose, decide, row, uniform, uniform_like
from .lattice import Lattice, build_lattice, follow

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents

CURRENT, PROPOSED, MIDPOINT = range(3)


def bridged(state: Tensor, proposal: Proposal, midpoint: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Picks the mechanism. Returns where c=1, the states to weigh at, and which of them is the bridge ζ."""
    first = uniform(state, len(state)) < 0.5
    if midpoint:
        points = torch.stack([state, proposal.state, (state + proposal.state) / 2], 1)
        return first, points, torch.full_like(first, MIDPOINT, dtype=torch.long)
    return first, torch.stack([state, proposal.state], 1), (~first).long()


def veto(log_ratio: Tensor, candidates: Candidates) -> Tensor:
    """No move could lead back to a value that cannot be a candidate."""
    if candidates.stuck is None:
        return log_ratio
    return log_ratio.masked_fill(candidates.stuck.any(-1), -torch.inf)


def _moved(latents: "Latents", points: Tensor, candidates: Candidates, point: Tensor, path: Tensor) -> Tensor:
    chosen = follow(row(candidates.values, point), path).squeeze(1)
    return latents.write(row(points, point), candidates.as_coordinates(chosen))


def rao_blackwell(
    state: Tensor, proposal: Proposal, latents: "Latents", source: Source, midpoint: bool, refresh: bool
) -> tuple[Tensor, Info]:
    first, points, bridge = bridged(state, proposal, midpoint)
    candidates = source(points, row(points, bridge))
    lattice = build_lattice(latents, points, candidates)
    if midpoint:
        info, path, refreshed = _through_midpoint(lattice, candidates, proposal, first)
    else:
        # With the bridge at a for c=1, and so at b for c=2, both have the ratio A Z_b / Z_a. Both draw the
        # path at b on acceptance, and refresh at a on rejection.
        totals = lattice.log_total
        info = decide(veto(proposal.log_ratio + totals[:, PROPOSED] - totals[:, CURRENT], candidates))
        path, refreshed = lattice.draw(info.accepted.long()), totals[:, CURRENT].isfinite()
    moved = _moved(latents, points, candidates, info.accepted.long(), path)
    return choose(info.accepted | refreshed if refresh else info.accepted, moved, state), info


def _through_midpoint(
    lattice: Lattice, candidates: Candidates, proposal: Proposal, first: Tensor
) -> tuple[Info, Tensor, Tensor]:
    assert candidates.current is None
    chosen = lattice.draw(torch.where(first, PROPOSED, MIDPOINT))
    spare = lattice.draw(torch.full_like(first, CURRENT, dtype=torch.long))
    at_a, at_b, at_bridge = lattice.log_weights(
        torch.cat([torch.zeros_like(spare), chosen, spare], 1)
    ).unbind(1)
    total_a, total_b, total_bridge = lattice.log_total.unbind(1)
    log_q = veto(proposal.log_ratio, candidates)
    # The c=1 ratio as seen from the current path, and from the one that a refresh would take.
    forward = (at_bridge - at_a)[:, ::2] + (log_q + total_b - total_bridge).unsqueeze(1)
    forward = forward.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    backward = log_q + (at_b - at_bridge)[:, 1] + total_bridge - total_a
    info = decide(torch.where(first, forward[:, 0], backward))
    here, there = (-forward.clamp(max=0).expm1()).unbind(1)
    refreshed = (~first | (uniform_like(here) * here < there)) & total_a.isfinite()
    return info, choose(info.accepted, chosen, spare), refreshed


def refresh_only(
    state: Tensor, latents: "Latents", source: Source, soft: bool = False
) -> tuple[Tensor, Info]:
    """Redraw the latents and leave the parameters: a conditional importance sampling or SMC step."""
    points = state.unsqueeze(1)
    candidates = source(points, state)
    lattice = build_lattice(latents, points, candidates, soft)
    point, usable = torch.zeros_like(state[:, 0], dtype=torch.long), lattice.log_total[:, 0].isfinite()
    moved = _moved(latents, points, candidates, point, lattice.draw(point))
    return choose(usable, moved, state), Info(usable, torch.zeros_like(state[:, 0]))
