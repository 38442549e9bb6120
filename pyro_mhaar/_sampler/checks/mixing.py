"""Estimates each watched coordinate's ESS and split R-hat as the run goes, in constant memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._errors import name_some

from .statistics import effective_sample_size

# Draws are summed in at most this many bins. When those are full, neighbours merge.
_BINS = 128
# Shorter chains are not judged.
_ENOUGH = 100
# An ESS is low under the first figure, unless it is at least the second share of all draws. The worst of many
# latents is low by chance more often, and matters less, so theirs must be lower by the third.
_LOW_ESS, _HEALTHY_SHARE, _FOR_LATENTS = 100.0, 0.1, 0.3
_HIGH_R_HAT, _CHANCE = 1.1, 15.0
_NAMED = 4


class Watch:
    """`names` labels the columns of what `add` is given. The first `parameters` of them matter most.

    The columns of a `restated` site hold the state that it updates.
    """

    def __init__(self, names: list[str], parameters: int, restated: Sequence[str] = ()) -> None:
        self.names, self.parameters, self._restated = names, parameters, list(restated)
        self._count, self._width = 0, 1
        self._origin: Tensor | None = None
        #: `[bin, sum or sum of squares, chain, column]`, of the draws less the first.
        self._bins: Tensor | None = None

    def add(self, values: Tensor) -> None:
        """`values` is `[draw, chain, column]`."""
        if self._origin is None or self._bins is None:
            self._origin, self._bins = values[0].clone(), values.new_zeros(_BINS, 2, *values.shape[1:])
        offsets = values - self._origin
        powers = torch.stack([offsets, offsets.square()], 1)
        while len(powers):
            if self._count == _BINS * self._width:
                merged = self._bins.unflatten(0, (-1, 2)).sum(1)
                self._bins, self._width = torch.cat([merged, torch.zeros_like(merged)]), 2 * self._width
            first, begun = divmod(self._count, self._width)
            # Several whole bins, or as much of one as there is.
            bins = 1 if begun else max(1, min(len(powers) // self._width, _BINS - first))
            count = min(bins * self._width - begun, len(powers))
            self._bins[first : first + bins] += powers[:count].unflatten(0, (bins, -1)).sum(1)
            self._count, powers = self._count + count, powers[count:]

    def report(self) -> dict[str, Any] | None:
        """Plain data on the full bins, for `poor_mixing`. None if there are too few draws."""
        if self._count < _ENOUGH or self._bins is None or self._origin is None:
            return None
        means, squares = (self._bins[: self._count // self._width] / self._width).unbind(1)
        return {
            "names": self.names,
            "parameters": self.parameters,
            "restated": self._restated,
            "count": self._count,
            "draws": len(means) * self._width,
            "means": (means + self._origin).transpose(0, 1).cpu(),
            "variances": (squares - means.square()).clamp(min=0).transpose(0, 1).cpu(),
        }

    def still(self) -> list[str]:
        """The columns that never changed in some chain."""
        if self._count < _ENOUGH or self._bins is None:
            return []
        return [
            name for name, same in zip(self.names, (self._bins[:, 1].sum(0) == 0).any(0).tolist()) if same
        ]

    def state_dict(self) -> dict[str, Any]:
        bins = None if self._bins is None else self._bins.clone()
        return {"count": self._count, "width": self._width, "origin": self._origin, "bins": bins}

    def load_state_dict(self, saved: Mapping[str, Any] | None) -> None:
        """With None, it watches from now on."""
        saved = saved or Watch([], 0).state_dict()
        self._count, self._width, self._origin = saved["count"], saved["width"], saved["origin"]
        self._bins = None if saved["bins"] is None else saved["bins"].clone()


def never_moved(names: list[str]) -> list[str]:
    text = (
        f"Site {name_some(names)} never moved after warm-up. Unless the data leave only one value, the "
        "draws do not show its posterior. Run a longer warm-up, raise `num_particles`, and read "
        "`kernel.explain()`."
    )
    return [text] * bool(names)


def _variance(means: Tensor, variances: Tensor, dims: tuple[int, ...]) -> Tensor:
    return variances.mean(dims) + means.var(dims, correction=0)


def poor_mixing(reports: Sequence[Mapping[str, Any] | None]) -> list[str]:
    """A warning's text, if the chains of these reports together call for one."""
    given = [report for report in reports if report]
    alike = [
        each for each in given if (each["names"], each["draws"]) == (given[0]["names"], given[0]["draws"])
    ]
    if len(alike) < len(given):
        return [text for report in given for text in poor_mixing([report])]
    if not given or not given[0]["names"]:
        return []
    means, variances = (torch.cat([report[part] for report in given]) for part in ("means", "variances"))
    names, (chains, bins, _) = given[0]["names"], means.shape
    draws, variance = chains * given[0]["draws"], _variance(means, variances, (0, 1))
    # The error of the mean is that of the bins' mean, which have their own autocorrelation.
    error = means.var((0, 1)) / effective_sample_size(means).nan_to_num(1.0).clamp(1, chains * bins)
    ess = (variance / error).clamp(max=draws)
    halves = [part[:, : bins // 2 * 2].reshape(2 * chains, bins // 2, -1) for part in (means, variances)]
    r_hat = (1 + halves[0].mean(1).var(0) / _variance(halves[0], halves[1], (1,)).mean(0)).sqrt()

    is_parameter = torch.arange(len(names), device="cpu") < given[0]["parameters"]
    least = min(_LOW_ESS, _HEALTHY_SHARE * draws) * torch.where(is_parameter, 1.0, _FOR_LATENTS)
    # With few effective draws, the halves of a healthy chain differ by chance.
    highest = (1 + _CHANCE / least).sqrt().clamp(min=_HIGH_R_HAT)
    # What never moved has no variance, and a warning of its own.
    poor = (variance > 0) & ((ess < least) | (is_parameter & (r_hat > highest)))
    if not poor.any():
        return []
    worst: dict[str, int] = {}
    for i in sorted(poor.nonzero()[:, 0].tolist(), key=lambda i: (not is_parameter[i], ess[i])):
        worst.setdefault(names[i].partition("[")[0], i)
    subjects = {
        i: f"the state that '{names[i]}' updates" if site in given[0].get("restated", ()) else f"'{names[i]}'"
        for site, i in worst.items()
    }
    rows = [
        f"{subject} has an ESS of {ess[i]:.0f} and a split R-hat of {r_hat[i]:.2f}"
        for i, subject in subjects.items()
    ]
    more = f"; and {len(rows) - _NAMED} more sites" * (len(rows) > _NAMED)
    longer = max(2, round(4 * _LOW_ESS / float(ess[poor].min().clamp(min=1))))
    return [
        f"The {chains * given[0]['count']:,} draws mixed too poorly to be trusted: "
        f"{'; '.join(rows[:_NAMED])}{more}. Run at least {longer} times as long, with a warm-up of 1,000 "
        "steps or more. If that does not help, read `kernel.explain()`, and look for parameters that the "
        "data cannot tell apart."
    ]
