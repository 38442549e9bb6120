"""Spike-and-slab flips for variable selection: an inclusion indicator changes with its coefficient.

A flip of one indicator, or of a pair, is an auxiliary draw for MHAAR (Algorithm 1). The coefficient is mapped
between its fitted distributions when excluded and when included, and correlated parameters shift to
compensate.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition
from .mhaar import mhaar

# Most indicators for which the move is offered. The size of its fit is quadratic in their number.
_MOST_INDICATORS = 2000
# Most other continuous coordinates that shift with a flip. Each adds to the cost of every flip.
_MOST_FOLLOWING = 32
# Pseudo-draws that shrink a coefficient's moments to the pooled ones, in case it was rarely on or off.
_BORROWED = 2.0
# Pairs of indicators that may flip together, per indicator. The most correlated are kept.
_PAIRS = 1
# Probability of flipping a pair. Pairs swap correlated predictors, but take turns from single flips.
_PAIRED_SHARE = 0.35


class Slabs(NamedTuple):
    """The warm-up fit for the flips. The coefficients come first among the continuous coordinates."""

    #: The coefficients' means and standard deviations, each `[off or on, coefficient]`.
    centres: Tensor
    scales: Tensor
    #: `[coefficient, continuous coordinate]`: each one's regression on indicator times coefficient.
    shears: Tensor
    #: `[option, 2]`: the indicators to flip in turn, the second -1 for none. A pair is as likely in either
    #: order.
    options: Tensor
    #: The cumulative probabilities of the options.
    totals: Tensor


@dataclass(frozen=True)
class Flips:
    """An auxiliary draw for `mhaar` that flips one indicator or a pair.

    A flip maps the coefficient to the same z-score in its other distribution, and shifts the other
    coordinates by their regressions. A second flip of the same indicator undoes all that, so the ratio needs
    only the Jacobian.
    """

    indicators: Tensor
    reals: Tensor
    slabs: Slabs

    def _flip(self, on: Tensor, values: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Flip the indicator `which`, or none if -1. Returns indicators, values and the log Jacobian."""
        size, slabs, row = on.shape[-1], self.slabs, which.clamp(min=0).long()
        was, old, real = (
            on.gather(2, row[..., None])[..., 0],
            values.gather(2, row[..., None])[..., 0],
            which >= 0,
        )
        here, there = was.long() * size + row, (1 - was).long() * size + row
        stretch = torch.take(slabs.scales, there) / torch.take(slabs.scales, here)
        new = torch.take(slabs.centres, there) + stretch * (old - torch.take(slabs.centres, here))
        change = ((1 - was) * new - was * old) * real
        follows = torch.constant_pad_nd(on, (0, values.shape[-1] - size), 1.0) * slabs.shears[row]
        picked = which[..., None] == torch.arange(values.shape[-1], dtype=which.dtype, device=which.device)
        values = torch.where(picked, new[..., None], torch.addcmul(values, follows, change[..., None]))
        return torch.where(picked[..., :size], 1 - on, on), values, stretch.log() * real

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ends, totals = start[:, None].expand(-1, count, -1), self.slabs.totals
        indicators, reals = (index.expand(len(start), count, -1) for index in (self.indicators, self.reals))
        levels = uniform(start, len(start), count) * totals[-1]
        option = torch.searchsorted(totals, levels, right=True).clamp(max=len(totals) - 1)
        first, second = self.slabs.options[option].unbind(-1)
        held = ends.gather(2, indicators)
        on, values, one = self._flip(held.round(), ends.gather(2, reals), first)
        on, values, other = self._flip(on, values, second)
        # An integer is stored as a real number that rounds to it. Keep the fractional part.
        return ends.scatter(2, indicators, held - held.round() + on).scatter(2, reals, values), one + other


