"""Moves the chains to the bulk of the posterior before their first sweep, by a few climbs.

Each chain climbs from its own start and keeps its own values of all that the optimiser holds fixed, so that
R-hat can show what the search has missed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._model.density.saturation import Saturation

from .climbing import Climber, Ends, Peak
from .starts import Pool

#: The most chains that climb from their own starts. Further ones begin around where those end.
MOST_OWN = 8
# The most dispersed starts beside theirs. The search for modes tries more, once the chains are tuned.
_MOST_DISPERSED = 48
# The most coordinates of all those starts. In many dimensions, a few more starts would find little.
_MOST_COORDINATES = 1200
# The most ends at which a Gaussian is fitted to choose among them, besides the chains' own.
_MOST_COMPARED = 3
# An end this far below the best in log-density, and further by one for each coordinate, is not compared.
_HOPELESS = 10.0
# A climb that ends within this squared Mahalanobis distance of a fit, plus the dimension, shares that fit.
_SAME = 3.0
# The factor by which several chains are spread wider than the fit, as R-hat assumes.
_OVERDISPERSED = 1.5
# The most distinct states around a peak, since each needs its latents drawn. Further chains repeat them.
_MOST_DISTINCT = 32


def find_peaks(
    climber: Climber, state: Tensor, searching: bool, pinned: bool
) -> tuple[Peak | None, list[Peak | None]]:
    """The peak to tune at, and that at which each of the first chains should begin. Any may be None.

    Unless `searching`, or if the user has `pinned` the starts, the chains keep to the modes that they are in.
    """
    objective, budget = climber.objective, climber.objective.problem.budget
    own = state[: max(min(MOST_OWN, climber.affordable(0.3)), 1)]
    count = min(
        climber.affordable(0.15) - len(own), _MOST_DISPERSED, _MOST_COORDINATES // len(climber.scale) + 2
    ) * (searching and not pinned)
    starts = (
        torch.cat([own, Pool(objective, own[0], climber.scale, count, relabel=False).take(count)])
        if count > 0
        else own
    )
    climber.comparing = len(starts) > 1
    with budget.part(0.45 if objective.has_gradient else 0.8):
        ends = climber.climb(starts, data_first=(len(starts) - len(own)) // 3)
    if not ends.values.isfinite().any():
        return None, [None]
    best = int(_merits(ends).argmax()) if count > 0 else 0
    if (again := objective.refitted(ends.states[best])) is not None:
        ranked = _ranked(ends)
        chosen = ranked[ranked >= len(own)][:_MOST_COMPARED]
        states = ends.states.index_copy(0, chosen.new_tensor([best]), again[None])
        with budget.part(0.35):
            ends = climber.climb(torch.cat([states[: len(own)], states[chosen]]))

    apart = pinned or not searching or bool(len(objective.held))
    peaks = _peaks(climber, ends, len(own) * apart)
    found = [
        peak
        for peak in {id(each): each for each in peaks if each}.values()
        if _is_sound(climber, peak, pinned)
    ]
    homes = [peak if any(peak is each for each in found) else None for peak in peaks[: len(own)]]
    if pinned or not found:
        return next(filter(None, homes), None), homes
    # The dispersed starts hold what the first chain holds, so only their peaks compete with its own.
    comparable = [peak for peak in found if torch.equal(peak.state[objective.held], own[0, objective.held])]
    main = max(comparable if comparable and objective.whole else found, key=lambda peak: peak.log_mass)
    return main, [main, *[home if apart and home else main for home in homes[1:]]]


def _merits(ends: Ends) -> Tensor:
    """By what to rank the ends: their log-densities, unless the highest has not converged.

    That one may be running down a funnel, where the density has no bound. Then the optimiser's own estimate
    of the volume around each end counts too.
    """
    if ends.paths is None or ends.converged[ends.values.argmax()]:
        return ends.values
    return log_weight(ends.values + ends.spreads.log().sum(1))


def _ranked(ends: Ends) -> Tensor:
    """The ends in the order of their better rank, by density or by merit.

    Density favours the neck of a funnel and volume favours a plateau, so masses must decide between them.
    """
    ranks = [each.argsort(descending=True, stable=True).argsort() for each in (ends.values, _merits(ends))]
    return torch.minimum(*ranks).argsort(stable=True)


def _peaks(climber: Climber, ends: Ends, required: int) -> list[Peak | None]:
    """The peak at each end: at the first `required`, and at the best of the rest. Others may have None."""
    peaks: list[Peak | None] = [None] * len(ends.values)
    size, held, compared = ends.positions.shape[1], ends.states[:, climber.objective.held], 0
    merits = _merits(ends)
    leaders = {*range(required), int(ends.values.argmax()), int(merits.argmax())}
    for row in [*_ranked(ends).tolist(), *range(required)]:
        high = any(each[row] > each.max() - _HOPELESS - size for each in (ends.values, merits))
        settled = bool(ends.converged[row]) or not any(peak and peak.converged for peak in peaks)
        promising = compared < _MOST_COMPARED and high and settled
        if peaks[row] or not ends.values[row].isfinite():
            continue
        if row in leaders or (promising and climber.objective.problem.budget.room):
            peaks[row] = peak = climber.heaviest_on_the_way(ends, row, climber.peak(ends, row))
            near = (peak.fit.distances(ends.positions) < _SAME + size) & (held == held[row]).all(1)
            peaks, compared = (
                [old or (peak if same else None) for old, same in zip(peaks, near.tolist())],
                compared + 1,
            )
    return peaks


def _is_sound(climber: Climber, peak: Peak, pinned: bool) -> bool:
    """Whether the peak has mass, and is not on a plateau that torch's clamping of a probability has made."""
    model = climber.objective.problem.model
    return peak.log_mass > -torch.inf and (
        pinned or not Saturation(model).clamped(model.outward(peak.state[None]))
    )


def spread_chains(climber: Climber, state: Tensor, homes: Sequence[Peak | None]) -> Tensor:
    """New states for the chains, each around `homes[chain % len(homes)]`. One with no home stays put."""
    objective, moved = climber.objective, state.clone()
    turns = torch.arange(len(state), device=state.device) % len(homes)
    for peak in {id(home): home for home in homes if home}.values():
        rows = turns.new_tensor([home is peak for home in homes], dtype=torch.bool)[turns].nonzero()[:, 0]
        around = climber.scattered(
            peak, min(len(rows), _MOST_DISTINCT), 1.0 if len(state) == 1 else _OVERDISPERSED
        )
        around = objective.completed(torch.cat([around, peak.state[None]]))
        possible = objective.problem.log_densities(around).isfinite()
        if possible.any():
            around = around[possible][:-1] if possible[:-1].any() and possible[-1] else around[possible]
            moved[rows] = around[torch.arange(len(rows), device=rows.device) % len(around)]
    return moved
