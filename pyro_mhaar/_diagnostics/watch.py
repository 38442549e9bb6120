"""Keeps a thinned copy of the draws, in bounded memory, from which mixing is judged when the run ends.

Thinning hides only short autocorrelation times. An effective sample size that is low enough to warn of is far
below the number of draws that are kept.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

# The most numbers that are kept, which bounds the memory at 8 MB.
_NUMBERS = 2**20
# The most draws kept of each chain, ample to detect a low ESS. When they are full, every other is dropped.
_MOST_DRAWS = 2048
# The least room for draws, however many chains and columns there are, since a split R-hat needs this many.
_FEWEST_DRAWS = 64
# Shorter chains are not judged, as their ESS and R-hat would be too noisy.
_ENOUGH = 100


class Watch:
    """A thinned copy of the monitored columns, which `names` labels.

    The first `parameters` of them are judged more strictly than the rest. Those numbered in `reparameterised`
    hold the state that their site updates, such as a running sum, and not the site's own value.
    """

    #: `[draw, chain, column]`, with room for more draws.
    _kept: Tensor | None

    def __init__(self, names: list[str], parameters: int, reparameterised: Sequence[int] = ()) -> None:
        self.names, self._parameters, self._reparameterised = names, parameters, list(reparameterised)
        self.load_state_dict(None)

    def add(self, draws: Tensor, read: Callable[[Tensor], Tensor] = lambda draws: draws) -> None:
        """Take in a block of `draws`. `read` turns those that are kept into `[draw, chain, column]`."""
        if self._kept is None:
            chains = draws.shape[1]
            fitting = max(_NUMBERS // (chains * max(len(self.names), 1)), _FEWEST_DRAWS)
            room = min(1 << fitting.bit_length() - 1, _MOST_DRAWS)
            self._kept = draws.new_zeros(room, chains, len(self.names))
        while self._count + len(draws) > len(self._kept) * self._stride:
            self._kept = torch.cat([self._kept[::2], torch.zeros_like(self._kept[::2])])
            self._stride *= 2
        if len(due := draws[-self._count % self._stride :: self._stride]):
            self._kept[self._filled : self._filled + len(due)] = read(due)
        self._count += len(draws)

    @property
    def _filled(self) -> int:
        return -(-self._count // self._stride)

    def report(self) -> dict[str, Any] | None:
        """Plain data for `poor_mixing`. None if there are too few draws."""
        if self._count < _ENOUGH or self._kept is None:
            return None
        return {
            "names": self.names,
            "parameters": self._parameters,
            "restated": self._reparameterised,
            "count": self._count,
            "draws": self._kept[: self._filled].transpose(0, 1).to("cpu", copy=True),
        }

    def stuck(self) -> list[str]:
        """The columns that never changed in some chain."""
        if self._count < _ENOUGH or self._kept is None:
            return []
        same = (self._kept[: self._filled] == self._kept[0]).all(0).any(0)
        return [name for name, unchanged in zip(self.names, same.tolist()) if unchanged]

    def state_dict(self) -> dict[str, Any]:
        state = {"names": list(self.names), "count": self._count, "stride": self._stride}
        if self._kept is None:
            return state | {"draws": None, "room": 0}
        return state | {"draws": self._kept[: self._filled].clone(), "room": len(self._kept)}

    def load_state_dict(self, saved: Mapping[str, Any] | None) -> None:
        """With None, or with what was kept of other columns, it watches from now on."""
        self._count, self._stride = 0, 1
        self._kept = None
        if saved and saved["names"] == self.names and (draws := saved["draws"]) is not None:
            self._count, self._stride = saved["count"], saved["stride"]
            self._kept = torch.cat([draws, draws.new_zeros(saved["room"] - len(draws), *draws.shape[1:])])
