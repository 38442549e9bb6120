"""Places at which a real latent's grid has extra nodes, and the smooth change of variable that gives them.

A focus at c adds asinh((x - c) / inner) - asinh((x - c) / outer) to the variable in which nodes are even. So
the gaps grow in proportion to the distance from c, between those two scales. The map is analytic, and the
trapezoid rule keeps its accuracy.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .peaks import Peaks

#: The nodes for each unit that a focus adds to that variable, on the coarsest grid.
NODES_PER_UNIT = 5.0
# The most foci of one latent, and the most that are added at a time.
_MOST, _AT_A_TIME = 64, 8
# A peak needs no focus of its own if another's gap there is under this multiple of the gap that it asks for.
_NEAR_ENOUGH = 2.0
# Newton's method starts from a table with this many points for each focus.
_KNOTS = 24
# It ends when all nodes are within this share of a gap from their places, or after so many steps.
_PRECISION, _MOST_STEPS = 1e-7, 20


class Foci:
    """`table` is `[focus, 3, draw, slot, unit]`: centres, inner and outer scales. Spare ones are all 1."""

    def __init__(self, table: Tensor) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    @property
    def _counts(self) -> Tensor:
        return (self.table[:, 1] < self.table[:, 2]).sum(0)

    def at(self, draws: Tensor) -> "Foci":
        table = self.table[:, :, draws]
        return Foci(table[: int(Foci(table)._counts.max())])

    def stretch(self, x: Tensor) -> Tensor:
        """What the foci add to the variable in which nodes are even."""
        parts = (((x - c) / inner).asinh() - ((x - c) / outer).asinh() for c, inner, outer in self.table)
        return sum(parts, torch.zeros_like(x))

    def density(self, x: Tensor) -> Tensor:
        """The derivative of that."""
        parts = (1 / inner.hypot(x - c) - 1 / outer.hypot(x - c) for c, inner, outer in self.table)
        return sum(parts, torch.zeros_like(x))

    def bridged(self, plain: Callable[[Tensor], Tensor]) -> "Foci":
        """With outer scales that reach the gaps of a grid that has `plain` nodes for each unit of x.

        That grid may have moved away since a focus was added, and a sudden change of gap is not resolved.
        """
        table = self.table.clone()
        for i, (centre, inner, outer) in enumerate(table):
            around = plain(centre) / NODES_PER_UNIT + Foci(table[:i]).density(centre)
            outer.copy_(torch.where(inner < outer, outer.maximum(1 / around), outer))
        return Foci(table)

    def knots(self, low: Tensor, high: Tensor) -> Tensor:
        """`[knot, draw, slot, unit]`: points between the ends, which crowd around each focus."""
        centre, inner = self.table[:, 0], self.table[:, 1]
        shares = torch.linspace(0, 1, _KNOTS).to(low).reshape(-1, 1, 1, 1, 1)
        angles = ((low - centre) / inner).asinh().lerp(((high - centre) / inner).asinh(), shares)
        return (centre + inner * angles.sinh()).flatten(0, 1).clamp(low, high)

    def add(self, draws: Tensor, slot: int, peaks: Peaks) -> Tensor:
        """Put foci at the highest peaks, whose owners count within `draws`. Returns those that got any."""
        units, counts = self.table.shape[-1], self._counts[:, slot]
        peaks = peaks.only((peaks.mass + peaks.rise).argsort(descending=True, stable=True))
        added = torch.zeros(len(draws) * units, dtype=torch.bool, device=draws.device)
        for _ in range(_AT_A_TIME):
            peaks = peaks.only(counts[draws].flatten()[peaks.owner] < _MOST)
            if not len(peaks.owner):
                break
            numbers = torch.arange(len(peaks.owner), device=draws.device)
            first = torch.full_like(added, len(numbers), dtype=torch.long)
            first = first.scatter_reduce(0, peaks.owner, numbers, "amin")[peaks.owner]
            chosen = peaks.only(first == numbers)
            draw, unit = draws[chosen.owner // units], chosen.owner % units
            if counts[draw, unit].max() == len(self):
                self.table = torch.cat([self.table, self.table.new_ones(1, *self.table.shape[1:])])
            scales = NODES_PER_UNIT * chosen.width, NODES_PER_UNIT * chosen.gap
            self.table[counts[draw, unit], :, draw, slot, unit] = torch.stack([chosen.centre, *scales], 1)
            counts[draw, unit] += 1
            added[chosen.owner] = True
            gaps = peaks.width[first].hypot((peaks.centre - peaks.centre[first]) / NODES_PER_UNIT)
            peaks = peaks.only(gaps > _NEAR_ENOUGH * peaks.width)
        return added.reshape(-1, units)


def even_in(
    variable: Callable[[Tensor], Tensor], density: Callable[[Tensor], Tensor], knots: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Nodes at even steps of a `variable`, and that step. They run from the least knot to the greatest."""
    knots = knots.sort(0).values
    levels = variable(knots)
    step = (levels[-1] - levels[0]) / (count - 1)
    wanted = levels[0] + step * torch.arange(count).to(step).reshape(-1, 1, 1, 1)
    above = torch.searchsorted(levels.movedim(0, -1).contiguous(), wanted.movedim(0, -1).contiguous())
    above = above.movedim(-1, 0).clamp(1, len(knots) - 1)
    (low, high), (start, end) = (
        (each.gather(0, above - 1), each.gather(0, above)) for each in (knots, levels)
    )
    nodes = low.lerp(high, ((wanted - start) / (end - start)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1))
    for _ in range(_MOST_STEPS):
        residual = variable(nodes) - wanted
        nodes = (nodes - residual / density(nodes)).clamp(low, high)
        if (residual / step).square().max() < _PRECISION:  # each step squares the error
            break
    return nodes, step
