"""The public kernel for models of varying dimension: reversible jump (Green, 1995) with averaged ratios."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._jump.chains import JumpChains
from pyro_mhaar._jump.custom import Jump
from pyro_mhaar._jump.link import JumpOptions
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._problem.options import Options, check_count

from .contract import Kernel
from .nuts_options import NutsOptions, own_options


class ReversibleJumpKernel(Kernel):
    """Reversible multiple jump, for a model whose size is set by an integer site: Algorithm 2 of the paper.

    Draws are padded to the largest model, with NaN, or -1 in integer tensors. `split_by_index` removes that.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def model(y):
    ...     k = pyro.sample("k", dist.Categorical(torch.ones(4)))
    ...     parts = pyro.sample("parts", dist.Exponential(1.0).expand([int(k)]).to_event(1))
    ...     pyro.sample("y", dist.Normal(parts.sum(), 1.0), obs=y)
    >>> pyro.set_rng_seed(0)
    >>> mcmc = pyro.infer.MCMC(ReversibleJumpKernel(model), num_samples=100, disable_progbar=True)
    >>> mcmc.run(torch.tensor(2.0))
    >>> mcmc.get_samples()["parts"].shape
    torch.Size([100, 3])

    :param model: A Pyro model whose sites and their shapes are fixed once the index is known.
    :param index: The name of the integer site.
    :param jumps: "prior" for births from the prior, a `Jump`, or a list of these to choose from at random.
    :param max_index: The largest value of the index. The default is the prior's own, or if that is over 100
        or there is none, a value far in the prior's tail. A run warns if the limit binds.
    :param num_particles: The number of ratios to average, N. With 1 it is plain reversible jump. The default
        is up to 64, fewer for a costly model.
    :param annealing_steps: The number of bridges that a jump passes, with one Metropolis step on each.
    :param step_size: The standard deviation of the random walk within a model. Warm-up starts from it.
    :param adapt: With False, warm-up learns nothing.
    :param moves_per_draw: Sweeps between two draws. A sweep is one jump, then the moves within the model.
    :param init_strategy: One of Pyro's, such as `init_to_value(...)`.
    :param jit_compile: As for `MHAARKernel`. Each model and each jump is compiled once its own work would
        repay it.

    The other options of Pyro's `NUTS` and `HMC` are accepted, with a warning that they have no effect.
    """

    def __init__(
        self,
        model: Callable,
        index: str = "k",
        *,
        jumps: Jump | str | Sequence[Jump | str] = "prior",
        max_index: int | None = None,
        num_particles: int | None = None,
        annealing_steps: int = 0,
        step_size: float | None = None,
        adapt: bool = True,
        moves_per_draw: int = 1,
        init_strategy: Callable | None = None,
        jit_compile: bool | None = None,
        **of_nuts: Unpack[NutsOptions],
    ) -> None:
        own_options(of_nuts, ())
        options = Options(
            num_particles=num_particles,
            step_size=step_size,
            adapt=adapt,
            moves_per_draw=moves_per_draw,
            init_strategy=init_strategy,
            jit_compile=jit_compile,
        )
        super().__init__(model, options)
        if not isinstance(index, str):
            raise ValueError(f"`index` must be the name of a site, but is {index!r}.")
        listed = list(jumps) if isinstance(jumps, list | tuple) else [jumps]
        if not listed or not all(isinstance(jump, Jump) or jump == "prior" for jump in listed):
            raise ValueError(f'`jumps` must be "prior", a `Jump` or a list of these, but is {jumps!r}.')
        check_count("annealing_steps", annealing_steps, 0)
        if max_index is not None:
            check_count("max_index", max_index, 0)
        kinds = [jump if isinstance(jump, Jump) else None for jump in listed]
        self._own = JumpOptions(index, kinds, max_index, annealing_steps)

    def _make_chains(
        self, program: Program, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        return JumpChains(program, self._options, self._own, warmup_steps, given)