def _moments(on: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each coefficient's mean and standard deviation, `[off or on, coefficient]`."""
    weights = torch.stack([1 - on, on])
    counts, totals, squares = weights.sum(1), (weights * values).sum(1), (weights * values.square()).sum(1)
    pooled = counts.sum(1, keepdim=True).clamp(min=1)
    centres = (totals + _BORROWED * totals.sum(1, keepdim=True) / pooled) / (counts + _BORROWED)
    scatter = (squares - totals.square() / counts.clamp(min=1)).clamp(min=0)
    usual = torch.where(scatter.sum(1, keepdim=True) > 0, scatter.sum(1, keepdim=True) / pooled, values.var())
    return centres, ((scatter + _BORROWED * usual) / (counts + _BORROWED)).sqrt().clamp(min=1e-12)


def _shears(effects: Tensor, values: Tensor, active: Tensor) -> Tensor:
    """Regress each continuous coordinate on each effect, over the draws in which it is `active`.

    An effect is an indicator times its coefficient. The result is `[coefficient, continuous coordinate]`.
    """
    counts = active.sum(0).clamp(min=1)
    offsets = active * (values - (active * values).sum(0) / counts)
    products = effects.mT @ offsets
    scatter = (effects.square().mT @ active - (effects.mT @ active).square() / counts).clamp(min=1e-300)
    # Shrink each regression coefficient, to zero if it is within about two standard errors of that.
    evidence = products.square() / (scatter * offsets.square().sum(0).clamp(min=1e-300)) * counts
    return (products / scatter * (1 - 4 / evidence).clamp(min=0)).nan_to_num(0.0, 0.0, 0.0) * (counts > 8)


def _fitted(on: Tensor, values: Tensor) -> Slabs:
    """Fit `Slabs` to draws of the indicators `[draw, indicator]` and of the continuous coordinates."""
    size = on.shape[1]
    effects, own = on * values[:, :size], torch.arange(size, device=on.device)
    shears = _shears(effects, values, torch.constant_pad_nd(on, (0, values.shape[1] - size), 1.0))
    shears[own, own] = 0.0
    alone = (on.mean(0) * (1 - on.mean(0))).sqrt() + 0.15
    # Coefficients that stand in for each other, or go together, are correlated.
    ties = effects.mT.corrcoef().nan_to_num(0.0).square().reshape(size, size).tril(-1)
    weights, pairs = ties.flatten().topk(min(_PAIRS * size, size * (size - 1) // 2))
    pairs, weights = torch.stack([pairs // size, pairs % size], 1), weights / weights.sum().clamp(min=1e-300)
    options = torch.cat([torch.stack([own, 0 * own - 1], 1), pairs, pairs.flip(1)]).to(on)
    probabilities = torch.cat([(1 - _PAIRED_SHARE) * alone / alone.sum(), *[_PAIRED_SHARE / 2 * weights] * 2])
    return Slabs(*_moments(on, values[:, :size]), shears, options, probabilities.cumsum(0))


@dataclass(frozen=True, kw_only=True)
class SpikeAndSlabFlip(Learner):
    """MHAAR over flips of the `indicators` together with their `coefficients`."""

    name = "spike and slab"

    indicators: tuple[str, ...]
    coefficients: tuple[str, ...]
    #: The number of flips that it averages over.
    count: int = 8

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        """Identify the indicators and coefficients, and fit the flips.

        Among binary and continuous parameters of equal size, it picks the pair in which the continuous one's
        distribution depends most on the binary one.
        """
        problem, layout, lines = situation.problem, situation.problem.layout, defaultdict(list)
        for name in problem.structure.params:
            site = layout.sites[name]
            lines[site.origin, site.discrete, site.bounds if site.discrete else None].append(name)
        pairs = [
            cls(indicators=tuple(first), coefficients=tuple(second))
            for (_, _, bounds), first in lines.items()
            for (_, discrete, _), second in lines.items()
            if bounds == (0, 1)
            and not discrete
            and 0 < len(layout.coordinates(first)) == len(layout.coordinates(second)) <= _MOST_INDICATORS
        ]

        def read(move: SpikeAndSlabFlip) -> tuple[Tensor, Tensor]:
            return evidence.states[:, problem.index_of(move.indicators)].round(), evidence.states[
                :, move._reals(problem)
            ]

        def contrast(move: SpikeAndSlabFlip) -> float:
            on, values = read(move)
            centres, scales = _moments(on, values[:, : on.shape[1]])
            return float(
                (
                    scales.log().diff(dim=0).square() + centres.diff(dim=0).square() / scales.square().sum(0)
                ).sum()
            )

        if not pairs:
            return ()
        move = max(pairs, key=contrast)
        situation.tuning.learned[cls.name] = _fitted(*read(move))._asdict()
        size = len(layout.coordinates(move.indicators))
        # Averaging pays only where a batch costs little more than one density.
        return [
            move.but(count=1, repeats=2 * size)
            if problem.engine.native
            else move.but(repeats=math.ceil(size / 3))
        ]

    def _real_sites(self, problem: Problem) -> tuple[str, ...]:
        """The continuous sites that a flip changes: the coefficients, then other parameters up to a limit."""
        layout, names, room = problem.layout, list(self.coefficients), _MOST_FOLLOWING
        for name in problem.structure.params:
            if (
                not (site := layout.sites[name]).discrete
                and name not in self.coefficients
                and site.size <= room
            ):
                names, room = [*names, name], room - site.size
        return tuple(names)

    def _reals(self, problem: Problem) -> Tensor:
        return problem.index_of(self._real_sites(problem))

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.indicators

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        flips = Flips(
            problem.index_of(self.indicators), self._reals(problem), Slabs(**tuning.learned[self.name])
        )
        density = problem.density_of(self.indicators + self._real_sites(problem))[0]
        return functools.partial(mhaar, log_density=density, auxiliary=flips, count=self.count)

    def describe(self, problem: Problem) -> str:
        flips = f"MHAAR over {self.count} flips" if self.count > 1 else "flip"
        return f"{flips} of {name_some(self.indicators)} with {name_some(self.coefficients)}, or of a pair"
