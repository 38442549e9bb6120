"""Each latent's posterior moments at given parameters, by adaptive quadrature.

The nodes are placed by the current moments, which are then updated in turn: a shifted grid in one dimension,
and shifted Sobol points in more. Moments taken from warm-up draws would be too noisy, because an acceptance
ratio multiplies the errors of all T units.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Candidates
from pyro_mhaar._core.transforms.latents import AffineFit
from pyro_mhaar._core.trellis import Trellis, build_trellis, follow, trellis_of
from pyro_mhaar._engine.native.work import ELEMENT, Work
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import elements, microseconds
from pyro_mhaar._problem.problem import Problem

# States are evaluated in chunks of about ten times this many elements, which bounds the memory in use.
_ELEMENTS = 4e6
# The most elements of one state's trellis, if a rule with fewer nodes can keep to it. It bounds a fit's work.
_MOST_ELEMENTS = 1e7
# Beyond this many elements for one state, the evaluations of a warm-up repay compiling them.
_WORTH_COMPILING = 1e5
# Tensor operations of one update of the moments, apart from the model's.
_OWN_OPERATIONS = 150
# Updates of the moments that are made even when the budget is spent. With fewer, a first fit is of no use.
_FEWEST_ROUNDS = 4
# The most updates in which the nodes follow a new point. They stop early once the nodes stay put.
_PLACING_ROUNDS = 8
# Keeps the denominator of a correlation above zero.
_TINY = 1e-200


class Moments(NamedTuple):
    """The mean, covariance and lag-one correlation of each unit's latents.

    `location` is `[point, coordinate, unit]`, and the Cholesky factor `scale_tril` is
    `[point, unit, coordinate, coordinate]`. `correlation`, shaped as `location`, is with the same coordinate
    one step before.
    """

    location: Tensor
    scale_tril: Tensor
    correlation: Tensor

    @property
    def scale(self) -> Tensor:
        return self.scale_tril.square().sum(-1).sqrt().mT


def moments_of(affine_fit: AffineFit, states: Tensor) -> Moments:
    """The moments that an affine fit predicts at `states`, with zero lag-one correlation."""
    location, log_scale = affine_fit.place(states)
    scale_tril = log_scale.exp().mT.unsqueeze(-1)
    return Moments(
        location,
        scale_tril if affine_fit.mixing is None else scale_tril * affine_fit.mixing[0].permute(2, 0, 1),
        0 * location,
    )


def _log_volume(scale_tril: Tensor) -> Tensor:
    return scale_tril.flatten(-2)[..., :: scale_tril.shape[-1] + 1].log().sum((1, 2))


class Quadrature:
    """A quadrature rule for one group of latents, which charges the problem's budget."""

    #: Whether `with_gradient` can be used.
    differentiable = True

    def __init__(self, problem: Problem, latents: Latents) -> None:
        self._problem, self.latents, width, like = problem, latents, latents.dimension, problem.first_state
        sizes = ([48, 32, 24, 16] if latents.steps > 1 else [256, 128, 64, 32, 16])[-2 if width == 1 else 0 :]
        # A Markov chain's work is quadratic in the nodes, and a long one needs little accuracy in each step.
        sizes = [32, *sizes, *[12, 8] * (latents.steps > 1)] if width == 1 else sizes
        if width == 1 and latents.steps > 1 and latents.all_discrete and not latents.has_categorical:
            sizes = [16, 12, 8]  # counts mostly have fewer likely values than that
        count = next((size for size in sizes if elements(latents, size) < _MOST_ELEMENTS), sizes[-1])
        # It conditions on one value of any other blocks, an error that more nodes would not reduce.
        if latents.beside_others:
            count = min(count, max(16 * width**2, 2 * math.prod(latents.category_counts)))
        if latents.all_categorical and width == 1:
            # One node for each category is exact.
            count = min(
                count, math.lcm(*(latents.high - latents.low + 1)[latents.present].long().unique().tolist())
            )
        self.count = count
        generator = torch.Generator().manual_seed(0)
        shift = torch.rand(width, latents.units, generator=generator, dtype=like.dtype, device="cpu").to(like)
        if width == 1:
            levels = (torch.arange(count).to(like)[:, None, None] + shift) / count
            nodes, log_proposal = 9 * levels - 4.5, torch.zeros_like(levels)
        else:
            sobol = torch.quasirandom.SobolEngine(width).draw(count, dtype=like.dtype).to(like)
            levels = ((sobol[..., None] + shift) % 1).clamp(1e-4, 1 - 1e-4)
            nodes = torch.special.ndtri(levels)
            nodes, log_proposal = (1 + 0.7 / width) * nodes, -0.5 * nodes.square()
        #: The coordinates that have a location and a scale to learn.
        self.fitted = latents.present & ~latents.categorical
        self._nodes = torch.where(self.fitted, nodes, 2 * levels - 1)
        self._log_proposal = (log_proposal * self.fitted).sum(1)[None]
        self._work: tuple[bool, Work] | None = None
        #: The most states to evaluate at once.
        self.chunk = max(1, int(_ELEMENTS * 10 / elements(latents, count)))

    def initial(self, states: Tensor) -> Moments:
        """Wide moments around the values in `states`."""
        latents = self.latents
        location = latents.read(states)
        scale = torch.where(latents.discrete, location.abs().sqrt() + 1, 1.0)
        location = torch.where(latents.categorical, (latents.low + latents.high) / 2, location)
        scale = torch.where(latents.categorical, (latents.high - latents.low + 1) / 2, scale)
        return Moments(location, torch.diag_embed(scale.mT), torch.zeros_like(location))

    def _candidates(self, location: Tensor, scale_tril: Tensor) -> Candidates:
        offsets = (scale_tril.permute(0, 2, 3, 1).unsqueeze(1) * self._nodes.unsqueeze(1)).sum(-2)
        return Candidates((location.unsqueeze(1) + offsets).unsqueeze(1), self._log_proposal)

    def _trellis(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> tuple[Trellis, Tensor]:
        candidates = self._candidates(location, scale_tril)
        return build_trellis(self.latents, states.unsqueeze(1), candidates), candidates.values

    def evaluator(
        self, name: str, function: Callable[..., Sequence[Tensor]]
    ) -> Callable[..., Sequence[Tensor]]:
        """A `function` of states and the location and Cholesky factor of their nodes.

        It is compiled if it is heavy.
        """
        problem, heavy = self._problem, elements(self.latents, self.count) > _WORTH_COMPILING
        return problem.engine.function((name, self), lambda: function) if heavy else function

    def _charge(self, count: int) -> None:
        """Charge the budget for the trellises of `count` states, in eager torch."""
        self._problem.budget.charge(
            self.latents.cost[0] + ELEMENT * count * elements(self.latents, self.count)
        )

    def log_marginal(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> tuple[Tensor]:
        """The log-density of `states` with the group integrated out, on nodes placed by their moments."""
        trellis, _ = self._trellis(states, location, scale_tril)
        return (trellis.log_total[:, 0] + _log_volume(scale_tril),)

    def with_gradient(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> tuple[Tensor, Tensor]:
        """The same and its gradient, which by Fisher's identity is the mean of the joint density's."""
        with differentiating():
            states, candidates = leaf(states), self._candidates(location.clone(), scale_tril.clone())
            factors = self.latents.log_factors(states[:, None], candidates.values.clone())
            detached = [None if part is None else part.detach() for part in factors]
            trellis = trellis_of(self.latents, detached, states[:, None], candidates)
            weights = [
                states.new_ones(len(states), 1),
                *[part for part in trellis.marginals() if part is not None],
            ]
            (gradient,) = vector_jacobian_product(
                [part for part in factors if part is not None], weights, [states]
            )
            return trellis.log_total[:, 0] + _log_volume(scale_tril), gradient.nan_to_num(0.0, 0.0, 0.0)

    def draw(self, states: Tensor, moments: Moments) -> Tensor:
        """The states with their latents drawn from among the nodes."""
        self._charge(len(states))
        drawn = []
        for chunk, *placing in zip(*[part.split(self.chunk) for part in (states, *moments[:2])]):
            trellis, values = self._trellis(chunk, *placing)
            path = trellis.draw(torch.zeros_like(chunk[:, 0], dtype=torch.long))
            moved = self.latents.write(chunk, follow(values[:, 0], path)[:, 0])
            drawn.append(torch.where(trellis.log_total.isfinite(), moved, chunk))
        return torch.cat(drawn)

    def redrawn(self, states: Tensor) -> Tensor:
        """The states with their latents drawn roughly from their conditional distribution."""
        return self.draw(states, self.place_nodes(states, self.place_nodes(states, self.initial(states))))

    def cost(self, count: int) -> float:
        """Microseconds for one update of the moments at `count` states."""
        engine, state = self._problem.engine, self._problem.example
        if self._work is None or self._work[0] != engine.native:
            inputs = [state[None], *self.initial(state[None])[:2]]
            self._work = engine.native, engine.work(self.evaluator("statistics", self._statistics), inputs)
        rest = Work(_OWN_OPERATIONS, 30 * self.latents.dimension**2 * self.latents.units)
        return microseconds(self._work[1], engine, count) + microseconds(rest, engine, count)

    def place_nodes(self, states: Tensor, moments: Moments) -> Moments:
        """Moments that are close enough for `log_marginal` at each of `states`, starting from `moments`."""
        return self.refine(states, moments, _PLACING_ROUNDS)

    def refine(self, states: Tensor, moments: Moments, rounds: int) -> Moments:
        """The moments at each of `states`, after at most `rounds` updates that start from `moments`."""
        moments = Moments(*[part.expand(len(states), *part.shape[1:]) for part in moments])
        results = []
        for chunk, *parts in zip(*[part.split(self.chunk) for part in (states, *moments)]):
            new = Moments(*parts)
            for done in range(rounds if self.fitted.any() else 0):
                self._problem.budget.charge(self.cost(len(chunk)))
                old, new = new, self._update(chunk, new)
                change = (new.location - old.location).abs() / new.scale + 3 * (
                    new.scale / old.scale
                ).log().abs()
                spent = done + 1 >= _FEWEST_ROUNDS and not self._problem.budget.room
                if spent or (change > 0.8).sum() <= 0.002 * change.numel():
                    break
            results.append(new)
        return Moments(*map(torch.cat, zip(*results)))

    def _statistics(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> list[Tensor]:
        """Each unit's mean, covariance and sum of squared weights on the nodes, and lag-one covariance."""
        trellis, values = self._trellis(states, location, scale_tril)
        single, pair = trellis.marginals()
        values, weights = values[:, 0], single[:, 0].unsqueeze(2)
        # Where all nodes have zero weight, move towards the current value, whose density is positive.
        alive = weights.isfinite().all(1)
        weights = weights.nan_to_num(0.0)
        mean = torch.where(alive, (weights * values).sum(1), self.latents.read(states))
        mean = torch.where(self.fitted, mean, location)
        offsets = (values - mean.unsqueeze(1)) * self.fitted
        covariance = ((weights * offsets).unsqueeze(3) * offsets.unsqueeze(2)).sum(1).permute(0, 3, 1, 2)
        found = [mean, covariance, torch.where(alive, weights.square().sum(1), 1.0)]
        if pair is not None and self.latents.steps > 1:
            earlier = offsets.roll(self.latents.series, -1)
            lagged = (pair[:, 0].nan_to_num(0.0).unsqueeze(3) * earlier.unsqueeze(2)).sum(1)
            found.append((lagged * offsets).sum(1))
        return found

    def _update(self, states: Tensor, old: Moments) -> Moments:
        latents, statistics = self.latents, self.evaluator("statistics", self._statistics)
        location, covariance, squares, *lagged = statistics(states, old.location, old.scale_tril)
        variance = covariance.diagonal(dim1=-2, dim2=-1).mT

        # With the weight on few nodes the variance is unknown: shrink it, unless the mean has moved far.
        effective = 1 / squares.mT.unsqueeze(-1).clamp(min=1 / self.count)
        shrinkage = ((1 - effective) / latents.dimension).exp()
        before, moved = old.scale_tril @ old.scale_tril.mT, (location - old.location).mT.unsqueeze(-1)
        guess = (0.06 if latents.dimension == 1 else 0.3) * before + 0.5 * moved * moved.mT
        covariance = (1 - shrinkage) * covariance + shrinkage * guess
        # An integer's coordinate is uniform over at least a unit interval, so its variance is at least 1/12.
        least = (latents.discrete.mT / 12 - covariance.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
        fitted = self.fitted.mT.unsqueeze(-1)
        covariance = torch.where(fitted & fitted.mT, covariance + torch.diag_embed(least), before)
        scale_tril, failed = torch.linalg.cholesky_ex(covariance)
        usable = (failed == 0)[..., None, None] & scale_tril.isfinite().all(-1, keepdim=True).all(
            -2, keepdim=True
        )
        correlation = old.correlation
        if lagged:
            spread = (variance * variance.roll(latents.series, -1)).sqrt() + _TINY
            correlation = (lagged[0] / spread).clamp(-0.995, 0.995)
            correlation[..., : latents.series] = 0
        return Moments(location.nan_to_num(0.0), torch.where(usable, scale_tril, old.scale_tril), correlation)
