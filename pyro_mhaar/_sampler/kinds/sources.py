"""Where the candidates of a move over paths can come from."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch

from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._moves.candidates import Grid, Local, Source, Stratified
from pyro_mhaar._moves.conditional_smc import ConditionalSMC
from pyro_mhaar._moves.transforms.latents import LOG_INNOVATION, LOG_SCALE, Frame, FromPrior, Learned

Origin = Literal["learned", "local", "grid", "non-centred", "wide", "prior", "guide"]


class SourceKind(NamedTuple):
    wording: str
    #: The numbers of candidates to try. The first is the default.
    counts: tuple[int, ...]
    #: From the group, its frame, the count and a grid's widths. None if it draws step by step.
    build: Callable[[Latents, Frame, int, tuple[int, ...]], Source] | None = None


def _local(latents: Latents, frame: Frame, count: int, widths: tuple[int, ...]) -> Source:
    radius = torch.full_like(frame.base[0], 1 / math.sqrt(latents.width))
    if latents.steps > 1:
        radius = radius * (frame.base[LOG_INNOVATION] - frame.base[LOG_SCALE]).exp()
    return Local(Learned(latents, frame), count, radius)


SOURCES: dict[Origin, SourceKind] = {
    "learned": SourceKind(
        "learned candidates that move with the parameters",
        (8, 4, 16, 32),
        lambda latents, frame, count, _: Stratified(Learned(latents, frame), count),
    ),
    "local": SourceKind("local candidates", (8, 4, 16), _local),
    "grid": SourceKind(
        "candidates that enumerate a window",
        (),
        lambda latents, frame, _, widths: Grid.around(latents, frame, list(widths)),
    ),
    "non-centred": SourceKind(
        "candidates at the prior's location and scale",
        (8, 32),
        lambda latents, frame, count, _: Stratified(FromPrior(latents, frame), count),
    ),
    "wide": SourceKind(
        "wide candidates",
        (16,),
        lambda latents, frame, count, _: Stratified(Learned(latents, frame.widened(latents)), count),
    ),
    "prior": SourceKind("candidates from the prior", (16, 8, 32)),
    "guide": SourceKind("candidates from the guide", (16, 8, 32)),
}


def stepwise(latents: Latents, count: int, guided: bool = False) -> ConditionalSMC:
    linear = not guided and latents.covered and latents.steps > 1
    return ConditionalSMC(latents, latents.markov(guided), count, linear)
