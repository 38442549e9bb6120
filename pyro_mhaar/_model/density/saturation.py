"""Keeps chains off the plateaus where a link function has saturated.

A coefficient of 1 on a covariate in the thousands makes `sigmoid` exactly 0 or 1, and torch then clamps the
probability. The density is flat there, so no sampler can tell which way the data lie. With `exp` it
overflows instead. Both are found from the terms of the log-density alone, whatever the link: the term does
not respond to a small change of the state, or is not finite, and it recovers when values shrink towards zero.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from .loading import Model
from .slow import SlowModel

# Powers of ten by which all values are shrunk together until the terms recover. Few, since each costs an
# evaluation of the density.
_JOINT_DECADES = (1, 3, 6, 12)
# The relative change to which an unsaturated term responds, even in float32.
_RELATIVE_CHANGE = 1e-3
# The absolute change to a value that is exactly zero, which a relative change would not move.
_CHANGE_AT_ZERO = 1e-7
# A term below this comes from an exponential on its way to overflow. Newton's method would crawl from there.
_OVERFLOWING = -1e10
# A flat term below this is taken to be clamped. Torch clamps a log-probability at -36, and a binomial
# coefficient can raise the term to about this.
_CLAMPED = -25.0
# The fraction of the affected terms that may stay saturated, so that a few extreme ones do not decide the
# scale.
_LEFT_OVER = 0.05
# Budget in microseconds for finding each coordinate's own scale. A larger model gets one scale for each
# source line of sites, or just one.
_MICROSECONDS = 1e6
# The same for a start. It is smaller, since a start that is shrunk more than it needs does little harm.
_FOR_A_START = 1e5
# Most numbers in one batch of states or terms, which bounds memory.
_NUMBERS = 4_000_000


class Saturation:
    """Detects and avoids saturated terms of a log-density. States are in the model's original coordinates."""

    def __init__(self, model: Model) -> None:
        self._model = model.written
        #: The number of terms. The model's own code may fail before it has given them all.
        self._count = 0
        self._layout = layout = self._model.layout
        self._real = layout.tensor(~layout.discrete)
        # Unequal, so that the changes to two coordinates do not cancel.
        self._weights = 1 + torch.arange(layout.size).to(layout.zero).sin() / 2

    def start(self, state: Tensor, fixed: Collection[str]) -> Tensor:
        """The state, with each value shrunk just enough for no term to saturate. The `fixed` sites stay."""
        layout = self._layout
        free = ~layout.zero.isnan() & layout.tensor(
            ~np.isin(np.arange(layout.size), layout.coordinates(fixed))
        )
        if not free.any():
            return state
        joint = self._joint_decades(free)
        flat, overflowing, _ = self._inspect(self._shrunk(state, joint))
        failing = flat | overflowing
        curable, sound = failing[0] & ~failing.all(0), ~overflowing[0]

        def faults(flat: Tensor, overflowing: Tensor, _: object = None) -> Tensor:
            return ((flat | overflowing) & curable | overflowing & sound).sum(1)

        fewest, best = faults(flat, overflowing).min(0)
        if not curable.any() or fewest > _LEFT_OVER * curable.sum():
            return state

        def first_sound(decades: Tensor) -> Tensor:
            """The first option, along dimension -2, with no more faults than `fewest`; else their number."""
            counts = faults(*self._inspect(self._shrunk(state, decades.flatten(0, -2))))
            return (counts > fewest).reshape(decades.shape[:-1]).cumprod(-1).sum(-1)

        # Undo the shrinking for one part at a time, and keep a margin of one power of ten.
        shrunk, ladder = joint[best], torch.arange(int(joint[best].max()) + 1).to(state)[:, None]
        decades = torch.zeros_like(state)
        for parts in self._parts(shrunk > 0, len(ladder), _FOR_A_START):
            needed = first_sound(torch.where(parts[:, None], ladder, shrunk))
            decades += ((needed + (needed > 0))[:, None] * parts).sum(0)
        # Together they may still saturate.
        options = (decades + ladder * (shrunk > 0)).minimum(shrunk + 1)
        return self._shrunk(state, torch.cat([options, shrunk[None]])[first_sound(options)])

    def steps(self, state: Tensor, index: Tensor, steps: Tensor) -> Tensor:
        """The step sizes of the coordinates `index`, each reduced until three steps saturate few new terms.

        With rare events the plateau is higher than a poor start, and one long step onto it would be accepted.
        """
        reach = 3 * torch.zeros_like(state).index_copy(0, index, steps) * self._real
        flat, _, _ = self._inspect(torch.stack([state, state + reach * self._weights, state - reach]))
        if not (exposed := ~flat[0] & flat[1:].any(0)).any():
            return steps
        ladder, cuts = 0.1 ** torch.arange(_JOINT_DECADES[-1] + 1).to(state), torch.ones_like(state)
        for parts in self._parts(reach > 0, 2 * len(ladder), _MICROSECONDS):
            moves = (parts * reach)[:, None] * torch.cat([ladder, -ladder])[:, None]
            flat, _, _ = self._inspect(state + moves.flatten(0, 1))
            saturates = (
                ((flat & exposed).sum(1) > _LEFT_OVER * exposed.sum()).reshape(len(parts), 2, -1).any(1)
            )
            # A coordinate that saturates at every length is on the edge of a plateau, and says nothing.
            cuts *= torch.where(parts, ladder[saturates.cumprod(1).sum(1) % len(ladder), None], 1.0).prod(0)
        return steps * cuts[index]

    def clamped(self, states: Tensor) -> list[str]:
        """The sites at which one of the states has a probability that only clamping keeps from zero."""
        flat, _, terms = self._inspect(states)
        suspect = flat & (terms < _CLAMPED)
        if not suspect.any():
            return []
        worst = int(suspect.sum(1).argmax())
        joint = self._joint_decades(~self._layout.zero.isnan())
        flat, overflowing, _ = self._inspect(self._shrunk(states[worst], joint))
        by_term = self._model.terms(states[worst])
        found = (suspect[worst] & ~(flat | overflowing).all(0)).split([x.numel() for x in by_term.values()])
        return list(dict.fromkeys(name for (name, _), part in zip(by_term, found) if part.any()))

    def _joint_decades(self, free: Tensor) -> Tensor:
        """Powers of ten to shrink by, `[option, coordinate]`.

        The options shrink nothing, or the values that can have either sign, or the positive ones too.
        """
        sets = torch.stack([free & self._layout.zero.isfinite(), free]).unique(dim=0)
        options = sets[sets.any(1)][:, None] * self._weights.new_tensor(_JOINT_DECADES)[:, None]
        return torch.cat([torch.zeros_like(self._weights)[None], options.flatten(0, 1)])

    def _shrunk(self, states: Tensor, decades: Tensor) -> Tensor:
        """The states with values divided by 10^decades. Near a bound a coordinate is about a logarithm."""
        zero = self._layout.zero
        moved = torch.where(
            zero.isfinite(),
            zero + (states - zero) * 0.1**decades,
            states + zero.sign() * decades * math.log(10),
        )
        return torch.where(zero.isnan() | (decades == 0), states, moved)

    def _inspect(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which terms are flat, which overflow, and their values. Each is `[state, element]`."""
        zero, change = self._layout.zero, _RELATIVE_CHANGE * self._weights
        scale = torch.where(zero.isfinite(), states - zero, self._real.to(states))
        nearby = states + torch.where((scale == 0) & self._real, _CHANGE_AT_ZERO, change * scale)
        with self._model.exploring() if isinstance(self._model, SlowModel) else nullcontext():
            both = self._model.elements(torch.cat([states, nearby]))
        self._count = self._count or both.shape[1]
        if both.shape[1] != self._count:
            both = both.new_full((len(both), self._count), torch.nan)
        terms, changed = both.chunk(2)
        overflowing = ~(terms.isfinite() & (terms > _OVERFLOWING))
        return (terms == changed) & terms.isfinite(), overflowing, terms

    def _parts(self, chosen: Tensor, tries: int, microseconds: float) -> tuple[Tensor, ...]:
        """Batches of masks `[part, coordinate]`: the finest split of the chosen coordinates that is cheap."""
        layout, lines = self._layout, defaultdict(list)
        for site in layout.sites.values():
            lines[site.origin].append(site.name)
        by_line = np.zeros(layout.size, int)
        for number, names in enumerate(lines.values()):
            by_line[layout.coordinates(names)] = number
        each = 2 * tries * (self._model.cost[1] + 0.01 * layout.size)
        for split in (np.arange(layout.size), by_line, 0 * by_line):
            labels = layout.tensor(split)
            if len(found := labels[chosen].unique()) * each < microseconds:
                break
        size = 2 * tries * max(layout.size, 1000 * self._model.cost[1])
        return ((labels == found[:, None]) & chosen).split(max(1, int(_NUMBERS / size)))
