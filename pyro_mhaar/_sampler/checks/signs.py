"""What the draws of a model of fixed size show of trouble: sites that stand still, modes, and bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._moves.mixture import Mixture
from pyro_mhaar._sampler.fitting.forgetting import spaced
from pyro_mhaar._sampler.problem import Problem

from .mixing import Watch, never_moved

_ENOUGH_TO_JUDGE = 20
# The most coordinates of parameters and of latents that are watched, and the most of them times chains.
_PARAMETERS, _LATENTS, _NUMBERS = 512, 64, 4096
# A mode of this share must be entered this often, or a tenth as often as independent draws would.
_REAL_SHARE, _ENTRIES = 0.02, 10
# Free coordinates beyond this may have rounded onto a bound.
_FAR = 30.0


def _labels(layout: Layout, coordinates: np.ndarray) -> list[str]:
    sites, labels = list(layout.sites.values()), []
    for coordinate in coordinates:
        site = sites[layout.site_of[coordinate]]
        place = ",".join(map(str, np.unravel_index(coordinate - site.start, site.free_shape)))
        labels.append(f"{site.name}[{place}]" if place and site.free_shape == site.shape else site.name)
    return labels


class Signs:
    def __init__(self, problem: Problem, state: Tensor) -> None:
        self._problem, layout, room = problem, problem.layout, max(_NUMBERS // len(state), 8)
        parameters = spaced(layout.coordinates(problem.structure.params), min(_PARAMETERS, room))
        latents = [
            spaced(layout.coordinates(group.names), min(_LATENTS, room // 8)) for group in problem.groups
        ]
        watched = np.concatenate([parameters, *latents])
        # With no parameters, the latents are what the user wants.
        self.watch = Watch(_labels(layout, watched), len(parameters) or len(watched), problem.model.restated)
        self._index = layout.tensor(watched).expand(len(state), -1)
        self._discrete = layout.tensor(layout.discrete[watched]) if layout.discrete[watched].any() else None
        self.begin(state)

    def begin(self, state: Tensor) -> None:
        self._range = torch.stack([state, state])
        #: The mode of each chain `[chain, mode]`, and how often chains have entered each.
        self._within: Tensor | None = None
        self._entries: Tensor | None = None

    def add(self, states: Tensor, modes: Mixture | None) -> None:
        """`[draw, chain, coordinate]`"""
        low, high = (states[0], states[0]) if len(states) == 1 else (states.amin(0), states.amax(0))
        torch.minimum(self._range[0], low, out=self._range[0])
        torch.maximum(self._range[1], high, out=self._range[1])
        values = states.gather(2, self._index.expand(len(states), -1, -1))
        self.watch.add(
            values if self._discrete is None else torch.where(self._discrete, values.round(), values)
        )
        if modes:
            owners = modes.place(modes.read(states.flatten(0, 1)))[1].unflatten(0, states.shape[:2])
            within = owners == owners.amax(2, keepdim=True)
            before = torch.cat([within[:1] if self._within is None else self._within[None], within[:-1]])
            entered = (within & ~before).sum((0, 1))
            self._within, self._entries = (
                within[-1],
                entered if self._entries is None else self._entries + entered,
            )

    def concerns(self, draws: int, modes: Mixture | None) -> list[str]:
        if draws < _ENOUGH_TO_JUDGE:
            return []
        return self._still() + self._blurred() + (self._unvisited(draws, modes) if modes else [])

    def _still(self) -> list[str]:
        layout = self._problem.layout
        low, high = self._range.cpu().numpy()
        moved = np.where(layout.discrete, low.round() != high.round(), high - low > 1e-11 * np.abs(high))
        still = [
            site
            for site in layout.sites.values()
            if site.size and not moved[:, site.coordinates].any(1).all()
        ]
        # One step of a discrete series may well be certain. It is a concern when no step moves.
        quiet = {site.name for site in still}
        alive = {site.origin for site in layout.sites.values() if site.name not in quiet}
        return never_moved([site.name for site in still if not (site.discrete and site.origin in alive)])

    def _blurred(self) -> list[str]:
        sites, ends = self._problem.layout.sites, (self._range[0].amin(0), self._range[1].amax(0))
        inexact = [site for site in sites.values() if site.size and site.can_blur]
        far = [
            end
            for end in ends
            if inexact and end[self._problem.layout.coordinates([s.name for s in inexact])].abs().max() > _FAR
        ]
        blurred = {name for end in far for name in self._problem.auditor.blurred(end)}
        if not (
            names := [
                site.name
                for site in inexact
                if site.name in blurred and any(site.read(end).abs().max() > _FAR for end in far)
            ]
        ):
            return []
        return [
            f"Site {name_some(names)} came closer to a bound than float64 can tell, so the mass beside that "
            "bound is wrong. Sample its logarithm or logit, or choose a prior with less mass there."
        ]

    def _unvisited(self, draws: int, modes: Mixture) -> list[str]:
        if self._entries is None:
            return []
        shares = modes.log_shares.exp()
        expected = 0.1 * shares * (1 - shares) * draws * self._range.shape[1]
        if not ((shares > _REAL_SHARE) & (self._entries < expected.clamp(max=_ENTRIES).floor())).any():
            return []
        layout = self._problem.layout
        apart = modes.centres.std(0) / modes.roots.norm(dim=2).mean(0)
        name = list(layout.sites)[layout.site_of[int(modes.index[apart.argmax()])]]
        return [
            f"The posterior has {len(shares)} modes that differ in '{name}', with about "
            f"{', '.join(f'{share:.0%}' for share in shares.tolist())} of the mass, and the chains passed "
            f"between them only {int(self._entries.sum())} times. The draws do not show how the mass is "
            "shared. Run for longer, or rule all but one mode out in the prior."
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "range": self._range.clone(),
            "watch": self.watch.state_dict(),
            "visits": [self._within, self._entries],
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._range, (self._within, self._entries) = saved["range"].clone(), saved["visits"]
        self.watch.load_state_dict(saved["watch"])
