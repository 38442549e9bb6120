"""Runs the user's model under Pyro's handlers, with our values at its latent sites."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some

from . import densities
from .densities import Weighted
from .layout import Layout, Site
from .unnormalized import Unnormalized


class Program(NamedTuple):
    """A model with the arguments to call it with."""

    function: Callable
    args: tuple
    kwargs: Mapping[str, Any]

    def on_device(self) -> AbstractContextManager:
        """Makes the arguments' device the default, so that the model's own tensors follow its data."""
        pending = [*self.args, *self.kwargs.values()]
        for value in pending:
            if isinstance(value, Tensor) and value.device.type != "cpu":
                return value.device
            if isinstance(value, dict | list | tuple):
                pending += itertools.islice(value.values() if isinstance(value, dict) else value, 8)
        return nullcontext()


def varying_sites(names: list[str], change: str) -> ModelError:
    return ModelError(
        f"Site {name_some(names)} {change} from one run of the model to the next, so the posterior has no "
        "fixed set of coordinates. If an integer site sets the model's size, use "
        "`ReversibleJumpKernel(model, index=...)`. Otherwise sample the site always, outside the branch."
    )


class Run(Messenger):
    """One run of the model. Subclasses give latent sites their values and use the observed ones."""

    def __init__(self, layout: Layout | None = None) -> None:
        super().__init__()
        self.layout = layout
        self.seen: set[str] = set()

    def latent(self, message: Any, site: Weighted) -> Tensor:
        raise NotImplementedError

    def observed(self, message: Any, site: Weighted) -> None:
        raise NotImplementedError

    def execute(self, program: Program) -> None:
        with pyro.poutine.block(), pyro.validation_enabled(False), torch.no_grad(), program.on_device(), self:
            program.function(*program.args, **program.kwargs)
        if self.layout and (missing := [name for name in self.layout.sites if name not in self.seen]):
            raise varying_sites(missing, "comes and goes")

    def expected(self, name: str, base: Any) -> Site:
        assert self.layout is not None
        if name not in self.layout.sites:
            raise varying_sites([name], "comes and goes")
        if self.layout.sites[name].shape != base.batch_shape + base.event_shape:
            raise varying_sites([name], "changes shape")
        return self.layout.sites[name]

    def _pyro_sample(self, message: Any) -> None:
        name, fn = message["name"], message["fn"]
        if site_is_subsample(message):
            size = fn.subsample_size if message["value"] is None else len(message["value"])
            if size is not None and size < fn.size:
                raise ModelError(
                    f"Plate '{name}' is subsampled, so the model's density is only an estimate and MCMC "
                    "would not be exact. Remove `subsample_size` or `subsample`."
                )
            return
        if name in self.seen:
            raise ModelError(f"Site '{name}' is sampled twice in one run. Give each site a name of its own.")
        self.seen.add(name)
        if not isinstance(fn, torch.distributions.Distribution) or message["args"] or message["kwargs"]:
            raise ModelError(
                f"Site '{name}' has no density of its own: it is a plain function, or is given extra "
                "arguments. Pass `pyro.sample` a distribution, with `.expand` or a plate for its shape."
            )
        site = densities.unwrap(message)
        if isinstance(site.base, Unnormalized) and not site.ignored:
            self._check_unnormalized(name, site, message["value"])
        if message["value"] is None and isinstance(site.base, dist.Delta):
            message["value"] = site.base.v
        if message["value"] is None:
            message["value"] = self.latent(message, site)
        elif not site.ignored:
            message["value"] = torch.as_tensor(message["value"])
            self.observed(message, site)
        message["done"] = True

    def _check_unnormalized(self, name: str, site: Weighted, value: Tensor | None) -> None:
        if value is None:
            raise ModelError(
                f"Site '{name}' is `Unnormalized` but latent. Simulation can cancel the unknown constant "
                "only at an observed site: pass `obs`, or give the site a normalised distribution."
            )
        if site.masks or isinstance(site.scale, Tensor) or site.scale != 1:
            raise ModelError(
                f"Site '{name}' is `Unnormalized` and masked or scaled, so simulation would not cancel its "
                "constant. Remove the mask or scale, and describe only the data that you have."
            )
        if self.layout and name not in self.layout.unnormalized:
            raise varying_sites([name], "comes and goes")


def latent_terms(name: str, site: Weighted, value: Tensor, jacobian: Tensor | None) -> dict[tuple, Tensor]:
    """A latent site's terms of the log-density, by (site, part)."""
    terms = {} if jacobian is None else {(name, "jacobian"): jacobian}
    if not site.ignored:
        density = densities.log_prob(site.base, value, densities.is_discrete(site.base))
        terms[name, "density"] = densities.weigh(density, site.masks, site.scale)
    return terms
