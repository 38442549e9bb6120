"""Dispersed starts for the optimiser: around the prior, around a chain's own start, and between modes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._core.mixture import FREEDOM

from . import prior_draws
from .climbing import Peak
from .objectives import Objective

# The furthest start on the slow path, in the prior's standard deviations. Beyond it a simulator may not end.
_FURTHEST = 4.0
# The widest spread of a logarithm. A vague prior on a precision spans more than a float can hold.
_WIDEST_LOGARITHM = 4.0
# The spread around a chain's own start, in first steps. A vague prior seldom comes near the data.
_NEARBY = 30.0
# The most points that are drawn for each start, of which the best are kept. In few dimensions, they alone
# come near every mode.
_MOST_DRAWN = 12
# The most runs of the model for draws from its prior.
_MOST_RUNS = 16
# The most draws from the prior in bulk. They miss a region of prior probability 0.005 about once in 170.
_MOST_FROM_PRIOR = 1024
# Microseconds to draw one coordinate of a point.
_EACH_COORDINATE = 0.05
# The same for its part in the distance from one peak.
_EACH_DISTANCE = 0.02
# The log-density by which a point must exceed what the known modes account for, since their fits are rough.
_EXCESS = 1.0
# The most mirror images among the starts of a round. A model has few symmetries.
_MOST_MIRRORED = 16
# The longest dimension of a site that is taken to index labels.
_MOST_LABELS = 8


def _noise(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def with_new_categories(objective: Objective, states: Tensor) -> Tensor:
    """The states with every categorical coordinate drawn uniformly.

    The draws of a coordinate are evenly spread, so that a few starts try each value of a small discrete site.
    """
    layout = objective.problem.layout
    low, high, categorical = map(layout.tensor, (layout.low, layout.high, layout.categorical))
    ranks = torch.rand_like(states).argsort(0)
    levels = (ranks + torch.rand_like(states[:1])) / max(len(states), 1)
    return torch.where(categorical, low - 0.5 + (high - low + 1) * levels, states)


def _stretches(like: Tensor, count: int) -> Tensor:
    """Masks of random stretches of coordinates. Each covers one site, a few units, or part of a series."""
    size = like.shape[-1]
    first, length = torch.rand(2, count, 1, dtype=like.dtype, device=like.device)
    offsets = torch.arange(size, device=like.device) - (first * (size - 1)).floor()
    return (offsets >= 0) & (offsets < (size / 2) ** length)


def _drawn(objective: Objective, state: Tensor, scale: Tensor, count: int) -> Tensor:
    """`count` states, with widely mixed spreads: around the prior, around `state`, and parts of the two."""
    layout, index = objective.problem.layout, objective.index
    centre, spread = layout.prior.nan_to_num(0.0, 0.0, 0.0)
    logarithm = layout.zero.isinf()
    middle = torch.where(
        logarithm, centre.clamp(state - _WIDEST_LOGARITHM, state + _WIDEST_LOGARITHM), centre
    )
    reach = torch.where(logarithm, spread.clamp(max=_WIDEST_LOGARITHM), spread)
    noise = _noise(state, count, 1).exp() * _noise(state, count, layout.size)
    noise = noise.clamp(-_FURTHEST, _FURTHEST) if objective.problem.slow_reason else noise
    wide = objective.under_parents(middle + reach * noise, noise)[:, index]
    near = state.expand(count, -1).index_add(
        1, index, reach[index].minimum(_NEARBY * scale) * noise[:, index]
    )
    # With its effects pooled, a start needs only the few parameters above them to fall in a basin.
    pooled = objective.under_parents(near, 0 * noise)[:, index]
    mixed = torch.where(_stretches(state, count)[:, index], wide, state[index])
    turns = torch.arange(count, device=state.device)
    positions = torch.stack([wide, pooled, mixed, pooled, near[:, index]])[turns % 5, turns]
    return state.expand(count, -1).index_copy(1, index, positions)


class Pool:
    """Many dispersed points with their log-densities, from which starts are taken, each at most once.

    It is drawn for `count` starts. With `relabel`, held categories are dispersed too.
    """

    def __init__(self, objective: Objective, state: Tensor, scale: Tensor, count: int, relabel: bool) -> None:
        self._objective, self._state, budget = objective, state, objective.problem.budget
        self._each = objective.cost(2) - objective.cost(1) + _EACH_COORDINATE * len(state)
        drawn = int(min(max(0.15 * budget.room / self._each, count), _MOST_DRAWN * count))
        budget.charge(_EACH_COORDINATE * len(state) * drawn)
        runs = state.expand(min(count // 4, _MOST_RUNS), -1)
        prior = prior_draws.by_runs(objective, state, with_new_categories(objective, runs[::2]), len(runs))
        states = torch.cat([prior, _drawn(objective, state, scale, drawn)])
        relabelled = with_new_categories(objective, states)
        if not relabel:
            relabelled[:, objective.held] = state[objective.held]
        rows = torch.arange(len(states), device=state.device)
        # Categories that are drawn at random are often impossible together, so some starts keep theirs.
        self._states = torch.where(rows[:, None] % 8 < 7, relabelled, states)
        self._positions, self._values = self._evaluated(self._states)
        #: Points are taken from the highest priority down. A negative one is left for `unexplained`.
        self._priority = torch.rand_like(self._values)
        self._priority[self._values.argsort(descending=True)[: count // 4]] = 1.0
        self._priority[: len(prior)] = 2.0

    def _evaluated(self, states: Tensor) -> tuple[Tensor, Tensor]:
        positions, rows = self._objective.position(states), torch.arange(len(states), device=states.device)
        return positions, self._objective.given(states)(positions, rows)[0]

    def _highest(self, ranks: Tensor, count: int) -> Tensor:
        """Take up to `count` points of positive density, among those whose `ranks` are not negative."""
        eligible = self._values.isfinite() & (ranks >= 0)
        order = ranks.masked_fill(~eligible, -1.0).argsort(descending=True, stable=True)
        chosen = order[: min(count, int(eligible.sum()))]
        self._values = self._values.index_fill(0, chosen, -torch.inf)
        return self._states[chosen]

    def take(self, count: int) -> Tensor:
        """Up to `count` starts. The first are draws from the prior, and then the best points.

        The rest are taken at random, since the best may all lie in one mode.
        """
        return self._highest(self._priority, count)

    def add_prior_draws(self) -> None:
        """Add enough draws from the prior to reach a mode to which it gives only a small probability."""
        objective, budget = self._objective, self._objective.problem.budget
        count = int(min(0.05 * budget.room / self._each, _MOST_FROM_PRIOR))
        if count > _MOST_RUNS and len(states := prior_draws.in_bulk(objective, self._state, count)):
            budget.charge(_EACH_COORDINATE * states.numel())
            positions, values = self._evaluated(states)
            self._states, self._positions, self._values, self._priority = map(
                torch.cat,
                zip(
                    (self._states, self._positions, self._values, self._priority),
                    (states, positions, values, torch.full_like(values, -1.0)),
                ),
            )

    def unexplained(self, peaks: Sequence[Peak], count: int) -> Tensor:
        """Up to `count` starts whose density most exceeds that of Student-t fits at the known `peaks`.

        They have the largest importance weights, as in Raftery and Bao (2010). None is returned that a
        Gaussian mode at one of the peaks would account for.
        """
        size = self._positions.shape[1]
        self._objective.problem.budget.charge(len(peaks) * _EACH_DISTANCE * self._positions.numel())

        def fall(distances: Tensor) -> Tensor:
            return (FREEDOM + size) / 2 * (distances / FREEDOM).log1p()

        fitted = torch.stack([peak.value - fall(peak.fit.distances(self._positions)) for peak in peaks])
        # A Gaussian exceeds such a fit most at a squared distance equal to its dimension.
        usual = fall(self._values.new_tensor(size)) - size / 2 + _EXCESS + self._objective.noise
        return self._highest(self._values - fitted.logsumexp(0) - usual, count)


def _mirrored(objective: Objective, states: Tensor) -> Tensor:
    """The states with some sites' signs changed, or with two entries swapped in the sites that have as many.

    These are the symmetries that models commonly have: of loadings and squares, and of labels.
    """
    layout, count = objective.problem.layout, len(states)
    site_of, changed = layout.tensor(layout.site_of), states.clone()
    # Half change every site, and the others a random few.
    chosen = (torch.rand(count, len(layout.sites) + 1).to(states) < torch.rand(count, 1).to(states) * 2)[
        :, site_of
    ]
    signed = chosen & layout.zero.isfinite() & layout.tensor(~layout.discrete)
    sites = [site for site in layout.sites.values() if not site.discrete]
    lengths = sorted(
        {length for site in sites for length in site.unconstrained_shape if 1 < length <= _MOST_LABELS}
    )
    for row in range(count if lengths else 0):
        length = lengths[row // 2 % len(lengths)]
        order, pair = (
            torch.arange(length, device=states.device),
            torch.randperm(length, device=states.device)[:2],
        )
        order[pair] = pair.flip(0)
        for site in sites if row % 2 else ():
            values = site.read(states[row])
            for dim in [dim for dim, size in enumerate(values.shape) if size == length]:
                values = values.index_select(dim, order)
            changed[row, site.start : site.start + site.size] = values.flatten()
    swapped = (changed != states).any(1, keepdim=True)
    return torch.where(signed & ~swapped, 2 * layout.zero - states, changed)


def recombined(objective: Objective, modes: Tensor, spreads: Tensor, others: Tensor, count: int) -> Tensor:
    """`count` starts near the states of `modes`, whose coordinates have the standard deviations `spreads`.

    The first few are mirror images. Of the rest, half take a long random step, and half copy a stretch of
    coordinates from one of the `others`.
    """
    size, turns = modes.shape[1], torch.arange(count, device=modes.device)
    base, spread = modes[turns // 2 % len(modes)], spreads[turns // 2 % len(modes)]
    stepped = base + spread * (1.5 + _noise(base, count, 1)).exp() * _noise(base, count, size)
    donors = others[torch.randint(len(others), (count,), device=base.device)]
    starts = torch.where(
        (turns % 2 == 0)[:, None], stepped, torch.where(_stretches(base, count), donors, base)
    )
    mirrored = min(count // 3, _MOST_MIRRORED)
    starts[:mirrored] = _mirrored(objective, base[:mirrored])
    return starts
