"""Fits the cells of a group of counts to where each count lies, as the parameters vary."""

import torch
from torch import Tensor

from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._moves.cells import REACH, edges_around
from pyro_mhaar._moves.frames import LOCATION, LOG_INNOVATION, LOG_SCALE
from pyro_mhaar._sampler.tuning import Tuning

# Few enough to choose from that a refit seldom needs new code.
_COUNTS = (8, 12, 16, 24, 32, 48)
# A cell's width, in standard deviations given all else, and the share of units that the count must serve.
_WIDTH, _SERVED = 0.8, 0.75


def _spread(tuning: Tuning, group: int) -> Tensor:
    frame = tuning.frames[group]
    assert frame is not None
    variance = (2 * frame.base[LOG_SCALE]).exp()
    if len(frame.index):
        variance = variance + torch.tensordot(tuning.fit.root.mT, frame.slopes[:, LOCATION], 1).square().sum(
            0
        )
    return variance[0].sqrt()


def cell_count(latents: Latents, tuning: Tuning, group: int) -> int:
    frame = tuning.frames[group]
    assert frame is not None
    width = (_WIDTH * frame.base[LOG_INNOVATION if latents.steps > 1 else LOG_SCALE, 0].exp()).clamp(min=1)
    needed = (2 * REACH * _spread(tuning, group) / width).sort().values[int(_SERVED * latents.units)] + 1
    return next((count for count in _COUNTS if count >= needed), _COUNTS[-1])


def fit_edges(latents: Latents, tuning: Tuning, group: int, count: int) -> Tensor:
    frame = tuning.frames[group]
    assert frame is not None
    middle = frame.place(
        tuning.fit.write(frame.base.new_zeros(latents.model.layout.size), tuning.fit.centre)
    )[0]
    return edges_around(middle[0], _spread(tuning, group), latents.low[0], count)
