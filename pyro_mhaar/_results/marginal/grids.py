"""The nodes at which a latent is weighed, and what the masses found there say about a better choice.

Integers get each value of a window. Reals get the trapezoid rule in t, where x = centre + scale * sinh(t):
the nodes are even in the bulk, and reach far into a heavy tail. `foci` add nodes at narrow peaks elsewhere.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .foci import NODES_PER_UNIT, Foci, even_in

# The error of the trapezoid rule is the masses' spectrum at one turn a node. That cannot be seen, so it is
# read at a little under half a turn, where it is larger. Two readings do not both vanish by chance.
_TURNS = (0.41, 0.48)
# Nodes are even within this many mean deviations of the centre.
_BULK = 5.0
# Log masses that fall by more than this within two nodes, on both sides, are not resolved.
_SHARP = 4.0


class GridWindow(NamedTuple):
    """Each is `[draw, slot, unit]`. Integers use only the ends."""

    low: Tensor
    high: Tensor
    centre: Tensor
    scale: Tensor

    def at(self, index: Tensor) -> "GridWindow":
        return GridWindow(*[part[index] for part in self])

    @property
    def spacing(self) -> Tensor:
        """Proportional to the gap between real nodes at the centre."""
        return self.scale * (self.angle(self.high) - self.angle(self.low))

    def density(self, x: Tensor, count: int) -> Tensor:
        """The nodes for each unit of x, on a real grid of `count` nodes."""
        return (
            (count - 1) / (self.angle(self.high) - self.angle(self.low)) / self.scale.hypot(x - self.centre)
        )

    def angle(self, x: Tensor) -> Tensor:
        return ((x - self.centre) / self.scale).asinh()


class QuadratureGrid(NamedTuple):
    """Nodes and log weights are `[node, draw, slot, unit]`. It is `exact` if it skips no integer."""

    nodes: Tensor
    weights: Tensor
    exact: Tensor
    #: The log of how many times closer foci have made the nodes.
    crowding: Tensor | float = 0.0


def _steps(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)[:, None, None, None]


def integer_grid(window: GridWindow, count: int, bound: Tensor) -> QuadratureGrid:
    """A window with more than `count` values is only searched, in strides."""
    stride = ((window.high - window.low) / max(count - 1, 1)).ceil().clamp(min=1)
    nodes = window.low + stride * _steps(count, stride)
    return QuadratureGrid(
        nodes.minimum(bound), torch.where(nodes < bound + stride, stride.log(), -torch.inf), stride == 1
    )


def real_grid(window: GridWindow, count: int, present: Tensor) -> QuadratureGrid:
    first = window.angle(window.low)
    step = (window.angle(window.high) - first) / (count - 1)
    angles = first + step * _steps(count, step)
    weights = torch.where(present, (window.scale * step * angles.cosh()).log(), -math.log(count))
    return QuadratureGrid(
        window.centre + window.scale * angles.sinh(), weights, torch.zeros_like(step, dtype=torch.bool)
    )


def nodes_for_foci(window: GridWindow, foci: Foci, growth: float) -> int:
    """How many more nodes the grid needs. `growth` is the fineness of the grid, relative to the coarsest."""
    if not len(foci):
        return 0
    return math.ceil(
        growth * NODES_PER_UNIT * float((foci.stretch(window.high) - foci.stretch(window.low)).max())
    )


def focused_grid(
    window: GridWindow, foci: Foci, plain: int, growth: float, count: int, present: Tensor
) -> QuadratureGrid:
    """`count` nodes, which are at least as close as `plain` ones would be without the foci."""
    if not len(foci):
        return real_grid(window, count, present)
    span = window.angle(window.high) - window.angle(window.low)

    def variable(x: Tensor) -> Tensor:
        return (plain - 1) / span * window.angle(x) + growth * NODES_PER_UNIT * foci.stretch(x)

    def density(x: Tensor) -> Tensor:
        return window.density(x, plain) + growth * NODES_PER_UNIT * foci.density(x)

    knots = torch.cat([real_grid(window, plain, present).nodes, foci.knots(window.low, window.high)])
    nodes, step = even_in(variable, density, knots, count)
    densities = density(nodes)
    weights = torch.where(present, (step / densities).log(), -math.log(count))
    crowding = (densities / window.density(nodes, plain)).log()
    return QuadratureGrid(nodes, weights, torch.zeros_like(step, dtype=torch.bool), crowding)


def roughness(masses: Tensor) -> Tensor:
    """A generous estimate of the relative error of summing `[node, others, draw, unit]` over its nodes."""
    steps = torch.arange(len(masses), dtype=masses.dtype, device=masses.device)
    phases = 2 * math.pi * masses.new_tensor(_TURNS)[:, None] * steps
    waves = torch.tensordot(torch.stack([phases.cos(), phases.sin()]), masses, 1)
    return (waves[0].square() + waves[1].square()).sqrt().sum(1).amax(0)


def open_ends(masses: Tensor, floor: float, crowding: Tensor | float) -> tuple[Tensor, Tensor]:
    """Whether mass may lie below and above the nodes, from its logarithms on them."""
    if len(masses) < 2:
        return masses[0] > floor, masses[0] > floor
    # However low, a rise towards an end may lead to another mode, unless only the nodes' spacing made it.
    even = masses + crowding
    below, above = (
        (masses[end].maximum(masses[inner]) > floor) | (even[end] > even[inner])
        for end, inner in ((0, 1), (-1, -2))
    )
    return below, above


def hidden_peaks(grid: QuadratureGrid, masses: Tensor, floor: float) -> Tensor:
    """The nodes beside which a mode may be too narrow to show its height, however low they are."""
    if len(masses) < 5:
        return torch.zeros_like(masses, dtype=torch.bool)
    wide = torch.cat([masses[:1], masses[:1], masses, masses[-1:], masses[-1:]])
    before, after = wide[1:-3], wide[3:-1]
    sharp = (masses >= before.maximum(after)) & (masses > wide[:-4].maximum(wide[4:]) + _SHARP)
    # A peak can rise above the node by as much as the fall on its other side.
    return sharp & (2 * masses - before.minimum(after) > floor) & ~grid.exact


def moved(
    window: GridWindow,
    grid: QuadratureGrid,
    masses: Tensor,
    peaks: Tensor,
    floor: float,
    ends: tuple[Tensor, Tensor],
    real: bool,
) -> GridWindow:
    """The window around the nodes that matter, and much wider at its open `ends`."""
    count, nodes = len(masses), grid.nodes
    matters = (masses > floor) | peaks
    steps = _steps(count, nodes)
    first = (torch.where(matters, steps, count).amin(0, keepdim=True) - 2).clamp(0, count - 1)
    last = (torch.where(matters, steps, -1).amax(0, keepdim=True) + 2).clamp(0, count - 1)
    width = nodes[-1] - nodes[0] + (not real)
    low = torch.where(ends[0], nodes[0] - width, nodes.gather(0, first.long())[0])
    high = torch.where(ends[1], nodes[-1] + width, nodes.gather(0, last.long())[0])
    if not real:
        return window._replace(low=low, high=high)
    shares, angles = masses.exp() + peaks, window.angle(nodes)
    shares = shares / shares.sum(0)
    middle = (shares * angles).sum(0)
    deviation = (shares * (angles - middle).abs()).sum(0).maximum((angles[1] - angles[0]) / 2)
    centre, scale = (
        window.centre + window.scale * middle.sinh(),
        _BULK * deviation * window.scale * middle.cosh(),
    )
    found = matters.any(0)
    return GridWindow(
        low, high, torch.where(found, centre, window.centre), torch.where(found, scale, 2 * window.scale)
    )
