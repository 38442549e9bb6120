"""Finds mass that a grid may have missed, from a latent's density in each case (see `cases`).

In the sum over cases, a wide density hides a narrow or distant one. But each case's own log-density still
peaks at the nearest node, or rises towards an end of the grid, however far its mass lies from any node.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A peak is unresolved if the log-density falls by more than this within two nodes, on both sides. A narrow
# Cauchy density falls by at least 2.2, so it is caught too.
_SHARP = 1.5
# Second differences up to this many nats count as a straight line. Larger ones beside a peak mean heavy
# tails.
_STRAIGHT = 0.05
# The rise in second differences, in nats, that marks a heavy-tailed peak. Beside a Cauchy peak it is at least
# twice this.
_RAISED = 0.3
# The least log mass at which heavy tails are looked for. Far below, second differences are only rounding.
_FAINTEST = -60.0
# A parabola bounds a log-density beyond the grid only if the curvature does not shrink outwards, that is,
# keeps at least this share from one node to the next.
_STEADY = 0.999
# A second difference under this share of the log-density may be rounding error, so it is not taken as
# curvature.
_ROUNDING = 1e-12
# A safety factor on the height that a parabola gains, since it is extrapolated very far.
_MARGIN = 1.05
# If a log-density falls by less than this over the last gap, far more mass lies beyond than on the last node.
_FLAT = 0.1
# A parabola may be nearly straight, so its vertex is followed for at most this many gaps at a time.
_FARTHEST = 1000.0
# Where no parabola gives a peak's width, the next grid is finer there by this factor. A larger one takes
# fewer passes, but more nodes.
_ZOOM = 4.0
# The same factor at a threshold. It is larger, since interpolation locates a zero crossing more closely than
# a peak.
_THRESHOLD_ZOOM = 100.0


class Peaks(NamedTuple):
    """A list of places, on the grid of one latent, where mass may have been missed."""

    #: The draw and the unit of each, as `draw * units + unit`.
    owner: Tensor
    centre: Tensor
    #: The gap between nodes that would resolve it, and the present gap.
    width: Tensor
    gap: Tensor
    #: The log of its share of the unit's sum at the nearest node, and how much higher its true log mass may
    #: be.
    mass: Tensor
    rise: Tensor
    #: -1 if it lies below all nodes, 1 if above, and otherwise 0.
    side: Tensor

    def only(self, kept: Tensor) -> "Peaks":
        return Peaks(*[part[kept] for part in self])

    def total(self, shape: Sequence[int]) -> Tensor:
        """The share of each sum that these peaks may amount to, `[draw, unit]`."""
        zeros = self.mass.new_zeros(math.prod(shape))
        return zeros.index_add(0, self.owner, (self.mass + self.rise).exp()).reshape(*shape)

    def extent(self, span: Tensor) -> tuple[Tensor, Tensor]:
        """The ends `[draw, unit]` of a window that contains the peaks. `span` is the present one's width."""
        own = span.flatten()[self.owner]
        margin = torch.where(self.side == 0, 2 * self.gap, own / 2)
        low = torch.full_like(span.flatten(), torch.inf).scatter_reduce(
            0, self.owner, self.centre - margin, "amin"
        )
        high = torch.full_like(low, -torch.inf).scatter_reduce(0, self.owner, self.centre + margin, "amax")
        return low.reshape(span.shape), high.reshape(span.shape)


def joined(lists: Sequence[Peaks]) -> Peaks:
    return Peaks(*map(torch.cat, zip(*lists)))


