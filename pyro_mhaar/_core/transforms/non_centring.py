"""Partial non-centring of a hierarchy (Papaspiliopoulos, Roberts and Sköld, 2007), level by level.

It removes the funnel between a scale and the effects that it governs. How far each effect is non-centred is
fitted to the gradients at warm-up draws, from the lowest level up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.operations import pick, solve_lower

from .base import Affine, Bijection, Transform, forward, inverse

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.marginal_target import Level, MarginalTarget


class Centring(NamedTuple):
    """How far each coordinate is non-centred, in terms of a normal approximation to its likelihood.

    The coordinate is standardised by the product of that factor and its prior, whose location and scale
    depend on the levels above. So it is non-centred where the prior is narrow and centred where the prior is
    wide, and has a funnel at neither end. Any values give a valid change of variables.
    """

    #: The exponent of the prior in that product. With 0 the form is centred.
    share: Tensor
    #: The factor's precision, and that times its mean. With 0 for both, the form is non-centred.
    precision: Tensor
    linear_term: Tensor
    #: `[parent, coordinate]`: indices into the coordinates `above` its level, and the coefficient of each in
    #: the linear term. Where the data identify only a sum of nested effects, the lower one then offsets the
    #: upper.
    parents: Tensor
    weights: Tensor


class _Triangular(NamedTuple):
    """z = location + L ε for several concatenated vectors. `factor` is `[chain, vector, row, column]`."""

    location: Tensor
    factor: Tensor

    def forward(self, standard: Tensor) -> Tensor:
        vectors = standard.unflatten(-1, (-1, 1, self.factor.shape[-1]))
        return self.location + (self.factor * vectors).sum(-1).flatten(1)

    def inverse(self, values: Tensor) -> Tensor:
        vectors = (values - self.location).unflatten(-1, (-1, self.factor.shape[-1], 1))
        return solve_lower(self.factor, vectors).flatten(1)

    def log_det(self, standard: Tensor) -> Tensor:
        return self.factor.flatten(-2)[..., :: self.factor.shape[-1] + 1].log().sum((1, 2))


@dataclass(frozen=True)
class PartialNonCentring(Transform):
    """The transform of one level of a hierarchy, given the levels above it."""

    level: "Level"
    centring: Centring

    @property
    def index(self) -> Tensor:
        return self.level.index

    def given(self, state: Tensor) -> Bijection:
        level = self.level
        share, precision, linear_term = (pick(part, level.places) for part in self.centring[:3])
        location, scale = level.tape(state)
        if level.dimension:
            rows = share.reshape(-1, level.dimension, 1)
            identity = torch.eye(level.dimension, dtype=scale.dtype, device=scale.device)
            return _Triangular(share * location, rows * _factors(level, scale) + (1 - rows) * identity)
        linear_term, variance = (
            linear_term + self.inherited(state) if level.parents else linear_term,
            scale.square(),
        )
        weight = torch.addcmul(share, precision, variance).reciprocal()
        scale = weight.sqrt() * scale
        return Affine(
            weight * torch.addcmul(share * location, linear_term, variance), scale, scale.log().sum(-1)
        )

    def inherited(self, state: Tensor) -> Tensor:
        """The part of the linear term that is due to the parents."""
        level = self.level
        parents, weights = (pick(part[: level.parents], level.places) for part in self.centring[-2:])
        values = pick(pick(state, level.above), parents.long().flatten())
        return (values.unflatten(-1, weights.shape) * weights).sum(-2)


def _factors(level: "Level", scale: Tensor) -> Tensor:
    """The Cholesky factors of a level's priors, `[chain, vector, row, column]`."""
    return scale.unflatten(-1, (-1, level.dimension, level.dimension))


def all_levels(marginal: "MarginalTarget", centring: Centring) -> list[Transform]:
    """The transforms of a whole hierarchy, from the top down."""
    return [PartialNonCentring(level, centring) for level in marginal.levels]


#: Maps states and a centring to the log-density's gradients with respect to the standardised coordinates.
Gradients = Callable[[Tensor, Centring], Tensor]

# A multivariate normal site is non-centred if its typical posterior precision is below this multiple of its
# prior's, since the prior then dominates the data.
_PRIOR_RULES = 3.0
# Fixed-point iterations in `_precision`, whose weights depend on the precision that it estimates.
_ROUNDS = 3
# The most elements in the perturbed states of the search for parents. Beyond it none are sought, to save
# memory.
_MOST_NUMBERS = 8e6
# A coordinate gets no parents if two estimates of its curvature differ by this fraction, since it then
# interacts with others of its level.
_DISAGREEING = 0.2


def centred(marginal: "MarginalTarget", like: Tensor) -> Centring:
    """The `Centring` that leaves every coordinate centred."""
    size, most = len(marginal.index), max([1, *[level.parents for level in marginal.levels]])
    share, precision, linear_term = like.new_zeros(3, size)
    return Centring(share, precision + 1, linear_term, *like.new_zeros(2, most, size))


