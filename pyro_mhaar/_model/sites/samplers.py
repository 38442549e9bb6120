"""Draws from site distributions for use as proposals, and a Monte Carlo test of untrusted samplers.

An acceptance ratio uses `log_prob` as the proposal density, so it is only valid if `sample` follows that.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import LKJCholesky, TransformedDistribution, biject_to

from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.medians import median

from .anatomy import follows, in_library, innermost, nested, owner, steps_of, widened
from .coordinates import before_link, place, unconstrain
from .supports import all_of, is_discrete, value_checks
from .tails import unconstrained_form

# Scalars in each sample of a test, over all the site's elements. Trades the test's power against its cost.
_NUMBERS = 400_000
# Minimum number of draws in each sample, so that a large site still has enough to fit the reference density.
_LEAST = 32
# Maximum number of draws in each sample, which caps the cost for a small site.
_MOST = 40_000
# Draws in each sample when the user's code cannot take a batch. Few, since each is a Python call.
_ONE_BY_ONE = 400
# Rejection threshold, in standard errors. A correct sampler exceeds it in about one statistic of ten million.
_SIGMAS = 5.3
# Degrees of freedom of the Student-t reference density g. Few, so that its tails are heavy.
_FREEDOM = 5
# How many of an event's leading coordinates get test functions. Bounds the cost for a large event.
_COORDINATES_TESTED = 8
# Least mean of p/(p+g) under g for a pass to count. With less overlap the test has little power.
_LEAST_OVERLAP = 0.01


def exact_draw(distribution: Any) -> Tensor:
    """A draw that follows `log_prob`. Raises `NotImplementedError` if no such sampler is available."""
    if isinstance(distribution, LKJCholesky):
        return _lkj_factor(distribution)
    if isinstance(distribution, dist.LKJ):
        factor = _lkj_factor(distribution.base_dist)
        return factor @ factor.mT
    unsound = LKJCholesky | dist.TruncatedPolyaGamma | dist.SineBivariateVonMises
    if any(isinstance(part, unsound) for part in nested(distribution)):
        raise NotImplementedError(
            f"The sampler of {type(distribution).__name__} does not follow its density."
        )
    return distribution.sample()


def _lkj_factor(distribution: Any) -> Tensor:
    """An LKJ Cholesky factor, from independent partial correlations (Lewandowski, Kurowicka and Joe, 2009).

    Above 2 dimensions, torch's own sampler is overdispersed.
    """
    column = torch.tril_indices(
        distribution.dim, distribution.dim, -1, device=distribution.concentration.device
    )[1]
    shape = (
        distribution.concentration.expand(distribution.batch_shape).unsqueeze(-1)
        + (distribution.dim - 2 - column) / 2
    )
    share = torch.distributions.Beta(shape, shape, validate_args=False).sample()
    return biject_to(distribution.support)(share.logit() / 2)


def draw_unconstrained(base: Any) -> Tensor:
    """A draw from the site's prior, in unconstrained coordinates."""
    distribution = widened(base)
    if distribution is None:
        return unconstrain(base, exact_draw(base))
    if known := unconstrained_form(distribution):
        return known.draw(distribution)
    if (steps := before_link(distribution)) is None:
        return unconstrain(distribution, exact_draw(distribution))
    value = exact_draw(distribution.base_dist)
    for step in steps:
        value = step(value)
    return value


def draw_proposed(base: Any, proposal: Any) -> Tensor:
    """A draw from `proposal`, in the site's unconstrained coordinates. NaN outside the site's support."""
    value = exact_draw(proposal)
    unconstrained, checks = unconstrain(base, value), value_checks(base, value)
    if not checks:
        return unconstrained
    inside = all_of(checks)
    return torch.where(
        inside[(...,) + (None,) * (unconstrained.dim() - len(base.batch_shape))], unconstrained, torch.nan
    )


def is_trusted(base: Any) -> bool:
    """Whether the sampler needs no test: torch or Pyro wrote it, and it is exact for these parameters."""
    for part in nested(base):
        if not all(
            in_library(owner(type(part), name)) for name in ("sample", "rsample", "log_prob", "support")
        ):
            return False
        steps = steps_of(part.transforms) if follows(part, TransformedDistribution) else []
        if not all(step.bijective and in_library(type(step)) for step in steps) or isinstance(
            part, dist.Rejector
        ):
            return False
        if isinstance(part, dist.Binomial | dist.BetaBinomial) and (part.total_count % 1 != 0).any():
            return False
        if isinstance(part, dist.Binomial) and part.approx_sample_thresh < math.inf:
            return False
    return True


