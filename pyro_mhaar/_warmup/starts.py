"""Dispersed starts for the optimiser: around the prior, around a chain's own start, and between modes."""

import torch
from torch import Tensor

from pyro_mhaar._model.sites.handlers import if_it_runs
from pyro_mhaar._model.sites.survey import Survey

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
_MOST_RUNS = 32
# Microseconds for such a run, besides its sites.
_RUN = 150.0
# Microseconds for each site in it.
_EACH_SITE = 250.0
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


def _from_the_model(objective: Objective, state: Tensor, most: int) -> list[Tensor]:
    """Draws from the prior by runs of the model. Only they find a narrow mode that the prior itself has."""
    problem, drawn = objective.problem, []
    each = _RUN + _EACH_SITE * len(problem.layout.sites) + 3 * problem.model.cost[1]
    for _ in range(min(most, int(0.1 * problem.budget.room / each))):
        problem.budget.charge(each)
        with torch.inference_mode(False), torch.no_grad(), if_it_runs():
            drawn.append(Survey(problem.model.written.layout, None, {}, 1).run(problem.program)[1])
    drawn = [problem.model.inward(each)[objective.index] for each in drawn]
    return [state.index_copy(0, objective.index, each) for each in drawn]


def dispersed(objective: Objective, state: Tensor, scale: Tensor, count: int, relabel: bool) -> Tensor:
    """Up to `count` starts of positive density. With `relabel`, held categories are dispersed too.

    Some are draws from the prior, and some the best of many points. The rest are taken at random, since the
    best may all lie in one mode.
    """
    each = objective.cost(2) - objective.cost(1) + 0.05 * len(state)
    drawn = int(min(max(0.15 * objective.problem.budget.room / each, count), _MOST_DRAWN * count))
    objective.problem.budget.charge(0.05 * len(state) * drawn)
    prior = _from_the_model(objective, state, min(count // 4, _MOST_RUNS))
    states = torch.cat([*[each[None] for each in prior], _drawn(objective, state, scale, drawn)])
    relabelled = with_new_categories(objective, states)
    if not relabel:
        relabelled[:, objective.held] = state[objective.held]
    rows = torch.arange(len(states), device=state.device)
    # Categories that are drawn at random are often impossible together, so some starts keep theirs.
    states = torch.where(rows[:, None] % 8 < 7, relabelled, states)
    values, _ = objective.given(states)(objective.position(states), rows)
    priority = torch.rand_like(values)
    priority[values.argsort(descending=True)[: count // 4]] = 1.0
    priority[: len(prior)] = 2.0
    chosen = priority.masked_fill(~values.isfinite(), -1.0).argsort(descending=True, stable=True)
    return states[chosen[: min(count, int(values.isfinite().sum()))]]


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
