"""Thinning: the number of sweeps that make one draw.

A sweep in native code can cost far less than handing a draw over and storing it. Thinning then gives more
effective samples a second.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._problem.problem import Problem

# Microseconds that a draw costs besides its sweeps, with a share of the set-up. Thinning spreads this cost.
_OVERHEAD = 150.0
# The most microseconds for a thinned draw's sweeps. By then the overhead is a small part of the cost.
_LONGEST_DRAW = 1000.0
# The most sweeps in a draw, however cheap the cost model says that they are.
_MOST_SWEEPS = 200
# Sweeps in a warm-up draw under HMC, if they are cheap enough. More give a better mass matrix.
_HAMILTONIAN_SWEEPS = 6
# The fewest draws from which to estimate an autocorrelation. With fewer, there is no thinning.
_FEWEST_SEEN = 15


class Thinning:
    """Chooses the thinning from lag-1 autocorrelations in the last draws of warm-up, of one sweep each."""

    def __init__(self, problem: Problem) -> None:
        layout, names = problem.layout, problem.watched
        index = layout.coordinates(names or list(layout.sites))
        self._problem, self._index, self._discrete = (
            problem,
            layout.tensor(index),
            layout.tensor(layout.discrete[index]),
        )
        #: `[5, chain, coordinate]`: the first values and the last; and the sums of offsets from the first, of
        #: their squares, and of squared jumps.
        self._sums: Tensor | None = None
        self._count = 0

    @property
    def is_free(self) -> bool:
        """Whether the number of sweeps in a draw is left to this class."""
        problem = self._problem
        plain = not (problem.simulator or callable(problem.options.proposal))
        return problem.chooses_sweeps and plain

    def add(self, state: Tensor) -> None:
        if not self._problem.options.chooses_sweeps or not state.is_cpu:
            return
        values = state.index_select(1, self._index)
        values = torch.where(self._discrete, values.round(), values)
        if self._sums is None:
            self._sums = torch.stack([values, values, *[0 * values] * 3])
        first, last, total, squares, jumps = self._sums
        offsets, self._count = values - first, self._count + 1
        self._sums = torch.stack(
            [first, values, total + offsets, squares + offsets**2, jumps + (values - last) ** 2]
        )

    def while_fitting(self, cost: float, is_hamiltonian: bool) -> int:
        """Sweeps in a warm-up draw, at `cost` microseconds each. More give better fits, as HMC needs."""
        count = max(_OVERHEAD / cost, is_hamiltonian * min(_LONGEST_DRAW / cost, _HAMILTONIAN_SWEEPS), 1)
        return min(int(count), _MOST_SWEEPS) if self.is_free else 1

    def when_sampling(self, cost: float) -> int:
        """Sweeps in a kept draw: the number with the least time per effective sample, under an AR(1) model.

        The autocorrelation is that of the slowest of `problem.watched`, or with none the median over all
        sites.
        """
        if not self.is_free or self._sums is None or self._count < _FEWEST_SEEN:
            return 1
        mean, squares, jumps = self._sums[2:] / self._count
        variance = (squares - mean.square()).mean(0)
        decay = (jumps.mean(0) / (2 * variance))[variance > 0]
        if not len(decay):
            return 1
        rate = decay.min() if self._problem.watched else decay.median()
        counts = torch.arange(1, min(max(int(_LONGEST_DRAW / cost), 1), _MOST_SWEEPS) + 1).to(rate)
        memory = (1 - rate).clamp(0, 0.999) ** counts
        return int(((_OVERHEAD + counts * cost) * (1 + memory) / (1 - memory)).argmin()) + 1

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "sums": self._sums}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._count, self._sums = saved["count"], saved["sums"]
