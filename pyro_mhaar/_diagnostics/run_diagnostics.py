"""The diagnostics of a run on a model of fixed size.

They look for poor mixing, divergences, sites that never move, modes that are seldom entered, values that
round onto a bound, counts too large for float64, and probabilities that torch has clamped.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.sites.columns import chosen_in, element_names
from pyro_mhaar._model.sites.coordinates import LARGEST_INTEGER
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._problem.problem import Problem

from .divergences import DivergenceCounter
from .mixing import never_moved
from .watch import Watch

# The fewest draws for `concerns`. In a shorter run, a healthy site may stand still by chance.
_ENOUGH_TO_JUDGE = 20
# The most elements of the parameters that are monitored, which bounds the cost of the diagnostics.
_PARAMETERS = 512
# The most for each group of latents, whose elements are more alike.
_LATENTS = 64
# The most elements times chains, to bound the memory. Each `pyro.sample` statement is monitored all the same.
_NUMBERS = 4096
# A mode with more than this share of the mass must be entered. Missing a smaller one matters little.
_REAL_SHARE = 0.02
# It must be entered this often, or a tenth as often as by independent draws, for its share to be estimated.
_ENTRIES = 10
# An unconstrained coordinate beyond this may give a value that has rounded onto a bound.
_FAR = 30.0
# An integer beyond this fraction of the largest is a sign that the posterior has mass beyond the largest too.
_NEAR_LARGEST = 0.1
# The most chains whose last state is checked for clamped probabilities, to bound the cost.
_MOST_INSPECTED = 16


def _coordinates(layout: Layout, chosen: Mapping[str, np.ndarray]) -> tuple[list[str], Tensor]:
    """The labels of the chosen unconstrained coordinates, and their positions in the state."""
    names, index = [], [np.arange(0)]
    for name, elements in chosen.items():
        site = layout.sites[name]
        names += element_names(
            name, site.shape if site.unconstrained_shape == site.shape else torch.Size(), elements
        )
        index.append(site.start + elements)
    return names, layout.tensor(np.concatenate(index))


class RunDiagnostics:
    """Accumulates the diagnostics of a batch of chains over the draws after warm-up.

    The sites that are `unread` may be stale in those draws, and are left out.
    """

    def __init__(self, problem: Problem, state: Tensor, unread: Sequence[str] = ()) -> None:
        self._unread = set(unread)
        self._problem, layout, room = problem, problem.layout, max(_NUMBERS // len(state), 8)
        live = [name for name in layout.sites if name not in self._unread]
        self._live = layout.tensor(layout.coordinates(live)) if unread else None
        self._chosen = chosen_in(layout, problem.structure.params, min(_PARAMETERS, room))
        parameters = sum(map(len, self._chosen.values()))
        for group in problem.groups:
            self._chosen |= chosen_in(
                layout, [name for name in group.names if name not in self._unread], min(_LATENTS, room // 8)
            )
        names = [
            label
            for name, elements in self._chosen.items()
            for label in element_names(name, layout.sites[name].shape, elements)
        ]
        # Increments can look well mixed while their running sum does not, so that is watched too.
        reparameterised = chosen_in(
            layout, list(problem.model.reparameterised), min(_LATENTS, room // 8), unconstrained=True
        )
        sums, self._reparameterised = _coordinates(layout, reparameterised)
        # With no parameters, the latents are what the user wants.
        self._watch = Watch(
            names + sums, parameters or len(names + sums), range(len(names), len(names + sums))
        )
        real = [name for name, site in layout.sites.items() if not site.discrete]
        upper = set(problem.watched)
        located = [name for name in real if name in upper] or real
        self._divergences = DivergenceCounter(
            *_coordinates(layout, chosen_in(layout, located, _PARAMETERS, unconstrained=True))
        )
        self.begin(state)

    @functools.cached_property
    def _read(self) -> Callable[[Tensor], Tensor]:
        """The function from states `[draw, chain, coordinate]` to the monitored `[draw, chain, column]`."""
        layout, index, start = self._problem.layout, [np.arange(0)], 0
        for name, elements in self._chosen.items():
            index.append(start + elements)
            start += layout.sites[name].shape.numel()
        read, places = self._problem.model.reader(list(self._chosen)), layout.tensor(np.concatenate(index))
        whole = layout.tensor(layout.discrete).index_select(0, self._reparameterised)

        def columns(states: Tensor) -> Tensor:
            rows = states.flatten(0, 1)
            values, sums = read(rows).index_select(1, places), rows.index_select(1, self._reparameterised)
            return torch.cat([values, torch.where(whole, sums.round(), sums)], 1).unflatten(
                0, states.shape[:2]
            )

        return columns

    def begin(self, state: Tensor) -> None:
        """Reset the range of each coordinate and the counts of mode entries, with the chains at `state`."""
        self._draws, self._range = 0, torch.stack([state, state])
        #: The mode of each chain `[chain, mode]`, and how often chains have entered each.
        self._within: Tensor | None = None
        self._entries: Tensor | None = None

    def add(self, states: Tensor, modes: Mixture | None, log_ratio: Tensor | None) -> None:
        """`states` is `[draw, chain, coordinate]`. `log_ratio` is given if a Hamiltonian move made them."""
        self._draws += len(states)
        # The sites that are unread may be most of the state, and seldom change. One draw of them will do.
        ends = states[-1].expand(2, -1, -1)
        if len(states) > 1:
            values = states if self._live is None else pick(states, self._live)
            own = torch.stack([values.amin(0), values.amax(0)])
            ends = own if self._live is None else ends.index_copy(2, self._live, own)
        torch.minimum(self._range[0], ends[0], out=self._range[0])
        torch.maximum(self._range[1], ends[1], out=self._range[1])
        if self._chosen:
            self._watch.add(states, self._read)
        if log_ratio is not None:
            self._divergences.add(states, log_ratio)
        if modes:
            within = modes.within(states)
            before = torch.cat([within[:1] if self._within is None else self._within[None], within[:-1]])
            entered = (within & ~before).sum((0, 1))
            self._within, self._entries = (
                within[-1],
                entered if self._entries is None else self._entries + entered,
            )

    def report(self) -> dict[str, Any]:
        """Plain data for `poor_mixing`, which judges it together with that of other chains."""
        return (self._watch.report() or {}) | {"divergences": self._divergences.report()}

    def concerns(self, state: Tensor, modes: Mixture | None) -> list[str]:
        """The warnings other than those of `poor_mixing`. `state` is where the chains have ended."""
        if self._draws < _ENOUGH_TO_JUDGE:
            return []
        found = self._still() + self._blurred() + self._too_large() + self._clamped(state)
        return found + (self._unvisited(self._draws, modes) if modes else [])

    def has_reached(self, coordinate: int, value: float) -> bool:
        """Whether a chain has been to this value of a coordinate since warm-up.

        None reaches coordinate -1.
        """
        low, high = self._range[:, :, coordinate]
        if self._problem.layout.discrete[coordinate]:
            low, high = low.round(), high.round()
        return coordinate >= 0 and bool(((low <= value) & (value <= high)).any())

    def _clamped(self, state: Tensor) -> list[str]:
        """A warning if a chain ended where torch clamps a probability."""
        model = self._problem.model
        with forked_generator():
            if len(state) > _MOST_INSPECTED:
                state = state[model.log_density(state).argsort()[:_MOST_INSPECTED]]
            names = Saturation(model).clamped(model.outward(state.clone()))
        text = (
            f"A chain ended where a probability at site {name_some(names)} is so near 0 or 1 that torch "
            "clamps it. The density is flat there, and is not the model's. Pass `logits=` in place of a "
            "`sigmoid` or `softmax`, or use `pyro.factor` with `torch.special.log_ndtr` for a probit. If you "
            "gave a start, check it against the scale of the covariates."
        )
        return [text] if names else []

    def _still(self) -> list[str]:
        """A warning of the sites that never moved in some chain."""
        layout = self._problem.layout
        low, high = self._range.cpu().numpy()
        moved = np.where(layout.discrete, low.round() != high.round(), high - low > 1e-11 * np.abs(high))
        stuck = [
            site
            for site in layout.sites.values()
            if site.size and site.name not in self._unread and not moved[:, site.coordinates].any(1).all()
        ]
        # One step of a discrete series may well be certain. It is a concern when no step moves.
        quiet = {site.name for site in stuck}
        alive = {site.origin for site in layout.sites.values() if site.name not in quiet}
        return never_moved([site.name for site in stuck if not (site.discrete and site.origin in alive)])

    def _blurred(self) -> list[str]:
        """A warning of the sites whose values rounded onto a bound of their support."""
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

    def _too_large(self) -> list[str]:
        """A warning of the integer sites that came near the largest value that they may take."""
        layout = self._problem.layout
        near = layout.discrete & (
            self._range.abs().amax((0, 1)).cpu().numpy() > _NEAR_LARGEST * LARGEST_INTEGER
        )
        names = [site.name for site in layout.sites.values() if near[site.coordinates].any()]
        text = (
            f"Site {name_some(names)} came near {LARGEST_INTEGER:.0e}, beyond which float64 cannot give the "
            "probability of a count, so the draws lack whatever mass lies there. Give its rate or total a "
            "less vague prior, or use a continuous distribution for so large a number."
        )
        return [text] if names else []

    def _unvisited(self, draws: int, modes: Mixture) -> list[str]:
        """A warning if the chains entered a mode of appreciable mass too seldom."""
        if self._entries is None:
            return []
        shares = modes.log_shares.exp()
        expected = 0.1 * shares * (1 - shares) * draws * self._range.shape[1]
        if not ((shares > _REAL_SHARE) & (self._entries < expected.clamp(max=_ENTRIES).floor())).any():
            return []
        layout = self._problem.layout
        apart = modes.centres.std(0) / modes.sqrt_covs.norm(dim=2).mean(0)
        name = list(layout.sites)[layout.site_of[int(modes.index[apart.argmax()])]]
        return [
            f"The posterior has {len(shares)} modes that differ in '{name}', with about "
            f"{', '.join(f'{share:.0%}' for share in shares.tolist())} of the mass, and the chains passed "
            f"between them only {int(self._entries.sum())} times. The draws do not show how the mass is "
            "shared. If they are the same fit with labels swapped, order the components. Otherwise run for "
            "longer, or rule all but one mode out in the prior."
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "draws": self._draws,
            "range": self._range.clone(),
            "watch": self._watch.state_dict(),
            "divergences": self._divergences.state_dict(),
            "visits": [self._within, self._entries],
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._range, (self._within, self._entries) = saved["range"].clone(), saved["visits"]
        self._draws = saved["draws"]
        self._watch.load_state_dict(saved["watch"])
        self._divergences.load_state_dict(saved["divergences"])
