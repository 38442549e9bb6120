"""Looks for other modes: many points from the prior climb in one batch, and the valleys tell them apart."""

import torch
from torch import Tensor

from .newton import Surface

# The least share of the work for the first draws, and the most draws, scouts and rounds that are of use.
_DRAWN, _MOST_DRAWS, _MOST_STARTS, _MOST_ROUNDS = 0.3, 8192, 128, 120
_FEWEST_STARTS, _LEAST_ROUNDS = 4, 8
# In the prior's standard deviations. Further out, a simulator may take for ever.
_FURTHEST = 4.0
# A step grows on success and shrinks on failure, so that about one in five succeeds.
_GROW, _SHRINK = 2.0, 0.84
# The points along a line, and the dip in log-density that counts as a valley.
_LINE, _DIP = 14, 1.0
_BENDS, _TRIES = 10, 8
#: The values that `on_one_ridge` may take.
RIDGE_VALUES = _BENDS * _TRIES * _LINE


def in_widths(sqrt_cov: Tensor, offsets: Tensor) -> Tensor:
    """A vector or columns, in a fit's standard deviations. A flat fit gives infinities."""
    return torch.linalg.solve_ex(sqrt_cov, offsets).result.nan_to_num(torch.inf, torch.inf, -torch.inf)


def multi_start(
    surface: Surface, centre: Tensor, spread: Tensor, values: int, calls: int
) -> tuple[Tensor, Tensor]:
    """Points `[multi_start, parameter]` and their heights, the highest first, within `values` and `calls`."""
    # With few parameters, luck alone comes near every mode.
    drawn = max(_DRAWN, 0.7 / len(centre))
    count = min(max(int(drawn * values), 2 * _FEWEST_STARTS), _MOST_DRAWS)
    noise = torch.randn(count, len(centre), dtype=centre.dtype, device=centre.device)
    # A vague prior seldom comes near the data, so a quarter of the points are drawn near zero.
    near = (torch.arange(count, device=centre.device) % 4 == 3)[:, None]
    sizes = torch.where(near, spread.clamp(max=2.0), spread) * (0.5 * torch.randn_like(noise[:, :1])).exp()
    points = torch.where(near & (spread > 2) & (centre.abs() < 3 * spread), 0.0, centre) + (
        sizes * noise
    ).clamp(-_FURTHEST * spread, _FURTHEST * spread)
    heights = surface(points)

    starts = min(max(int((1 - drawn) * values) // 30, _FEWEST_STARTS), _MOST_STARTS, count)
    rounds = min(
        max(int((1 - drawn) * values) // starts, _LEAST_ROUNDS), max(calls, _LEAST_ROUNDS), _MOST_ROUNDS
    )
    # Half are the best. The rest are spread over the better half, so that a low start is not always lost.
    ranks = torch.linspace(starts // 2, max(count // 2, starts - 1), starts - starts // 2).long()
    chosen = heights.argsort(descending=True)[torch.cat([torch.arange(starts // 2), ranks]).to(centre.device)]
    points, heights, steps = points[chosen], heights[chosen], 0.1 * sizes[chosen]
    for turn in range(rounds):
        noise = torch.randn_like(points)
        # Every other turn moves few coordinates, each with a step of its own, since scales differ.
        moving = (
            torch.rand_like(noise) * len(centre) < 1.5
            if turn % 2
            else torch.ones_like(noise, dtype=torch.bool)
        )
        trials = points + moving * steps * noise
        reached = surface(trials)
        better = (reached > heights)[:, None]
        points, heights = torch.where(better, trials, points), torch.maximum(reached, heights)
        steps = steps * torch.where(moving, torch.where(better, _GROW, _SHRINK), 1.0)
    heights, order = heights.sort(descending=True)
    return points[order][heights.isfinite()], heights[heights.isfinite()]


def beyond_a_valley(surface: Surface, points: Tensor, laplace: Tensor, noise: float = 0.0) -> Tensor:
    """For each of `points`, whether the density dips on the straight way to `laplace`."""
    shares = torch.linspace(0, 1, _LINE).to(points)[:, None, None]
    heights = surface((points + shares * (laplace - points)).flatten(0, 1)).reshape(_LINE, -1)
    return _dips(heights, noise)


def _dips(heights: Tensor, noise: float) -> Tensor:
    rims = torch.minimum(heights.cummax(0).values, heights.flip(0).cummax(0).values.flip(0))
    return (rims - heights > _DIP + noise).any(0)


def on_one_ridge(surface: Surface, first: Tensor, second: Tensor, sqrt_cov: Tensor) -> bool:
    """Whether some curved way between two summits has no dip. Points of the straight way climb sideways."""
    along = in_widths(sqrt_cov, second - first)
    points = torch.linspace(0, 1, _LINE).to(along)[:, None] * along
    heights, steps = (
        surface(first + points @ sqrt_cov.mT),
        torch.full_like(points[:, :1], 0.05 * float(along.norm())),
    )
    inner = torch.arange(_LINE, device=along.device) % (_LINE - 1) > 0
    for _ in range(_BENDS if len(along) > 1 else 0):
        if not _dips(heights, 0.0):
            break
        noise = torch.randn(_TRIES, *points.shape, dtype=along.dtype, device=along.device)
        noise = noise - (noise @ along)[..., None] * along / along.square().sum()
        trials = points + steps * noise * torch.randn_like(noise[..., :1]).exp()
        reached, best = surface(first + trials.flatten(0, 1) @ sqrt_cov.mT).reshape(_TRIES, -1).max(0)
        better = (reached > heights) & inner
        chosen = trials[best, torch.arange(_LINE, device=along.device)]
        points, heights = torch.where(better[:, None], chosen, points), torch.where(better, reached, heights)
        steps = steps * torch.where(better, 1.0, 0.4)[:, None]
    # Neighbours that have climbed onto different hills have a valley between them.
    between = surface(first + (points[1:] + points[:-1]) / 2 @ sqrt_cov.mT)
    return not _dips(torch.stack([heights[:-1], between], 1).flatten(), 2 * _DIP) and not _dips(heights, 0.0)


def log_mass(surface: Surface, centre: Tensor, sqrt_cov: Tensor, others: Tensor, count: int) -> float:
    """By importance sampling, of the part of the space that is nearer this centre than the `others`."""
    size, freedom = len(centre), 8.0
    distribution = torch.distributions.StudentT(freedom, torch.zeros_like(centre), 1.0, validate_args=False)
    white = distribution.sample((count,))
    weights = (
        surface(centre + white @ sqrt_cov.mT)
        - distribution.log_prob(white).sum(-1)
        + sqrt_cov.slogdet().logabsdet
    )
    if len(others):
        alternatives = in_widths(sqrt_cov, (others - centre).mT).mT
        # A rival within the fit's own width is a peak on this mode's slope, and takes nothing from it.
        alternatives = alternatives[alternatives.square().sum(-1) > size + 3]
        weights = weights.masked_fill(
            (2 * white @ alternatives.mT > alternatives.square().sum(-1)).any(-1), -torch.inf
        )
    # The largest weights are cut, or one lucky point would decide.
    weights = weights.clamp(max=weights.topk(max(count // 50, 1)).values[-1].clamp(min=weights.max() - 5))
    return float(weights.logsumexp(0) - torch.tensor(float(count)).log())
