"""Multi-start optimisation from the prior, with tests of whether two points lie in one mode.

The starts are optimised in one batch, each by a (1+1) evolution strategy with the one-fifth success rule
(Rechenberg, 1973). Two points lie in different modes if the density dips between them.
"""

import torch
from torch import Tensor

from .newton import Surface

# The least share of the evaluations that goes to the first random draws. The rest optimise some of them.
_DRAWN = 0.3
# The most first draws, which bounds the cost when evaluations are cheap.
_MOST_DRAWS = 8192
# The most draws to optimise. More cover more modes, but leave fewer steps for each.
_MOST_STARTS = 128
# The most steps for each start. It need only reach a basin, as another optimiser finishes the work.
_MOST_ROUNDS = 120
# The fewest starts, so that a small budget still tries several places.
_FEWEST_STARTS = 4
# The fewest steps for each start, so that a small budget still improves on the draws.
_LEAST_ROUNDS = 8
# The furthest draw, in the prior's standard deviations. Beyond it a user's simulator may not end.
_FURTHEST = 4.0
# The factor by which a step size grows after a success.
_GROW = 2.0
# The factor after a failure. Four of these cancel one success, so about one step in five succeeds.
_SHRINK = 0.84
# The points at which a line is tested for a dip. More find narrower valleys, at a higher cost.
_LINE = 14
# The dip in log-density that counts as a valley. A chain crosses a shallower one easily.
_DIP = 1.0
# The most rounds in which a path bends towards a ridge. More follow a more curved one, at a higher cost.
_BENDS = 10
# The random sideways steps tried for each point in such a round, of which the best is kept.
_TRIES = 8
#: Roughly the most evaluations that `on_one_ridge` takes, for callers to compare with their budget.
RIDGE_VALUES = _BENDS * _TRIES * _LINE


def in_widths(sqrt_cov: Tensor, offsets: Tensor) -> Tensor:
    """`offsets`, a vector or columns, whitened by `sqrt_cov`. A singular factor gives infinities."""
    return torch.linalg.solve_ex(sqrt_cov, offsets).result.nan_to_num(torch.inf, torch.inf, -torch.inf)


def multi_start(
    surface: Surface, centre: Tensor, spread: Tensor, values: int, calls: int
) -> tuple[Tensor, Tensor]:
    """Roughly optimised points `[start, parameter]` and their finite log-densities, the highest first.

    `centre` and `spread` are the prior's location and scale. The budget is `values` evaluations of `surface`,
    in `calls` batches.
    """
    # With few parameters, random draws alone come near every mode, so they get more of the budget.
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


def beyond_a_valley(surface: Surface, points: Tensor, centre: Tensor, noise: float = 0.0) -> Tensor:
    """For each of `points`, whether the density dips on the straight line to the mode at `centre`."""
    shares = torch.linspace(0, 1, _LINE).to(points)[:, None, None]
    heights = surface((points + shares * (centre - points)).flatten(0, 1)).reshape(_LINE, -1)
    return _dips(heights, noise)


def _dips(heights: Tensor, noise: float) -> Tensor:
    """Whether log-densities `[position, ...]` along a path dip by more than `_DIP + noise`."""
    rims = torch.minimum(heights.cummax(0).values, heights.flip(0).cummax(0).values.flip(0))
    return (rims - heights > _DIP + noise).any(0)


def on_one_ridge(surface: Surface, first: Tensor, second: Tensor, sqrt_cov: Tensor) -> bool:
    """Whether a curved path without a dip is found between the modes `first` and `second`.

    It starts from the straight line, whose inner points are optimised at right angles to it.
    """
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
    # Check the midpoints too: neighbours may have moved onto different ridges, with a valley between.
    between = surface(first + (points[1:] + points[:-1]) / 2 @ sqrt_cov.mT)
    return not _dips(torch.stack([heights[:-1], between], 1).flatten(), 2 * _DIP) and not _dips(heights, 0.0)


def log_mass(surface: Surface, centre: Tensor, sqrt_cov: Tensor, others: Tensor, count: int) -> float:
    """The log mass of the region that is nearer to `centre` than to the `others`, in the metric of its fit.

    It is estimated by importance sampling, from `count` Student-t draws.
    """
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
        # Another mode within this fit's own width is a bump on its side, and takes no mass from it.
        alternatives = alternatives[alternatives.square().sum(-1) > size + 3]
        weights = weights.masked_fill(
            (2 * white @ alternatives.mT > alternatives.square().sum(-1)).any(-1), -torch.inf
        )
    # Truncate the largest weights, or one lucky point would decide.
    weights = weights.clamp(max=weights.topk(max(count // 50, 1)).values[-1].clamp(min=weights.max() - 5))
    return float(weights.logsumexp(0) - torch.tensor(float(count)).log())