def sampler_fault(base: Any, dtype: torch.dtype) -> str | None:
    """Why `sample` cannot be used at these parameters (it fails a test, or cannot be tested); or None.

    The test uses the bridge sampling identity (Meng and Wong, 1996). For any density g and bounded f, the
    mean of f g/(p+g) over draws from p equals that of f p/(p+g) over draws from g. With g fitted to the
    draws, this tests both the shape of p and its normalising constant.
    """
    name, size = type(innermost(base)).__name__, math.prod(base.batch_shape + base.event_shape)
    unchecked = f"the `sample` of its {name} cannot be checked against its `log_prob`"
    with forked_generator():
        try:
            if not size or not _has_sampler(base):
                return None  # nothing will be drawn from it
            try:
                found = _compare(base, dtype, min(max(_NUMBERS // size, _LEAST), _MOST), lambda f, x: f(x))
            except Exception:  # the user's code need not take a batch of draws
                found = _compare(base, dtype, _ONE_BY_ONE, lambda f, x: torch.stack([f(row) for row in x]))
        except Exception as error:
            return f"{unchecked} ({type(error).__name__}: {error})"
    if found is None:
        return unchecked
    return f"the `sample` of its {name} does not follow its `log_prob`" if found > _SIGMAS else None


def _has_sampler(base: Any) -> bool:
    try:
        base.sample()
    except NotImplementedError:
        return False
    return True


def _compare(base: Any, dtype: torch.dtype, count: int, each: Callable[..., Tensor]) -> float | None:
    """The test's largest discrepancy, in standard errors. None if g and p overlap too little to tell.

    `count` draws fit g, and `count` more from each of p and g are compared. `each(f, rows)` applies `f` to
    the rows, as a batch or one by one.
    """
    shape, elements = base.batch_shape + base.event_shape, math.prod(base.batch_shape)
    values = each(lambda row: base.sample(row.shape), torch.empty(2 * count))
    if values.shape != (2 * count, *shape):
        raise ValueError(f"a draw has shape {tuple(values.shape[1:])} and not {tuple(shape)}")
    unconstrained = unconstrain(base, values)
    if checks := value_checks(base, values):
        inside = all_of(checks).expand(2 * count, *base.batch_shape)
        unconstrained = torch.where(
            inside[(...,) + (None,) * (unconstrained.dim() - inside.dim())], unconstrained, torch.nan
        )
    if is_discrete(base):
        unconstrained = unconstrained + torch.rand_like(unconstrained) - 0.5
    pilot, drawn = unconstrained.reshape(2 * count, elements, -1).chunk(2)
    centre = median(pilot, 0, skips_nan=True).nan_to_num(0.0)
    scale = (1.5 * median((pilot - centre).abs(), 0, skips_nan=True)).nan_to_num(1.0, 1.0).clamp(min=1e-9)
    white = ((pilot - centre) / scale).nan_to_num(0.0).clamp(-4, 4)
    identity = torch.eye(white.shape[-1]).to(white)
    scale_tril = torch.linalg.cholesky(torch.einsum("nbi,nbj->bij", white, white) / count + 0.02 * identity)
    fit = dist.MultivariateStudentT(
        scale_tril.new_tensor(_FREEDOM), centre, scale[..., None] * scale_tril, validate_args=False
    )

    def log_density(row: Tensor) -> Tensor:
        placed = place(base, row, dtype)
        lead = row.shape[: row.dim() - unconstrained.dim() + 1]
        return sum(term.reshape(*lead, elements, -1).sum(-1) for term in placed[1:] if term is not None)  # type: ignore[return-value]

    sides = []
    for points, sign in ((drawn, -1), (fit.sample((count,)), 1)):
        known = points.isfinite().all(-1)
        points = torch.where(known[..., None], points, centre)
        log_p = each(log_density, points.reshape(count, *unconstrained.shape[1:])).nan_to_num(-math.inf)
        weight = (sign * (log_p - fit.log_prob(points))).sigmoid() * known
        z = ((points - centre) / scale)[..., :_COORDINATES_TESTED]
        bent = z.tanh()
        features = [
            torch.ones_like(z[..., :1]),
            bent,
            bent**2,
            (2 * z).sin(),
            (2 * z).cos(),
            bent * bent.roll(1, -1),
        ]
        sides.append((torch.cat(features, -1) * weight[..., None]).flatten(0, 1))
    error = ((sides[0].var(0) + sides[1].var(0)) / len(sides[0])).sqrt() + 1 / len(sides[0])
    worst = float(((sides[0].mean(0) - sides[1].mean(0)).abs() / error).max())
    if math.isnan(worst):
        return None
    return worst if worst > _SIGMAS or sides[1][:, 0].mean() > _LEAST_OVERLAP else None
