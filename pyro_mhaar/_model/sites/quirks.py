"""Special cases: distributions whose declared support or `log_prob` is wrong, and Pyro's own assertions."""

import math
import traceback
from types import FrameType
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.transforms import ELUTransform
from torch import Tensor
from torch.distributions import TransformedDistribution, constraints

from .anatomy import follows, nested, steps_of

# Distributions of angles. Their densities are periodic, so they must be restricted to one period.
_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
# Distributions that have point masses, though they may declare a continuous support.
_WITH_ATOMS = (
    dist.Delta,
    dist.Empirical,
    dist.ZeroInflatedDistribution,
    dist.RelaxedBernoulliStraightThrough,
    dist.RelaxedOneHotCategoricalStraightThrough,
)
#: Pyro's functions that assert something of a tensor's values, even with validation off.
ASSERTING = (
    "pyro.distributions.transforms.spline._monotonic_rational_spline",
    "pyro.infer.reparam.stable.SymmetricStableReparam.apply",
)


def function_of(frame: FrameType) -> str:
    """The qualified name, with its module, of the function that a stack frame is running."""
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}"


def is_refused_parameter(error: Exception) -> bool:
    """Whether the error is a failed assertion in one of `ASSERTING`, which means an invalid parameter."""
    if not isinstance(error, AssertionError):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(frames) and function_of(frames[-1]) in ASSERTING


def density_fault(distribution: Any) -> str | None:
    """Why Pyro's `log_prob` is not this distribution's density, and what to do instead; or None."""
    for part in nested(distribution):
        if follows(part, dist.Stable) and part.coords == "S":
            return (
                'is a Stable with `coords="S"`, for which Pyro\'s `log_prob` is not the density. Use the '
                'default `coords="S0"`, and add `skew * scale * tan(pi * stability / 2)` to its location'
            )
        if follows(part, dist.LinearHMM):
            return "is a LinearHMM, which has no `log_prob`. Use `poutine.reparam` with `LinearHMMReparam`"
        steps = steps_of(part.transforms) if isinstance(part, TransformedDistribution) else []
        if any(isinstance(step, ELUTransform) and step.codomain is constraints.positive for step in steps):
            return (
                "has an ELUTransform, which reaches down to -1 but is declared to be positive. Use a "
                "subclass with `codomain = constraints.greater_than(-1.0)`"
            )
    return None


def _declared_discrete(distribution: Any) -> bool:
    try:
        return bool(distribution.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def is_censored(distribution: Any) -> bool:
    """Whether it, or a part of it, is a `Censored`."""
    return any(getattr(part, "_clamps", False) for part in nested(distribution))


def hidden_atoms(distribution: Any) -> bool:
    """Whether a distribution that declares a continuous support has point masses."""
    return any(isinstance(part, _WITH_ATOMS) or _declared_discrete(part) for part in nested(distribution))


def within_one_turn(distribution: Any, value: Tensor) -> Tensor | None:
    """A log-density term that restricts an angle to [-π, π], or None if the distribution is not circular.

    On the whole real line a periodic density would have infinite mass.
    """
    transforms: list = []
    for part in nested(distribution):
        if isinstance(part, TransformedDistribution):
            transforms += reversed(part.transforms)
        if isinstance(part, _CIRCULAR):
            for transform in transforms:
                value = transform.inv(value)
            return torch.where(value.abs() <= math.pi, 0.0, -math.inf)
    return None
