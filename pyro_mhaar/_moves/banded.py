"""Moves a continuous series together with its parameters θ, through a Gaussian approximation at each θ.

The approximation is one Newton step from an anchor that depends on θ alone. Its precision is banded, so it
costs a few gradients and one pass. The series is written as its mean plus a root of its covariance times a
residual. That is a change of variables, so the move is exact however poor the approximation is. Where it is
good, the residual is a standard normal whatever θ is, and θ moves as if the series were integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

from .bordered import Root
from .common import Info, Proposal, choose, decide, normal, staying, step_share
from .hamiltonian import DIVERGENT
from .proposals import Gaussian, Steps
from .skewed import Skew, propose_skewed

if TYPE_CHECKING:
    from pyro_mhaar._model.density.fast import RecordedModel
    from pyro_mhaar._model.structure.bands import Bands

#: Proposals of θ in one move. They share the approximation at the start.
ROUNDS = 4
MOST_KICKS = 16
# The standard deviations of θ within which the anchor follows it.
_FOLLOWED = 3.0
_USUAL_ANGLE = 0.7


class Expansion(NamedTuple):
    """Where the log-density is expanded, and how. Any values make a valid move."""

    #: The anchor at the centre of θ's fit `[row]`, and its change with whitened θ `[parameter, row]`.
    anchor: Tensor
    drift: Tensor
    #: Each row's step in a finite difference.
    nudge: Tensor
    #: What the slope and the precision gain, on average, from the series' spread around the anchor.
    slope: Tensor
    precision: Tensor


class Approximation(NamedTuple):
    """series = anchor + G⁻ᵀ (shift + residual), where G is the `root` of the precision."""

    anchor: Tensor
    shift: Tensor
    root: Root

    @classmethod
    def of(cls, parts: Sequence[Tensor]) -> "Approximation":
        return cls(parts[0], parts[1], Root(*parts[2:]))

    @property
    def parts(self) -> list[Tensor]:
        return [self.anchor, self.shift, *self.root.parts]

    def series(self, residual: Tensor) -> Tensor:
        return self.anchor + self.root.up(self.shift + residual)

    def residual(self, series: Tensor) -> Tensor:
        return self.root.whitened(series - self.anchor) - self.shift

    @property
    def log_jacobian(self) -> Tensor:
        return -self.root.log_determinant


@dataclass(frozen=True)
class Series:
    """`fit` is to θ, once `skew` has straightened it."""

    model: "RecordedModel"
    bands: "Bands"
    skew: Skew
    fit: Gaussian
    expansion: Expansion

    def anchor(self, state: Tensor) -> Tensor:
        anchor, drift = self.expansion[:2]
        if not len(drift):
            return anchor.expand(len(state), -1)
        straight, _ = self.skew.straightened(state.index_select(1, self.bands.parameters))
        return anchor + self.fit.whiten(straight).clamp(-_FOLLOWED, _FOLLOWED) @ drift

    def expanded(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The slope along the series at that state, and the bands of minus the Hessian."""
        return self.bands.expanded(self.model, state, self.expansion.nudge)

    def approximation(self, state: Tensor) -> Approximation:
        """It reads nothing of the state's series."""
        anchor = self.anchor(state)
        slope, precision = self.expanded(self.bands.write(state, anchor))
        root = Root.of(precision + self.expansion.precision, *self.bands.effects.shape)
        return Approximation(anchor, root.down(slope + self.expansion.slope), root)

    def proposal(self, state: Tensor, steps: Steps) -> Proposal:
        index = self.bands.parameters
        return propose_skewed(state, index, self.skew, self.fit, steps) if len(index) else staying(state)

    def placed(self, state: Tensor, near: Approximation, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The state with that residual, and the log-density of θ and the residual."""
        state = self.bands.write(state, near.series(residual))
        return state, self.model.log_density(state) + near.log_jacobian

    def begun(self, state: Tensor) -> tuple[Approximation, Tensor, Tensor]:
        """The state's approximation and residual, and that log-density."""
        near = self.approximation(state)
        return near, near.residual(self.bands.read(state)), self.model.log_density(state) + near.log_jacobian


def _energy(white: Tensor) -> Tensor:
    return white.square().sum(-1) / 2


def _kept(info: Info, new: Sequence[Tensor], old: Sequence[Tensor]) -> list[Tensor]:
    return [choose(info.accepted, *pair) for pair in zip(new, old)]


def _no_info(state: Tensor) -> Info:
    return Info(state.new_zeros(len(state), dtype=torch.bool), state.new_zeros(len(state)))


def redrawn(state: Tensor, steps: Steps, series: Series) -> tuple[Tensor, Info]:
    """For a series that is Gaussian given θ: each proposal of θ comes with a fresh residual."""

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        state, here, *_ = carry
        proposal = series.proposal(state, Steps(*steps))
        residual = normal(state, len(state), len(series.bands.index))
        moved, there = series.placed(proposal.state, series.approximation(proposal.state), residual)
        there = there + _energy(residual)
        info = decide(there - here + proposal.log_ratio)
        return [*_kept(info, [moved, there], carry), *info]

    _, residual, here = series.begun(state)
    state, _, accepted, log_ratio = repeat(
        round_, [state, here + _energy(residual), *_no_info(state)], ROUNDS, steps
    )
    # A wild proposal is no divergence.
    return state, Info(accepted, log_ratio.clamp(min=DIVERGENT))


def _rotated(residual: Tensor, momentum: Tensor, angle: Tensor) -> list[Tensor]:
    cos, sin = angle.cos(), angle.sin()
    return [cos * residual + sin * momentum, cos * momentum - sin * residual]


def carried(
    state: Tensor, steps: Steps, kicks: int | Tensor, angle: Tensor, series: Series
) -> tuple[Tensor, Info]:
    """For any series: θ moves with the residual held, and then the residual by Hamiltonian dynamics.

    Those of a standard normal are a rotation. What the density has beyond that gives a kick in each `angle`.
    """

    def kick(carry: Sequence[Tensor], angle: Tensor, state: Tensor, *parts: Tensor) -> list[Tensor]:
        near, (residual, momentum) = Approximation.of(parts), _rotated(carry[0], carry[1], angle / 2)
        slope = series.bands.slope(series.model, series.bands.write(state, near.series(residual)))
        force = near.root.down(slope) + residual
        return _rotated(residual, momentum + angle * force, angle / 2)

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        residual, state, here, *parts = carry[:-2]
        if len(series.bands.parameters):
            proposal = series.proposal(state, Steps(*steps))
            near = series.approximation(proposal.state)
            moved, there = series.placed(proposal.state, near, residual)
            info = decide(there - here + proposal.log_ratio)
            state, here, *parts = _kept(info, [moved, there, *near.parts], [state, here, *parts])

        share, first = step_share(state, _USUAL_ANGLE), normal(state, *residual.shape)
        turned, last = repeat(kick, [residual, first], kicks, [angle * share, state, *parts], MOST_KICKS)
        moved, there = series.placed(state, Approximation.of(parts), turned)
        info = decide(there - here + _energy(first) - _energy(last))
        return [*_kept(info, [turned, moved, there], [residual, state, here]), *parts, *info]

    near, residual, here = series.begun(state)
    _, state, *_, accepted, log_ratio = repeat(
        round_, [residual, state, here, *near.parts, *_no_info(state)], ROUNDS, steps
    )
    return state, Info(accepted, log_ratio)
