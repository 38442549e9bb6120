"""The public kernels for models of fixed dimension: MHAAR, MHAAR-RB and MHAAR-S.

MHAAR is Metropolis-Hastings with averaged acceptance ratios (Andrieu, Yıldırım, Doucet and Chopin, 2021).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from pyro_mhaar._problem.options import Options
from pyro_mhaar._samplers import SAMPLERS

from .contract import Kernel
from .nuts_options import NutsOptions, own_options


class Shared(NutsOptions, total=False):
    """The keyword options that the kernels of this module share."""

    params: Sequence[str] | None
    num_particles: int | None
    step_size: float | None
    adapt: bool
    proposal: str | Callable
    block_size: int | None
    moves_per_draw: int
    init_strategy: Callable | None
    jit_compile: bool | None


# The shared options that this package defines, as opposed to those accepted for compatibility with NUTS.
_OURS = [name for name in Shared.__annotations__ if name not in NutsOptions.__annotations__]


def checked(shared: Shared, of_nuts: Sequence[str] = (), idle: Sequence[str] = ()) -> dict[str, Any]:
    """The given options that take effect: our own and those in `of_nuts`, less the `idle` ones."""
    return own_options(shared, [*_OURS, *of_nuts], idle)


class MHAARKernel(Kernel):
    """Exact MCMC for any Pyro model of fixed size. It finds the model's structure and tunes itself.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def model(seen):
    ...     rate = pyro.sample("rate", dist.Gamma(2.0, 0.25))
    ...     with pyro.plate("sites", len(seen)):
    ...         animals = pyro.sample("animals", dist.Poisson(rate))
    ...         pyro.sample("seen", dist.Binomial(animals, 0.5), obs=seen)
    >>> pyro.set_rng_seed(0)
    >>> mcmc = pyro.infer.MCMC(MHAARKernel(model), num_samples=200, disable_progbar=True)
    >>> mcmc.run(torch.tensor([3.0, 5.0, 2.0]))
    >>> mcmc.get_samples()["animals"].shape
    torch.Size([200, 3])

    :param model: A Pyro model.
    :param potential_fn: In place of a model, as for NUTS: a function from a dict of real tensors to minus the
        log-density. The runner then needs `initial_params`. Where it is infinite or NaN the density is zero.
    :param rao_blackwellize: With False, average N whole ratios (Algorithm 1) and not all paths.
    :param samplers: By the names that `explain()` prints, the samplers that the plan must have (True) and
        those that it must not (False), as in `{"HMC": False}`. Mode jumps and the independence sampler are
        added only if warm-up finds modes, or can fit a mixture.
    :param params: The sites that are parameters. The others are averaged over where the model allows.
    :param num_particles: Candidates for each latent, or ratios to average. By default warm-up chooses.
    :param step_size: The random walk's standard deviation in unconstrained space. Warm-up starts from it.
    :param adapt: With False, warm-up learns nothing, and parameters take a plain random walk.
    :param proposal: "auto", "random_walk", or a function from a dict of the parameters' unconstrained values,
        each with a leading chain dimension, to a dict of distributions over their next ones.
    :param block_size: The most parameter coordinates that are proposed together.
    :param moves_per_draw: Sweeps over the moves between two draws. By default one, or in native code as many
        as pay.
    :param init_strategy: One of Pyro's, such as `init_to_value(...)`.
    :param jit_compile: True compiles the moves at once, and False never. By default they are compiled on the
        CPU once the work would repay it.
    :param target_accept_prob: As for NUTS, the acceptance rate that Hamiltonian moves aim for. A higher one
        gives smaller steps, and fewer divergences.
    :param transforms: With a `potential_fn`, as for NUTS: by name, the transforms whose inverses constrain
        the draws.

    The other options of Pyro's `NUTS` and `HMC` are accepted, with a warning that they have no effect.
    """

    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        rao_blackwellize: bool = True,
        samplers: Mapping[str, bool] | None = None,
        **options: Unpack[Shared],
    ) -> None:
        if (model is None) == (potential_fn is None):
            given = "neither" if model is None else "both"
            raise ValueError(f"Give either `model` or `potential_fn`. The kernel was given {given}.")
        if potential_fn is not None and not callable(potential_fn):
            raise ValueError(f"`potential_fn` must be a function, but is {potential_fn!r}.")
        free = rao_blackwellize and "moves_per_draw" not in options
        # A potential starts at `initial_params`, and a model's draws are constrained already.
        idle = ["transforms" if potential_fn is None else "init_strategy"]
        walks = options.get("proposal", "auto") != "auto" or options.get("block_size")
        if walks or not (rao_blackwellize and options.get("adapt", True)):
            idle.append("target_accept_prob")
        own = checked(options, ["target_accept_prob", "transforms"], idle)
        transforms = own.pop("transforms", None)
        method = "auto" if rao_blackwellize else "MHAAR"
        checked_options = Options(method, chooses_sweeps=bool(free), samplers=samplers, **own)
        if unknown := [name for name in samplers or () if name not in SAMPLERS]:
            raise ValueError(
                f"`samplers` names {unknown[0]!r}, but the samplers are {', '.join(map(repr, SAMPLERS))}."
            )
        super().__init__(model, checked_options, potential_fn, transforms)


class MHAARRBKernel(Kernel):
    """MHAAR-RB, for latents that are independent or a Markov chain: Algorithms 3 and 5 of the paper.

    :param candidates: "auto", "prior", "learned", "local", or a Pyro guide with the model's signature. With
        "prior" each draw is one move of the paper's, and no other.
    :param bridge: Where candidates are drawn and paths evaluated: "current" or "midpoint".
    :param refresh: Whether a rejection still redraws the latents.

    The other options are those of `MHAARKernel`.
    """

    def __init__(
        self,
        model: Callable,
        *,
        candidates: str | Callable = "auto",
        bridge: str = "current",
        refresh: bool = True,
        **options: Unpack[Shared],
    ) -> None:
        own = Options("MHAAR-RB", candidates=candidates, bridge=bridge, refresh=refresh, **checked(options))
        super().__init__(model, own)


class MHAARSKernel(Kernel):
    """MHAAR-S, which averages over some paths and not all: Algorithm 7 of the paper.

    :param num_paths: The number of paths, N. The default is 16.
    :param refresh: Whether to swap the current path with a drawn one first. It needs `bridge="current"`.

    The other options are those of `MHAARRBKernel`.
    """

    def __init__(
        self,
        model: Callable,
        *,
        num_paths: int | None = None,
        candidates: str | Callable = "auto",
        bridge: str = "current",
        refresh: bool = True,
        **options: Unpack[Shared],
    ) -> None:
        own = {"num_paths": num_paths, "candidates": candidates, "bridge": bridge, "refresh": refresh}
        super().__init__(model, Options("MHAAR-S", **own, **checked(options)))  # type: ignore[arg-type]
