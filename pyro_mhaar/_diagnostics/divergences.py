"""Counts the Hamiltonian trajectories that diverged, and finds where in the posterior they gather.

A trajectory diverges where the curvature is too great for its step, as in the neck of a funnel. The chain
then enters that region too seldom, while its effective sample size can look healthy.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.integrator import DIVERGENT

# This many divergences pass without a warning in a run of any length, so that stray ones raise no alarm.
_FEW = 10
# The share of a long run's draws that may diverge. It trades false alarms against missed bias.
_RARE = 0.0025
# Divergences gather in a tail if their mean squared distance from the posterior mean is this many variances.
# If they were spread like the draws, it would be 1.
_GATHERED = 1.5
# The standard deviations by which they must lie to one side for that side to be named.
_ONE_SIDED = 0.7
# The most sites that the warning names, to keep it short.
_MOST_NAMED = 3


class DivergenceCounter:
    """Sums the coordinates `index`, labelled by `names`, over all draws and over those that diverged."""

    #: The first draw. Sums are taken about it, so that a large mean costs no precision.
    _origin: Tensor | None
    #: `[all or divergent, :]`: the count, the sums, and the sums of squares.
    _sums: Tensor

    def __init__(self, names: list[str], index: Tensor) -> None:
        self._names, self._index = names, index
        self.load_state_dict(None)

    def add(self, states: Tensor, log_ratio: Tensor) -> None:
        """`states` is `[draw, chain, coordinate]`, and `log_ratio` that of the move that made each."""
        values = states.flatten(0, 1).index_select(1, self._index)
        self._origin = values[0].clone() if self._origin is None else self._origin
        offsets = values - self._origin
        diverged = (log_ratio < DIVERGENT).flatten().to(values)
        powers = torch.cat([torch.ones_like(diverged)[:, None], offsets, offsets.square()], 1)
        self._sums = self._sums + torch.stack([torch.ones_like(diverged), diverged]) @ powers

    def report(self) -> dict[str, Any] | None:
        """For `many_divergences`: the count, means and variances of all draws, then of the divergent."""
        if self._origin is None:
            return None
        counts, sums, squares = self._sums.cpu().split([1, len(self._names), len(self._names)], 1)
        means = sums / counts.clamp(min=1)
        variances = squares / counts.clamp(min=1) - means.square()
        return {
            "names": self._names,
            "counts": counts,
            "means": means + self._origin.cpu(),
            "variances": variances,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"names": list(self._names), "origin": self._origin, "sums": self._sums}

    def load_state_dict(self, saved: Mapping[str, Any] | None) -> None:
        """With None, or with the sums of other coordinates, it counts from now on."""
        self._origin = None
        self._sums = self._index.new_zeros(2, 1 + 2 * len(self._names), dtype=torch.float64)
        if saved and saved["names"] == self._names:
            self._origin, self._sums = saved["origin"], saved["sums"]


def many_divergences(reports: Sequence[Mapping[str, Any] | None]) -> list[str]:
    """A list with the warning's text if the chains of these reports diverged too often, or an empty one."""
    if not (given := [report for report in reports if report]):
        return []
    draws, diverged = torch.cat([report["counts"] for report in given], 1).sum(1).long().tolist()
    if diverged <= max(_FEW, _RARE * draws):
        return []
    names = max(given, key=lambda report: float(report["counts"][1]))["names"]
    counts, means, variances = (
        torch.stack([report[part] for report in given if report["names"] == names])
        for part in ("counts", "means", "variances")
    )
    shares = counts / counts.sum(0)
    mean = (shares * means).sum(0)
    squares = (shares * (variances + (means - mean[0]).square())).sum(0)
    distance, shift = (squares[1] / squares[0]).nan_to_num(0.0), (mean[1] - mean[0]) / squares[0].sqrt()
    places: dict[str, str] = {}
    for i in distance.argsort(descending=True).tolist():
        if len(places) == _MOST_NAMED or (places and distance[i] < _GATHERED):
            break
        side = "high" if shift[i] > _ONE_SIDED else "low" if shift[i] < -_ONE_SIDED else "far from its mean"
        places.setdefault(names[i].partition("[")[0], f"'{names[i]}' is {side}")
    verb = "gather" if distance.max() >= _GATHERED else "are widespread, and likeliest"
    return [
        f"{diverged:,} of the {draws:,} draws had a divergent Hamiltonian trajectory. They {verb} where "
        f"{' and '.join(places.values())}. The chains may enter that region too seldom, whatever their ESS, "
        "so tails and variances may be too small. Raise `target_accept_prob`, to 0.95 say, and compare the "
        "draws. If divergences remain, give those parameters tighter priors, or sample a combination of them "
        "that the data identify."
    ]
