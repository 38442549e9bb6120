"""The public kernels of the baseline samplers. Each checks its options and runs a fixed list of moves."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Unpack

from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._chains.sampler import Sampler
from pyro_mhaar._kernels.contract import Kernel
from pyro_mhaar._kernels.fixed_size import Shared, checked
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._plan.rules import Recipe
from pyro_mhaar._problem.options import Options, check_count
from pyro_mhaar._problem.problem import Problem

from ._annealing import Annealing
from ._gibbs import Gibbs
from ._pseudo_marginal import EstimatingSampler


def _checked_walk(step: Any, options: Shared) -> float | None:
    """Validate `latent_step_size`, and return it as a float or None."""
    if step is None:
        return None
    if not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise ValueError(f"`latent_step_size` must be a positive, finite number, but is {step!r}.")
    if options.get("num_particles"):
        raise ValueError("With `latent_step_size` there are no particles. Leave out `num_particles`.")
    return float(step)


class _Baseline(Kernel):
    """A kernel whose moves are given by a `Recipe`, not chosen in warm-up."""

    def __init__(self, model: Callable, recipe: Recipe, options: Shared) -> None:
        super().__init__(model, Options("MHAAR-RB", candidates="prior", **checked(options)))
        self._recipe = recipe

    def _make_chains(
        self, program: Program, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        problem = Problem.analyse(program, self._options, given[0], exchange=False)
        return Sampler(problem, warmup_steps, given, self._recipe)


class MwGKernel(_Baseline):
    """Metropolis-within-Gibbs: the latents given the parameters, then the parameters given the latents.

    :param latent_step_size: If given, the latents take a random walk of this standard deviation in
        unconstrained space. Otherwise each is redrawn from `num_particles` candidates from the prior.
    :param num_latent_steps: The number of updates of the latents for each update of the parameters.

    The other options are shared with `MHAARKernel`.
    """

    def __init__(
        self,
        model: Callable,
        *,
        latent_step_size: float | None = None,
        num_latent_steps: int = 1,
        **options: Unpack[Shared],
    ) -> None:
        check_count("num_latent_steps", num_latent_steps)
        super().__init__(model, Gibbs(_checked_walk(latent_step_size, options), num_latent_steps), options)


class MwPGKernel(_Baseline):
    """Metropolis-within-particle-Gibbs, Algorithm 4 of the paper, with `num_particles` bootstrap particles.

    The options are shared with `MHAARKernel`.
    """

    def __init__(self, model: Callable, **options: Unpack[Shared]) -> None:
        super().__init__(model, Gibbs(None, 1), options)


class AISKernel(_Baseline):
    """AIS MCMC: the latents are annealed from the current parameters to the proposed ones.

    :param num_bridges: The number of bridging distributions, L. A single one lies at the midpoint.
    :param latent_step_size: If given, the bridges are geometric and the latents take one random-walk step of
        this standard deviation at each. Otherwise the bridges are the model at evenly spaced parameters, and
        the latents are redrawn at each from `num_particles` candidates from the prior.

    The other options are shared with `MHAARKernel`.
    """

    def __init__(
        self,
        model: Callable,
        *,
        num_bridges: int = 1,
        latent_step_size: float | None = None,
        **options: Unpack[Shared],
    ) -> None:
        check_count("num_bridges", num_bridges)
        super().__init__(model, Annealing(_checked_walk(latent_step_size, options), num_bridges), options)


class PseudoMarginalKernel(Kernel):
    """Pseudo-marginal Metropolis-Hastings, with `num_particles` draws from the prior in each estimate.

    Independent latents get importance sampling, and a series a bootstrap particle filter. The options are
    shared with `MHAARKernel`.
    """

    def __init__(self, model: Callable, **options: Unpack[Shared]) -> None:
        super().__init__(model, Options("MHAAR", candidates="prior", **checked(options)))

    def _make_chains(
        self, program: Program, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        return EstimatingSampler(program, self._options, warmup_steps, given)
