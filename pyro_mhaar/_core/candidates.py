"""Sources of candidate latent values for MHAAR-RB that do not depend on the previous time step.

Each source is exchangeable: given the set that it returns, the probability that a member is the current value
is proportional to γ/q, its target density over its proposal density. That is all that the Rao-Blackwellised
ratio needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.structure.latents import Latents, combinations

from .transforms.latents import AffineFit, LatentTransform
from .transforms.newton import NewtonWindow
from .variates import normal, uniform, uniform_like

# The scale w of the candidates' density (ε² + w²)^(-3/2), a Student's t with 2 degrees of freedom. It is the
# width that best covers a standard normal.
_WIDTH = 1.25
# The share of units whose candidates in a window are unequally spaced, so that values between get a turn.
_JITTERED = 0.25


class Candidates(NamedTuple):
    """Candidate values for each unit, with their proposal densities.

    `values` is `[chain, point, candidate, coordinate, unit]`, `log_proposal` is `[chain, candidate, unit]`
    and `log_jacobian` is `[chain, point]`. `stuck` `[chain, unit]` marks units whose current value the source
    could not have drawn. Candidate 0 is the current value, except in the fixed order of `Enumeration`, where
    `current` `[chain, unit]` gives its index.
    """

    values: Tensor
    log_proposal: Tensor | None = None
    log_jacobian: Tensor | None = None
    stuck: Tensor | None = None
    current: Tensor | None = None

    def as_coordinates(self, chosen: Tensor) -> Tensor:
        """The `chosen` values as coordinates of the state. Enumerated integers get uniform jitter of ±1/2."""
        return chosen if self.current is None else chosen + (uniform_like(chosen) - 0.5)


#: A candidate source. It takes the states at which the candidates will be evaluated `[chain, point, :]`, the
#: current one first, and the state at the bridge `[chain, :]`.
Source = Callable[[Tensor, Tensor], Candidates]


def _placed(
    transform: LatentTransform, points: Tensor, extend: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Candidates]:
    """All candidates' ε, and their values at each point. `extend` draws the others' ε given the current."""
    bijection = transform.given(points.unsqueeze(2))
    current = bijection.inverse(transform.read(points[:, :1, None]))[:, 0]
    noise = torch.cat([current, extend(current)], 1).unsqueeze(1)
    return noise[:, 0], Candidates(bijection.forward(noise), log_jacobian=bijection.log_det(noise)[:, :, 0])


@dataclass(frozen=True)
class Stratified:
    """Student-t candidates for the standardised latents ε, one in each of `count` equally likely strata.

    The strata form a lattice that is shifted at random around the current value, so the sum over candidates
    is a quadrature rule, far less noisy than independent draws.
    """

    transform: LatentTransform
    count: int

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents = self.transform.latents
        noise, candidates = _placed(self.transform, points, self._others)
        log_proposal = torch.log(noise.square() + _WIDTH**2)
        if latents.has_categorical or latents.padded:
            log_proposal = log_proposal * (latents.present & ~latents.categorical)
        log_proposal = log_proposal.sum(2) if latents.dimension > 1 else log_proposal.squeeze(2)
        return candidates._replace(log_proposal=log_proposal * -1.5)

    def _others(self, current: Tensor) -> Tensor:
        latents, count = self.transform.latents, self.count
        level = current * (current.square() + _WIDTH**2).rsqrt()  # 2 F(ε) - 1
        if latents.has_categorical:
            level = torch.where(latents.categorical, current, level)
        within = uniform(current, len(current), count, *current.shape[2:])
        cells = torch.arange(1, count, dtype=current.dtype, device=current.device)[:, None, None]
        if latents.dimension > 1:
            strides = (uniform_like(current[:, :, 1:]) * count).floor()
            cells = cells * torch.constant_pad_nd(strides, (0, 0, 1, 0), 1.0)
        start = torch.add(level + 3, within[:, :1], alpha=-2 / count)
        turns = torch.add(start, within[:, 1:] + cells, alpha=2 / count)
        level = turns - 2 * (turns * 0.5).floor() - 1
        others = _WIDTH * level * (1 - level.square()).clamp(min=1e-30).rsqrt()
        return torch.where(latents.categorical, level, others) if latents.has_categorical else others


@dataclass(frozen=True)
class Local:
    """Random-walk candidates around a centre that is itself drawn around the current value.

    Both steps are symmetric, so the weights need no proposal density.
    """

    transform: LatentTransform
    count: int
    radius: Tensor

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        return _placed(self.transform, points, self._others)[1]

    def _others(self, current: Tensor) -> Tensor:
        steps = self.radius * normal(current, len(current), self.count, *current.shape[2:])
        others = current + steps[:, :1] + steps[:, 1:]
        if (latents := self.transform.latents).has_categorical:
            return torch.where(latents.categorical, 2 * uniform_like(others) - 1, others)
        return others


@dataclass(frozen=True)
class Following:
    """Integers in a window that follows the parameters, with one in each unit interval of ε.

    Mostly they are equally spaced. Their sum is then the trapezoid rule, which is all but exact, and is
    exact where they are neighbours. Windows tile the line as in `Grid`, so that no value is out of reach.
    """

    transform: NewtonWindow

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        return _placed(self.transform, points, self._others)[1]

    def _others(self, current: Tensor) -> Tensor:
        count, cell = self.transform.count, current.floor()
        shift, kind = uniform(current, 2, *current.shape)
        # Only downwards, since many counts lie at their lower bound, in the first cell.
        place = cell + (2 * shift).floor()
        place = place - count * (place / count).floor()
        moved = place + torch.arange(1, count, dtype=current.dtype, device=current.device)[:, None, None]
        cells = cell - place + torch.where(moved < count, moved, moved - count)
        return cells + torch.where(kind < _JITTERED, uniform_like(cells), current - cell)


@dataclass(frozen=True)
class Enumeration:
    """Every combination of categories, for a group whose latents are all categorical.

    The candidates are constants, so native code precomputes whatever depends only on them and the data.
    """

    latents: Latents
    values: Tensor
    #: `[coordinate, unit]`: how much a candidate's index grows when that coordinate's category rises by one.
    strides: Tensor

    @classmethod
    def of(cls, latents: Latents) -> "Enumeration":
        counts, values = latents.category_counts, latents.all_values()
        strides = values.new_tensor([[math.prod(counts[i + 1 :])] for i in range(len(counts))])
        return cls(latents, values, strides * latents.present)

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        categories = self.latents.read(points[:, 0]).round() - self.values[0]
        current = (categories * self.strides).sum(1).long().clamp(0, len(self.values) - 1)
        return Candidates(self.values.expand(len(points), 1, -1, -1, -1), current=current)


@dataclass(frozen=True)
class Grid:
    """Every combination of integers in a window. If it holds the whole support, the ratio is exact.

    Windows of the given `widths` tile the integers from `start` `[coordinate, unit]`, shifted by a random
    integer of at most `max_shift` either way. The window that holds the current value is used.
    """

    latents: Latents
    start: Tensor
    max_shift: Tensor
    widths: Tensor
    offsets: Tensor

    @classmethod
    def around(cls, latents: Latents, affine_fit: AffineFit, widths: list[int]) -> "Grid":
        base = affine_fit.base[0]
        sizes = base.new_tensor(widths)[:, None]
        start = (base - (sizes - 1) / 2).round().clamp(max=latents.high - sizes + 1).clamp(min=latents.low)
        whole = latents.high - latents.low < sizes
        max_shift = torch.where(whole, 0.0, torch.where(latents.categorical, sizes, 1.0))
        return cls(latents, start, max_shift, sizes, combinations(widths, base))

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        current = self.latents.read(points[:, :1]).round()
        shift, fraction = uniform(current, 2, *current.shape)
        place = current - self.start + self.max_shift - (shift * (2 * self.max_shift + 1)).floor()
        place = place - self.widths * (place / self.widths).floor()
        moved = place + self.offsets
        moved = torch.where(moved < self.widths, moved, moved - self.widths)
        return Candidates((current - place + fraction - 0.5 + moved).unsqueeze(1))
