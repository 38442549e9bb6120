"""Redraws latents from among candidates at fixed parameters: a conditional importance sampling step."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .acceptance import Info, choose, row
from .candidates import Candidates, Source
from .trellis import build_trellis, follow

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def with_path(
    latents: "Latents", points: Tensor, candidates: Candidates, point: Tensor, path: Tensor
) -> Tensor:
    """Each chain's state at its `point`, with the latents set to the candidates on `path`."""
    chosen = follow(row(candidates.values, point), path).squeeze(1)
    return latents.write(row(points, point), candidates.as_coordinates(chosen))


def refresh_only(
    state: Tensor, latents: "Latents", source: Source, soft: bool = False
) -> tuple[Tensor, Info]:
    """Redraws the latents and keeps the parameters: a conditional importance sampling or SMC step."""
    points = state.unsqueeze(1)
    candidates = source(points, state)
    trellis = build_trellis(latents, points, candidates, soft)
    point, usable = torch.zeros_like(state[:, 0], dtype=torch.long), trellis.log_total[:, 0].isfinite()
    moved = with_path(latents, points, candidates, point, trellis.draw(point))
    return choose(usable, moved, state), Info(usable, torch.zeros_like(state[:, 0]))
