"""Quadrature grids for one latent, estimates of their error, and rules for moving them.

An integer latent has a node at each value of a window. A real one has the trapezoid rule in t, where
`x = centre + scale * sinh(t)`: the nodes are evenly spaced in the bulk, and reach far into a heavy tail.
`foci` adds nodes at narrow peaks elsewhere.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .foci import NODES_PER_UNIT, Foci, even_in

# Frequencies, in cycles per node, at which the error is estimated. The trapezoid rule's error is the
# integrand's Fourier transform at one cycle per node. The nodes cannot show that, so it is read at a little
# under half a cycle, where it is larger. Two readings are unlikely both to vanish by accident.
_TURNS = (0.41, 0.48)
# Nodes are nearly evenly spaced within this many mean absolute deviations of the centre. It trades nodes in
# the bulk against reach into the tails.
_BULK = 5.0
# A peak is unresolved if its log mass falls by more than this within two nodes, on both sides. A smaller
# value refines more often.
_SHARP = 4.0


class GridWindow(NamedTuple):
    """The range, centre and scale of a grid, each `[draw, slot, unit]`. Integers use only the range."""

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
        """The number of nodes per unit of x, on a real grid of `count` nodes."""
        return (
            (count - 1) / (self.angle(self.high) - self.angle(self.low)) / self.scale.hypot(x - self.centre)
        )

    def angle(self, x: Tensor) -> Tensor:
        """The variable t in which real nodes are equally spaced."""
        return ((x - self.centre) / self.scale).asinh()


class QuadratureGrid(NamedTuple):
    """Nodes and log weights are `[node, draw, slot, unit]`. It is `exact` if it skips no integer."""

    nodes: Tensor
    weights: Tensor
    exact: Tensor
    #: The log of the factor by which foci have raised the density of nodes.
    crowding: Tensor | float = 0.0


def _steps(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)[:, None, None, None]


def integer_grid(window: GridWindow, count: int, bound: Tensor) -> QuadratureGrid:
    """`count` integer nodes from the window's low end, none above `bound`.

    A window with more values is covered in strides, which serves only to locate the mass.
    """
    stride = ((window.high - window.low) / max(count - 1, 1)).ceil().clamp(min=1)
    nodes = window.low + stride * _steps(count, stride)
    return QuadratureGrid(
        nodes.minimum(bound), torch.where(nodes < bound + stride, stride.log(), -torch.inf), stride == 1
    )


def real_grid(window: GridWindow, count: int, present: Tensor) -> QuadratureGrid:
    """The trapezoid rule with `count` nodes. Where a slot is not `present`, the weights sum to 1."""
    first = window.angle(window.low)
    step = (window.angle(window.high) - first) / (count - 1)
    angles = first + step * _steps(count, step)
    weights = torch.where(present, (window.scale * step * angles.cosh()).log(), -math.log(count))
    return QuadratureGrid(
        window.centre + window.scale * angles.sinh(), weights, torch.zeros_like(step, dtype=torch.bool)
    )


def nodes_for_foci(window: GridWindow, foci: Foci, growth: float) -> int:
    """The number of extra nodes that the foci need. `growth` is the grid's fineness over the coarsest's."""
    if not len(foci):
        return 0
    return math.ceil(
        growth * NODES_PER_UNIT * float((foci.stretch(window.high) - foci.stretch(window.low)).max())
    )


def focused_grid(
    window: GridWindow, foci: Foci, plain: int, growth: float, count: int, present: Tensor
) -> QuadratureGrid:
    """A real grid of `count` nodes with foci, everywhere at least as fine as one of `plain` nodes without."""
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
    """A conservative estimate of the trapezoid rule's relative error, `[draw, unit]`.

    `masses` are probabilities, `[node, others, draw, unit]`.
    """
    steps = torch.arange(len(masses), dtype=masses.dtype, device=masses.device)
    phases = 2 * math.pi * masses.new_tensor(_TURNS)[:, None] * steps
    waves = torch.tensordot(torch.stack([phases.cos(), phases.sin()]), masses, 1)
    return (waves[0].square() + waves[1].square()).sqrt().sum(1).amax(0)


def open_ends(masses: Tensor, floor: float, crowding: Tensor | float) -> tuple[Tensor, Tensor]:
    """Whether mass may lie below the first node, and above the last, judged by the log `masses`."""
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
    """A mask of the nodes next to which a mode may be too narrow to show its height, even at low mass."""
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
    """The next window: around the nodes with log mass over `floor` or `peaks`, and wider at open `ends`."""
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
