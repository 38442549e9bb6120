"""Diagnoses poor mixing, and writes a warning whose advice fits the cause.

It uses the rank-normalised split R-hat and the bulk and tail effective sample size (ESS) of Vehtari, Gelman,
Simpson, Carpenter and Bürkner (2021), and the ESS of the mean on the user's own scale.
"""

import enum
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.medians import median

from .divergences import many_divergences
from .statistics import effective_sample_size, normal_scores, split_r_hat, tail_ess

# An ESS below this is low: the Monte Carlo error of a mean is then over a tenth of a standard deviation.
_LOW_ESS = 100.0
# An ESS of this share of all draws is never low. The run is then only short.
_HEALTHY_SHARE = 0.1
# The factor on the ESS limit for latents. The worst of many is more often low by chance, and matters less.
_FOR_LATENTS = 0.3
# The factor on the limit for a tail ESS, which rests on few draws and so is noisier.
_FOR_TAILS = 0.5
# R-hat is high above this conventional limit, which `_CHANCE` raises for a short run.
_HIGH_R_HAT = 1.1
# By chance, the squared R-hat of a healthy run can exceed 1 by up to this divided by its ESS.
_CHANCE = 15.0
# A chain with a lower ESS has not crossed the posterior, so its autocorrelation time is not known.
_CROSSED = 8.0
# Chains disagree if their own ESS add up to this multiple of their joint one. If they agreed it would be 1.
_DISAGREEING = 4.0
# The most sites that the warning names, to keep it short.
_MOST_NAMED = 4


class _Cause(enum.Enum):
    """A cause of poor mixing. Its value is the advice to the user."""

    APART = (
        "The chains settled in different places, and a longer run is unlikely to join them. Compare the "
        "chains. If they show modes of the posterior, order the components or rule modes out in the prior. "
        "If one is stuck far from the data, set the start with `init_strategy`."
    )
    UNSETTLED = (
        "A chain is still drifting, or has hardly left its start, so the draws do not show how long a run "
        "would be enough. Warm up for 1,000 steps or more with `adapt` on, start nearer the data with "
        "`init_strategy`, and read `kernel.explain()`."
    )
    SLOW = (
        "Run at least {longer} times as long, with a warm-up of 1,000 steps or more. If that does not help, "
        "read `kernel.explain()`, and look for parameters that the data cannot tell apart."
    )
    TAILS = (
        "The centre mixed well, but the visits to a tail were few and long, so means and intervals are less "
        "sure than medians. Run at least {longer} times as long, or choose a prior with lighter tails."
    )


def never_moved(names: list[str]) -> list[str]:
    text = (
        f"Site {name_some(names)} never moved after warm-up. Unless the data leave only one value, the "
        "draws do not show its posterior. Start elsewhere with `init_strategy`, run a longer warm-up, raise "
        "`num_particles`, and read `kernel.explain()`."
    )
    return [text] if names else []


def poor_mixing(reports: Sequence[Mapping[str, Any] | None]) -> list[str]:
    """The texts of the warnings that the chains of these reports together call for."""
    given, by_columns = [report for report in reports if report], defaultdict(list)
    for report in given:
        if report.get("names"):
            by_columns[tuple(report["names"]), report["count"]].append(report)
    found = many_divergences([report.get("divergences") for report in given])
    return found + [text for together in by_columns.values() for text in _mixing_warnings(together)]


def _ess(draws: Tensor) -> Tensor:
    """The ESS, but infinite for a constant, which has its own warning, and a wholly antithetic chain."""
    ess = effective_sample_size(draws)
    return torch.where(ess > 0, ess, torch.inf)


def _mixing_warnings(reports: Sequence[Mapping[str, Any]]) -> list[str]:
    """The warning of poor mixing, if any, for reports with the same columns and the same number of draws."""
    # A group with more chains may have kept every second or fourth of the draws that another has.
    length = min(report["draws"].shape[1] for report in reports)
    draws = torch.cat([each["draws"][:, :: round(each["draws"].shape[1] / length)] for each in reports])
    names, total = reports[0]["names"], len(draws) * reports[0]["count"]
    scores = normal_scores(draws)
    bulk, tail = _ess(scores), torch.minimum(tail_ess(scores), _ess(draws))
    folded = normal_scores((scores - median(scores.flatten(0, 1), 0)).abs())
    r_hat = torch.fmax(split_r_hat(scores), split_r_hat(folded))

    is_parameter = torch.arange(len(names), device="cpu") < reports[0]["parameters"]
    least = min(_LOW_ESS, _HEALTHY_SHARE * total) * torch.where(is_parameter, 1.0, _FOR_LATENTS)
    highest = (1 + _CHANCE / least).sqrt().clamp(min=_HIGH_R_HAT)
    in_bulk = (bulk < least) | (is_parameter & (r_hat > highest))
    poor = in_bulk | (tail < _FOR_TAILS * least)
    ess = torch.where(in_bulk, bulk, tail)

    worst: dict[tuple[str, bool], int] = {}
    for i in sorted(poor.nonzero()[:, 0].tolist(), key=lambda i: (not is_parameter[i], ess[i])):
        worst.setdefault((names[i].partition("[")[0], i in reports[0]["restated"]), i)
    if not worst:
        return []
    named, rows = list(worst.values())[:_MOST_NAMED], defaultdict(list)
    for i in named:
        subject = f"the state that '{names[i]}' updates" if i in reports[0]["restated"] else f"'{names[i]}'"
        rows[_cause(scores[..., i], float(ess[i])) if in_bulk[i] else _Cause.TAILS].append(
            (f"{subject} has an ESS of {ess[i]:.0f} and a split R-hat of {r_hat[i]:.2f}", float(ess[i]))
        )
    parts = [
        f"{'; '.join(text for text, _ in found)}. "
        + cause.value.format(longer=max(2, round(4 * _LOW_ESS / min(size for _, size in found))))
        for cause, found in rows.items()
    ]
    more = f" {len(worst) - len(named)} more sites mixed poorly." if len(worst) > len(named) else ""
    return [f"The {total:,} draws mixed too poorly to be trusted: {' Also, '.join(parts)}{more}"]


def _cause(scores: Tensor, ess: float) -> _Cause:
    """The cause of poor mixing in one column of normal scores `[chain, draw]`, whose joint ESS is `ess`."""
    own = effective_sample_size(scores.T[None]).abs().nan_to_num(0.0).clamp(max=scores.shape[1])
    # With a joint ESS that is not low, it was R-hat that found them to differ, in spread.
    if len(own) > 1 and own.median() > _CROSSED and (own.sum() > _DISAGREEING * ess or ess > _LOW_ESS):
        return _Cause.APART
    return _Cause.UNSETTLED if own.median() < _CROSSED else _Cause.SLOW