def non_centred(marginal: "MarginalTarget", like: Tensor) -> Centring:
    """The `Centring` that standardises every coordinate of a hierarchy by its prior."""
    own = centred(marginal, like)
    return own._replace(share=own.share + 1, precision=own.precision - 1)


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def _of_the_data(level: "Level", states: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """A level's likelihood gradients, found by removing a normal prior's, and that prior's variance."""
    location, scale = level.tape(states)
    variance = scale.square().expand(len(states), -1)
    return gradients[:, level.places] + (states[:, level.index] - location) / variance, variance


def _weights(variance: Tensor, precision: Tensor) -> Tensor:
    """A normalised weight for each draw, so that large gradients in a funnel's neck do not dominate."""
    weights = variance / (1 + precision * variance)
    return weights / weights.sum(0)


def _precision(own: Tensor, gradients: Tensor, variance: Tensor) -> Tensor:
    """The likelihood's mean curvature.

    By integration by parts, it is the mean product of the likelihood's gradient `own` and the posterior's.
    """
    precision = torch.zeros_like(own[0])
    for _ in range(_ROUNDS):
        precision = _finite((_weights(variance, precision) * own * gradients).sum(0)).clamp(min=0)
    return precision


def _parents(
    marginal: "MarginalTarget",
    level: "Level",
    centring: Centring,
    states: Tensor,
    gradients: Tensor,
    gradients_at: Gradients,
) -> tuple[Tensor, Tensor]:
    """Each coordinate's parents, which shift its conditional mean most, and its derivative in each.

    They come from central differences of the gradient at the mean of the standardised states, with a step of
    one conditional standard deviation.
    """
    places = torch.searchsorted(marginal.index, level.above)
    if 2 * len(places) * states.shape[1] > _MOST_NUMBERS:
        zeros = states.new_zeros(level.parents, len(level.places))
        return zeros, zeros
    widths = _finite(gradients.square().mean(0).rsqrt())
    steps = widths.new_zeros(len(places) + 2, len(widths))
    steps[torch.arange(len(places), device=places.device), places] = widths[places]
    # Two steps move the whole level at once. They agree on a coordinate that interacts with no other in it.
    steps[-2:, level.places] = widths[level.places]
    steps[-1, level.places] *= torch.randn_like(widths[level.places]).sign()
    levels, steps_both_ways = all_levels(marginal, centring), torch.cat([steps, -steps])
    points = inverse(levels, states)[0][:, marginal.index].mean(0) + steps_both_ways
    moved = forward(levels, states[-1].expand(len(points), -1).index_copy(1, marginal.index, points))[0]
    whole = gradients_at(moved, centring)
    changes = torch.sub(*_of_the_data(level, moved, whole)[0].chunk(2))[:-2]
    first, second = -torch.sub(*whole.chunk(2))[-2:, level.places] / steps[-2:, level.places]
    shifts = _finite(changes / first) * ((first - second).abs() < _DISAGREEING * first)
    chosen = shifts.abs().topk(min(level.parents, len(places)), 0).indices
    return chosen.to(states), _finite(shifts.gather(0, chosen) / widths[places][chosen])


def fit_centring(
    marginal: "MarginalTarget", states: Tensor, gradients_at: Gradients, held: Tensor | None = None
) -> Centring:
    """Fits the centring to warm-up `states`, from the lowest level up. Coordinates `held` stay centred.

    Each level is fitted with those below it already standardised, which roughly integrates them out.
    """
    centring = centred(marginal, states)
    for level in reversed(marginal.levels):
        gradients, places = gradients_at(states, centring), level.places
        new = Centring(*map(Tensor.clone, centring))
        if level.dimension:
            # Fully centred or non-centred: rows with different shares would not undo the prior's
            # correlations.
            linear_terms = gradients[:, places].unflatten(1, (-1, 1, level.dimension)) @ _factors(
                level, level.tape(states)[1]
            )
            new.share[places] = linear_terms.square().mean(0).median().lt(_PRIOR_RULES).to(states)
        else:
            own, variance = _of_the_data(level, states, gradients)
            precision = _precision(own, gradients[:, places], variance)
            linear_terms = own + precision * states[:, level.index]
            if level.parents:
                parents, shifts = _parents(marginal, level, centring, states, gradients, gradients_at)
                whole = precision + (-variance.log().mean(0)).exp()
                new.parents[: len(parents), places] = parents
                new.weights[: len(parents), places] = _finite(shifts * whole)
                linear_terms = linear_terms - PartialNonCentring(level, new).inherited(states)
            new.share[places], new.precision[places] = 1.0, precision
            new.linear_term[places] = _finite((_weights(variance, precision) * linear_terms).sum(0))
        if held is not None:
            new = Centring(*[torch.where(held, old, part) for old, part in zip(centring, new)])
        centring = new
    return centring
