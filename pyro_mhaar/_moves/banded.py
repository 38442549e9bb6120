"""Moves a continuous series together with its parameters θ, through a Gaussian approximation at each θ.

The approximation is one Newton step from an anchor that depends on θ alone. Its precision is banded, so it
costs a few gradients and one pass. The series is written as its mean plus a root of its covariance times a
residual. That is a change of variables, so the move is exact however poor the approximation is. Where it is
good, the residual is a standard normal whatever θ is, and θ moves as if the series were integrated out.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

from .common import Info, Proposal, choose, decide, normal, staying
from .integrator import DIVERGENT, integrate, jittered, rotate, tell_bounds_apart
from .proposals import Steps, propose
from .transforms.base import Fixed, forward, inverse
from .transforms.laplace import Approximation, Laplace

#: Proposals of θ in one move. They share the approximation at the start.
ROUNDS = 4
MOST_KICKS = 16
_USUAL_ANGLE = 0.7


def _propose(state: Tensor, steps: Steps, laplace: Laplace) -> Proposal:
    """New parameters, proposed in the coordinates where they are least skewed."""
    if not len(index := laplace.bands.parameters):
        return staying(state)
    transforms = [Fixed(index, laplace.skew)]
    standard, before = inverse(transforms, state)
    proposal = propose(standard, laplace.fit._replace(index=index), slice(0, len(index)), steps)[0]
    proposed, after = forward(transforms, proposal.state)
    return Proposal(proposed, proposal.log_ratio + after - before)


def _placed(state: Tensor, laplace: Laplace, near: Approximation, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The state with that residual, and the log-density of θ and the residual."""
    state = laplace.write(state, near.forward(residual))
    return state, laplace.model.log_density(state) + near.log_det(residual)


def _begun(state: Tensor, laplace: Laplace) -> tuple[Approximation, Tensor, Tensor]:
    """The state's approximation and residual, and that log-density."""
    near = laplace.given(state)
    residual = near.inverse(laplace.read(state))
    return near, residual, laplace.model.log_density(state) + near.log_det(residual)


def _energy(white: Tensor) -> Tensor:
    return white.square().sum(-1) / 2


def _kept(info: Info, new: Sequence[Tensor], old: Sequence[Tensor]) -> list[Tensor]:
    return [choose(info.accepted, *pair) for pair in zip(new, old)]


def _no_info(state: Tensor) -> Info:
    return Info(state.new_zeros(len(state), dtype=torch.bool), state.new_zeros(len(state)))


def redrawn(state: Tensor, steps: Steps, series: Laplace) -> tuple[Tensor, Info]:
    """For a series that is Gaussian given θ: each proposal of θ comes with a fresh residual."""

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        state, here, *_ = carry
        proposal = _propose(state, Steps(*steps), series)
        residual = normal(state, len(state), len(series.bands.index))
        moved, there = _placed(proposal.state, series, series.given(proposal.state), residual)
        there = there + _energy(residual)
        info = decide(there - here + proposal.log_ratio)
        return [*_kept(info, [moved, there], carry), *info]

    _, residual, here = _begun(state, series)
    state, _, accepted, log_ratio = repeat(
        round_, [state, here + _energy(residual), *_no_info(state)], ROUNDS, steps
    )
    # A wild proposal is no divergence.
    return state, Info(accepted, log_ratio.clamp(min=DIVERGENT))


def carried(
    state: Tensor, steps: Steps, kicks: int | Tensor, angle: Tensor, series: Laplace
) -> tuple[Tensor, Info]:
    """For any series: θ moves with the residual held, and then the residual by Hamiltonian dynamics.

    Those of a standard normal are a rotation. What the density has beyond that gives a kick in each `angle`.
    """

    def beyond_normal(residual: Tensor, state: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log-density less that of a standard normal. Its value is not needed."""
        near = Approximation.of(parts)
        slope = series.bands.slope(series.model, series.write(state, near.forward(residual)))
        return torch.zeros_like(residual[:, 0]), near.root.down(slope) + residual

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        residual, state, here, *parts = carry[:-2]
        if len(series.bands.parameters):
            proposal = _propose(state, Steps(*steps), series)
            near = series.given(proposal.state)
            moved, there = _placed(proposal.state, series, near, residual)
            info = decide(there - here + proposal.log_ratio)
            state, here, *parts = _kept(info, [moved, there, *near.parts], [state, here, *parts])

        step, first = jittered(angle.expand(len(state), 1), _USUAL_ANGLE), normal(state, *residual.shape)
        turned, last, _, _ = integrate(
            residual,
            first,
            step,
            kicks,
            MOST_KICKS,
            rotate,
            beyond_normal,
            [state, *parts],
            gradient_at_ends=False,
        )
        moved, there = _placed(state, series, Approximation.of(parts), turned)
        kinetic = _energy(last) - _energy(first)
        info = tell_bounds_apart(decide(there - here - kinetic), there, kinetic)
        return [*_kept(info, [turned, moved, there], [residual, state, here]), *parts, *info]

    near, residual, here = _begun(state, series)
    _, state, *_, accepted, log_ratio = repeat(
        round_, [residual, state, here, *near.parts, *_no_info(state)], ROUNDS, steps
    )
    return state, Info(accepted, log_ratio)
