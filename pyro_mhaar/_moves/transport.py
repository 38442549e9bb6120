"""Carries latents along with the parameters, keeping their standardised innovations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .common import Info, LogDensity, Proposal, normal
from .frames import Frame, total
from .mhaar import metropolis

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def _delayed(values: Tensor, places: int) -> Tensor:
    return torch.constant_pad_nd(values, (places, -places))


def _accumulate(memory: Tensor, inputs: Tensor, series: int) -> Tensor:
    """Solve r_t = memory_t r_{t-1} + inputs_t in log T passes."""
    places = series
    while places < inputs.shape[-1]:
        inputs = torch.addcmul(inputs, memory, _delayed(inputs, places))
        memory = memory * _delayed(memory, places)
        places *= 2
    return inputs


@dataclass(frozen=True)
class Carry:
    """An auxiliary draw for Algorithm 1: the innovations take a random step of size `spread`, if any."""

    groups: Sequence[tuple["Latents", Frame]]
    spread: float = 0.0

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        points = torch.stack([start, target])[:, :, None]
        ends = target[:, None].expand(-1, count, -1)
        log_jacobian = torch.zeros_like(ends[..., 0])
        for latents, frame in self.groups:
            if latents.steps > 1:
                location, memory, log_scale = frame.gauss_markov(points)
            else:
                location, log_scale = frame.place(points)
            values = latents.read(points[0]) - location[0]
            if latents.steps > 1:
                values = values - memory[0] * _delayed(values, latents.series)
            stretch = log_scale[1] - log_scale[0]
            values = values * stretch.exp()
            if self.spread:
                values = values + self.spread * log_scale[1].exp() * normal(
                    start, len(start), count, *values.shape[2:]
                )
            if latents.steps > 1:
                values = _accumulate(memory[1], values, latents.series)
            ends = latents.write(ends, location[1] + values)
            log_jacobian = log_jacobian + total(latents, stretch)
        return ends, log_jacobian

    def along(self, state: Tensor, proposal: Proposal) -> Proposal:
        """The proposal with the latents carried."""
        ends, log_jacobian = self(state, proposal.state, 1)
        return Proposal(ends[:, 0], proposal.log_ratio + log_jacobian[:, 0])


def transport(
    state: Tensor, proposal: Proposal, log_density: LogDensity, carry: Carry
) -> tuple[Tensor, Info]:
    return metropolis(state, carry.along(state, proposal), log_density)
