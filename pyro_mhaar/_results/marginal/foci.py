"""Local refinement of a real latent's quadrature grid, by a smooth change of variable.

A focus is a point around which the grid has extra nodes. One at c adds
`asinh((x - c) / inner) - asinh((x - c) / outer)` to the variable in which nodes are equally spaced. So the
gaps grow in proportion to the distance from c, between those two scales. The map is analytic, so the
trapezoid rule keeps its accuracy.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .peaks import Peaks

#: Nodes on the coarsest grid for each unit of length that a focus adds to that variable. It trades time for
#: accuracy near the focus.
NODES_PER_UNIT = 5.0
# The most foci of one latent, which bounds the size of its grid.
_MOST = 64
# The most foci that one latent gains in a pass. More save passes, but some may prove needless.
_AT_A_TIME = 8
# A peak needs no focus of its own if another's gap there is under this multiple of the gap that it needs. A
# larger value saves nodes, but may take more passes.
_NEAR_ENOUGH = 2.0
# Points for each focus in the table from which Newton's method starts to place the nodes. More cost time, but
# give a closer start.
_KNOTS = 24
# Newton's method stops when all nodes are within about this share of a gap from their places, so that the
# quadrature weights hold.
_PRECISION = 1e-7
# The most Newton steps, in case that precision is not reached.
_MOST_STEPS = 20


class Foci:
    """The foci of a set of grids.

    `table` is `[focus, 3, draw, slot, unit]`: centres, inner scales and outer scales. Unused entries are all
    1, which adds nothing.
    """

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
        """What the foci add at `x` to the variable in which nodes are equally spaced."""
        parts = (((x - c) / inner).asinh() - ((x - c) / outer).asinh() for c, inner, outer in self.table)
        return sum(parts, torch.zeros_like(x))

    def density(self, x: Tensor) -> Tensor:
        """The derivative of `stretch`."""
        parts = (1 / inner.hypot(x - c) - 1 / outer.hypot(x - c) for c, inner, outer in self.table)
        return sum(parts, torch.zeros_like(x))

    def bridged(self, plain: Callable[[Tensor], Tensor]) -> "Foci":
        """These foci, with outer scales wide enough to blend into the surrounding grid.

        `plain(x)` is that grid's number of nodes per unit of x. It may have moved away since a focus was
        added, and a sudden change of gap would spoil the quadrature.
        """
        table = self.table.clone()
        for i, (centre, inner, outer) in enumerate(table):
            around = plain(centre) / NODES_PER_UNIT + Foci(table[:i]).density(centre)
            outer.copy_(torch.where(inner < outer, outer.maximum(1 / around), outer))
        return Foci(table)

    def knots(self, low: Tensor, high: Tensor) -> Tensor:
        """Points between `low` and `high`, dense around each focus: `[knot, draw, slot, unit]`."""
        centre, inner = self.table[:, 0], self.table[:, 1]
        shares = torch.linspace(0, 1, _KNOTS).to(low).reshape(-1, 1, 1, 1, 1)
        angles = ((low - centre) / inner).asinh().lerp(((high - centre) / inner).asinh(), shares)
        return (centre + inner * angles.sinh()).flatten(0, 1).clamp(low, high)

    def add(self, draws: Tensor, slot: int, peaks: Peaks) -> Tensor:
        """Put foci at the highest peaks, and return a mask `[draw, unit]` of where any was added.

        The peaks' owners are numbered within `draws`.
        """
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
    """`count` nodes equally spaced in `variable(x)`, and their spacing, found by Newton's method.

    `density` is the derivative of `variable`. The nodes run from the least knot to the greatest.
    """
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
