"""Where a group's latents lie, as a function of the parameters: z = location(θ) + scale(θ) ε.

A move that holds ε still while θ changes carries the latents along. That is a change of variables, so it is
exact however good the frame is.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents

LOCATION, LOG_SCALE, MEMORY, LOG_INNOVATION = range(4)
_SCALE_RANGE = 3.0


class AnyFrame(Protocol):
    @property
    def mixing(self) -> Tensor | None: ...

    def place(self, states: Tensor) -> tuple[Tensor, Tensor]: ...


class Frame(NamedTuple):
    """A fit that is linear in the parameters at `index`.

    `base` is `[part, coordinate, unit]`, and `slopes` has the parameters in front of that. The parts are the
    location and log scale, and for a chain the regression on the step before and the log scale of what that
    leaves. `mixing` is `[2, coordinate, coordinate, unit]`: a root of the correlation of ε, and its inverse.
    """

    index: Tensor  # type: ignore[assignment]
    centre: Tensor
    base: Tensor
    slopes: Tensor
    mixing: Tensor | None

    def shifts(self, states: Tensor, parts: int) -> tuple[Tensor, ...]:
        offset = states.gather(-1, self.index.expand(*states.shape[:-1], -1)) - self.centre
        return (
            (offset @ self.slopes[:, :parts].flatten(1))
            .unflatten(-1, (parts, *self.base.shape[1:]))
            .unbind(-3)
        )

    def _log_scale(self, part: int, shift: Tensor) -> Tensor:
        return self.base[part] + shift.clamp(-_SCALE_RANGE, _SCALE_RANGE)

    def place(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The location and log scale, each `[..., coordinate, unit]`."""
        location, log_scale = self.shifts(states, 2)
        return self.base[LOCATION] + location, self._log_scale(LOG_SCALE, log_scale)

    def gauss_markov(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A chain's location, regression on the step before, and log scale of the innovation."""
        location, _, memory, innovation = self.shifts(states, 4)
        return (
            self.base[LOCATION] + location,
            self.base[MEMORY] + memory,
            self._log_scale(LOG_INNOVATION, innovation),
        )

    def standing_still(self) -> "Frame":
        return self._replace(index=self.index[:0], centre=self.centre[:0], slopes=self.slopes[:0])

    def widened(self, latents: "Latents") -> "Frame":
        """One frame for all units, wide enough to find a mode that a unit's own fit has missed."""
        location, variance = self.base[LOCATION], (2 * self.base[LOG_SCALE]).exp()
        weights = latents.present & ~latents.finite
        weights = weights / weights.sum(-1, keepdim=True).clamp(min=1)
        middle = (weights * location).sum(-1, keepdim=True)
        spread = (weights * ((location - middle).square() + variance)).sum(-1, keepdim=True)
        pooled = torch.stack([middle, 0.5 * (2 * spread).clamp(min=1e-200).log()])
        base = torch.where(latents.finite, self.base[:2], pooled)
        return Frame(self.index[:0], self.centre[:0], base, self.slopes[:0], None)


class PriorFrame(NamedTuple):
    """The prior's own location and scale: the non-centred form. `fallback` serves sites that have none."""

    latents: "Latents"
    fallback: Frame
    mixing: None = None

    def place(self, states: Tensor) -> tuple[Tensor, Tensor]:
        location, scale, known = self.latents.prior_frame(states)
        other = self.fallback.base
        return torch.where(known, location, other[LOCATION]), torch.where(
            known, scale.log(), other[LOG_SCALE]
        )


def total(latents: "Latents", values: Tensor) -> Tensor:
    """The sum over a group's coordinates and units, without its padding."""
    return (values * latents.present if latents.padded else values).sum((-1, -2))
