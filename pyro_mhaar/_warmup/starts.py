"""Dispersed starts for the optimiser: around the prior, around a chain's own start, and between modes."""

import torch
from torch import Tensor

from .objectives import Objective

# The furthest start on the slow path, in the prior's standard deviations. Beyond it a simulator may not end.
_FURTHEST = 4.0
# The widest spread of a logarithm. A vague prior on a precision spans more than a float can hold.
_WIDEST_LOGARITHM = 4.0
# The spread around a chain's own start, in first steps. A vague prior seldom comes near the data.
_NEARBY = 20.0
# The most points that are drawn for each start, of which the best are kept. In few dimensions, they alone
# come near every mode.
_MOST_DRAWN = 32


def _noise(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def _with_new_categories(objective: Objective, states: Tensor) -> Tensor:
    """The states with every categorical coordinate drawn uniformly."""
    layout = objective.problem.layout
    low, high, categorical = map(layout.tensor, (layout.low, layout.high, layout.categorical))
    return torch.where(categorical, low - 0.5 + (high - low + 1) * torch.rand_like(states), states)


def _drawn(objective: Objective, state: Tensor, scale: Tensor, count: int, relabel: bool) -> Tensor:
    """`count` states, in turn from around the prior and from around `state`, with widely mixed spreads."""
    layout, index = objective.problem.layout, objective.index
    centre, spread = layout.prior.nan_to_num(0.0, 0.0, 0.0)
    logarithm = layout.zero.isinf()
    middle = torch.where(
        logarithm, centre.clamp(state - _WIDEST_LOGARITHM, state + _WIDEST_LOGARITHM), centre
    )
    reach = torch.where(logarithm, spread.clamp(max=_WIDEST_LOGARITHM), spread)
    noise = (0.7 * _noise(state, count, 1)).exp() * _noise(state, count, layout.size)
    noise = noise.clamp(-_FURTHEST, _FURTHEST) if objective.problem.slow_reason else noise
    wide = objective.from_prior(middle + reach * noise)[:, index]
    near = state[index] + reach[index].minimum(_NEARBY * scale) * noise[:, index]
    turns = torch.arange(count, device=state.device)[:, None]
    states = state.expand(count, -1).index_copy(1, index, torch.where(turns % 2 == 0, wide, near))
    relabelled = _with_new_categories(objective, states)
    if not relabel:
        relabelled[:, objective.held] = state[objective.held]
    # Categories that are drawn at random are often impossible together, so some starts keep theirs.
    return torch.where(turns % 8 < 6, relabelled, states)


def dispersed(objective: Objective, state: Tensor, scale: Tensor, count: int, relabel: bool) -> Tensor:
    """Up to `count` starts of positive density. With `relabel`, held categories are dispersed too.

    Half are the best of many draws. The rest are taken at random, since the best may all lie in one mode.
    """
    each = objective.cost(2) - objective.cost(1) + 0.05 * len(state)
    drawn = int(min(max(0.15 * objective.problem.budget.room / each, count), _MOST_DRAWN * count))
    objective.problem.budget.charge(0.05 * len(state) * drawn)
    states = _drawn(objective, state, scale, drawn, relabel)
    values, _ = objective.given(states)(objective.position(states), torch.arange(drawn, device=state.device))
    order = values.argsort(descending=True)[: int(values.isfinite().sum())]
    rest = order[count // 2 :]
    rest = rest[torch.randperm(len(rest), device=state.device)[: count - count // 2]]
    return states[torch.cat([order[: count // 2], rest])]


def recombined(modes: Tensor, spreads: Tensor, others: Tensor, count: int) -> Tensor:
    """`count` starts near the states of `modes`, whose coordinates have the standard deviations `spreads`.

    Half take a long random step. The others copy a stretch of coordinates from one of the `others`, which
    changes one site, a few units, or part of a series.
    """
    size, turns = modes.shape[1], torch.arange(count, device=modes.device)
    base, spread = modes[turns // 2 % len(modes)], spreads[turns // 2 % len(modes)]
    stepped = base + spread * (1.5 + 0.8 * _noise(base, count, 1)).exp() * _noise(base, count, size)
    first, length = torch.rand(2, count, 1, dtype=base.dtype, device=base.device)
    offsets = torch.arange(size, device=base.device) - (first * (size - 1)).floor()
    stretch = (offsets >= 0) & (offsets < (size / 2) ** length)
    donors = others[torch.randint(len(others), (count,), device=base.device)]
    return torch.where((turns % 2 == 0)[:, None], stepped, torch.where(stretch, donors, base))