def _differences(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients between neighbouring rows, and the second derivatives of parabolas through three."""
    gradients = y.diff(dim=0) / x.diff(dim=0)
    return gradients, 2 * gradients.diff(dim=0) / (x[2:] - x[:-2])


def between_nodes(nodes: Tensor, weights: Tensor, masses: Tensor) -> Peaks:
    """The local maxima that are too narrow for the grid to resolve.

    Nodes and log weights are `[node, owner]`, and log masses `[node, case, owner]`.
    """
    count = len(nodes)
    wide = torch.cat([masses[:1], masses, masses[-1:]])
    top = (wide[2:-2] >= wide[1:-3]) & (wide[2:-2] > wide[3:-1])
    node, case, owner = (top & (wide[2:-2] > wide[:-4].maximum(wide[4:]) + _SHARP)).nonzero().unbind(1)
    near = (node + torch.arange(-1, 4, device=node.device)[:, None]).clamp(0, count - 1)
    x, mass = nodes[near, owner], masses[near, case, owner]
    gradients, curvatures = _differences(x, mass - weights[near, owner])
    gaps = x.diff(dim=0)
    gap = gaps[1].maximum(gaps[2])
    # A concave function lies under its chords, extended. Between heavy tails, a peak may have any height.
    chords = torch.stack([gradients[1] * gaps[2], -gradients[2] * gaps[1]])
    rise = chords.nan_to_num(0.0, 0.0, 0.0).amax(0).clamp(min=0)
    rise = torch.where((curvatures[::2] * gap**2 > _STRAIGHT).any(0), torch.inf, rise)
    vertex = (x[1] + x[2]) / 2 - gradients[1] / curvatures[1]
    fitted = (vertex > x[1]) & (vertex < x[3]) & curvatures[1].isfinite()
    width = torch.where(fitted, (-curvatures[1]).rsqrt() / 2, torch.inf).nan_to_num(torch.inf)
    centre = torch.where(fitted, vertex, x[2])
    return Peaks(owner, centre, width.minimum(gap / _ZOOM), gap, mass[2], rise, torch.zeros_like(owner))


def on_flanks(nodes: Tensor, weights: Tensor, masses: Tensor) -> Peaks:
    """Narrow peaks with heavy tails, which need not be local maxima where the log-density is steep.

    The curvature shows them, whatever the gradient: it dips at the peak, and is raised on both sides. Shapes
    are as in `between_nodes`.
    """
    dips = (masses.diff(n=2, dim=0) < -_SHARP) & (masses[1:-1] > _FAINTEST)
    node, case, owner = dips.nonzero().unbind(1)
    near = (node + torch.arange(-3, 6, device=node.device)[:, None]).clamp(0, len(nodes) - 1)
    x, mass = nodes[near, owner], masses[near, case, owner]
    gap = (x[5] - x[3]) / 2
    second_differences = _differences(x, mass - weights[near, owner])[1] * gap**2
    # Near an end of the grid, the inner side alone decides.
    raised = torch.fmin(
        second_differences[1:3].amax(0) - second_differences[0],
        second_differences[4:6].amax(0) - second_differences[6],
    )
    found = Peaks(owner, x[4], gap / _ZOOM, gap, mass[4], torch.full_like(gap, torch.inf), 0 * owner)
    return found.only(
        (raised > _RAISED)
        & (second_differences[3] < second_differences[0].fmin(second_differences[6]) - _SHARP)
    )


def beyond_nodes(nodes: Tensor, weights: Tensor, masses: Tensor, side: int) -> Peaks:
    """Mass beyond one end of the grid, for the cases whose density rises there or falls too slowly.

    `side` is -1 for the lower end and 1 for the upper. Shapes are as in `between_nodes`.
    """
    near = [3, 2, 1, 0] if side < 0 else [-4, -3, -2, -1]
    log_densities = masses[near] - weights[near, None]
    case, owner = (log_densities[-1] > log_densities[-2] - _FLAT).nonzero().unbind(1)
    x, log_densities = nodes[near][:, owner], log_densities[:, case, owner]
    gradients, curvatures = _differences(x, log_densities)
    gap, outward, concavity = (x[3] - x[2]).abs(), side * gradients[2], -curvatures[1]
    concave = (concavity * gap**2 > _ROUNDING * log_densities[3].abs()) & concavity.isfinite()
    # A rising log-density is bounded by its parabola, and a falling one by its last chord, extended.
    distance = torch.where(outward < 0, -1 / outward, torch.where(concave, outward / concavity, 0.0))
    climb = _MARGIN * outward * distance / 2 + (3 * concavity.rsqrt() / gap).log().clamp(min=0)
    climb = torch.where(concave & (concavity >= -_STEADY * curvatures[0]), climb, torch.inf)
    rise = torch.where(outward < 0, (distance / gap).log(), climb)
    centre = x[3] + side * distance.minimum(_FARTHEST * gap)
    return Peaks(owner, centre, gap, gap, masses[near[-1], case, owner], rise, torch.full_like(owner, side))


def at_thresholds(
    nodes: Tensor, masses: Tensor, differences: Tensor, unseen: Tensor, finest: Tensor
) -> Peaks:
    """The places where the density may jump: sign changes of `differences` `[node, case, owner]`.

    Only gaps wider than `finest` `[owner]` count. `masses` is `[node, owner]`. If a case has no mass at any
    node, its owner is `unseen`, and all of that mass may lie in one of these gaps.
    """
    crosses = (differences[1:] > 0) != (differences[:-1] > 0)
    crosses &= differences.diff(dim=0).isfinite() & (nodes.diff(dim=0) > finest)[:, None]
    node, case, owner = crosses.nonzero().unbind(1)
    before, after = differences[node, case, owner], differences[node + 1, case, owner]
    gap = nodes[node + 1, owner] - nodes[node, owner]
    centre = nodes[node, owner] + gap * before / (before - after)
    mass = masses[node, owner].maximum(masses[node + 1, owner]).nan_to_num(-torch.inf, neginf=-torch.inf)
    mass = torch.where(unseen[owner], 0.0, mass)
    return Peaks(
        owner, centre, gap / _THRESHOLD_ZOOM, gap, mass, torch.zeros_like(mass), torch.zeros_like(owner)
    )
