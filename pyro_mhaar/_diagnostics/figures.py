"""The figures of a posterior summary: moments, quantiles, and the diagnostics of Vehtari et al. (2021).

NaN marks a draw in which an element does not exist, as in a reversible jump. Its figures are then conditional
on its existing. A conditional mean is a ratio of two means, so by the delta method its ESS is that of the
centred draws, with 0 for those that are absent, times the share of those that are present.
"""

import torch
from torch import Tensor

from .statistics import normal_scores, r_hat, split_chains, stabilised_ess

#: Chains agree if R-hat is below this, as Vehtari et al. advise.
AGREEING = 1.01
#: The keys of `figures`. "present" is the share of the draws that are not NaN.
NAMES = ("mean", "sd", "5%", "50%", "95%", "mcse_mean", "ess_bulk", "ess_tail", "r_hat", "present")
# The probabilities of the quantiles. The outer two also define the tail ESS.
_LEVELS = (0.05, 0.5, 0.95)
# The fewest draws in a chain for a diagnostic: each half needs two for a variance.
_FEWEST = 4
# The most numbers to pass to `figures` at once. It makes a few dozen temporaries of that size.
_NUMBERS = 2**18


def columns_at_once(draws: int) -> int:
    """How many columns of so many draws, over all chains, to pass to `figures` in one call."""
    return max(1, _NUMBERS // draws)


def figures(draws: Tensor) -> dict[str, Tensor]:
    """The figures `[column]` of float64 `draws` `[chain, draw, column]`. A constant has NaN diagnostics."""
    flat = draws.flatten(0, 1)
    count, mean = (~flat.isnan()).sum(0).double(), flat.nanmean(0)
    least, low, middle, high, most = _quantiles(draws, (0.0, *_LEVELS, 1.0))
    varies = least < most
    sd = torch.where(least == most, 0.0, ((flat - mean).square().nansum(0) / (count - 1).clamp(min=0)).sqrt())
    sd = torch.where(mean.isfinite(), sd, torch.nan)
    sizes = draws.new_full((4, len(mean)), torch.nan)
    if draws.shape[1] >= _FEWEST and varies.any():
        sizes[:, varies] = _diagnostics(draws[..., varies], low[varies], high[varies])
    error = torch.where(least == most, 0.0, sd / sizes[0].sqrt())
    return dict(zip(NAMES, (mean, sd, low, middle, high, error, *sizes[1:], count / len(flat))))


def _quantiles(draws: Tensor, levels: tuple[float, ...]) -> Tensor:
    """`[level, column]`, with linear interpolation. Unlike `torch.nanquantile` it takes infinite draws."""
    ordered = draws.flatten(0, 1).T.contiguous().numpy().copy()
    ordered.sort()  # several times quicker than torch's, which also finds the order
    rows = torch.from_numpy(ordered)
    places = ((~rows.isnan()).sum(1, keepdim=True) - 1).clamp(min=0) * rows.new_tensor(levels)
    below, above = rows.gather(1, places.floor().long()), rows.gather(1, places.ceil().long())
    share = places.frac()
    return torch.where(below == above, below, (1 - share) * below + share * above).T


def _diagnostics(draws: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`[4, column]`: the ESS of the mean, the bulk and tail ESS, and the rank-normalised R-hat."""
    halves = split_chains(draws)
    absent = halves.isnan()
    share = (~absent).double().mean((0, 1))

    def filled(values: Tensor) -> Tensor:
        if not absent.any():
            return values
        values = values.masked_fill(absent, torch.nan)
        return (values - values.nanmean((0, 1))).masked_fill(absent, 0.0)

    def ess(values: Tensor) -> Tensor:
        return stabilised_ess(filled(values)) * share

    scores = normal_scores(halves)
    distances = torch.where(absent, torch.nan, (halves - _quantiles(halves, (0.5,))).abs().nan_to_num(0.0))
    tail = torch.minimum(ess((halves <= low).double()), ess((halves <= high).double()))
    agreement = torch.fmax(r_hat(filled(scores)), r_hat(filled(normal_scores(distances))))
    return torch.stack([ess(halves), ess(scores), tail, agreement])


def worst(found: dict[str, Tensor]) -> int:
    """The column with the highest R-hat if the chains disagree on any, and otherwise with the lowest ESS."""
    apart = found["r_hat"].nan_to_num(0.0)
    if apart.max() > AGREEING:
        return int(apart.argmax())
    # Among columns with no ESS, a constant says more than one that never exists.
    size = torch.minimum(found["ess_bulk"], found["ess_tail"])
    return int(found["present"].argmax() if size.isnan().all() else size.nan_to_num(torch.inf).argmin())
