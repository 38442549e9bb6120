"""The base effect handler that runs the user's model with chosen values at its latent sites."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.limits import out_of_memory

from .anatomy import Weighted, follows, innermost, unwrap
from .intake import Program
from .layout import Layout, Site
from .quirks import density_fault, is_refused_parameter
from .unnormalized import Unnormalized

# Errors that mean zero density: Python and torch raise them where a tensor would otherwise hold NaN.
_UNDEFINED = (ArithmeticError, IndexError, ValueError, torch.linalg.LinAlgError)
# Messages that identify a bad index or divisor, for which torch raises only a plain `RuntimeError`.
_OUT_OF_RANGE = ("out of bounds", "out of range", "Class values must", "ZeroDivisionError")


def is_undefined(error: Exception) -> bool:
    """Whether the error means that the model has no density at the values that it was given."""
    said = type(error) is RuntimeError and any(text in str(error) for text in _OUT_OF_RANGE)
    undefined = isinstance(error, _UNDEFINED) and not isinstance(error, ModelError)
    return said or undefined or is_refused_parameter(error)


@contextlib.contextmanager
def if_it_runs() -> Iterator[None]:
    """Suppress errors from a run at values that the model may never have been meant for.

    A `ModelError` or a lack of memory is still raised.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, ModelError) or out_of_memory(error):
            raise


def varying_sites(names: list[str], change: str) -> ModelError:
    """The error for sites whose presence or shape changes between runs."""
    return ModelError(
        f"Site {name_some(names)} {change} from one run of the model to the next, so the posterior has no "
        "fixed set of coordinates. If an integer site sets the model's size, use "
        "`ReversibleJumpKernel(model, index=...)`. Otherwise sample the site always, outside the branch."
    )


def _varying_derived(names: list[str], change: str) -> ModelError:
    return ModelError(
        f"Deterministic site {name_some(names)} {change} from one run of the model to the next, so its draws "
        "fit no one tensor. Record it in every run with one shape and type, or leave it out of `save_params`."
    )


def _require_float64(name: str, distribution: Any, value: Any) -> None:
    """Raise if the site is on Apple's GPU, which has no double precision."""
    if any(
        isinstance(x, Tensor) and x.device.type == "mps"
        for x in (value, *vars(innermost(distribution)).values())
    ):
        raise ModelError(
            f"Site '{name}' is on the MPS device, which has no float64, and the chains' state needs that. "
            "Move the data to the CPU with `.cpu()`, where the moves run as native code."
        )


class Run(Messenger):
    """One run of the model. Subclasses give latent sites their values and use the observed ones."""

    def __init__(self, layout: Layout | None = None) -> None:
        super().__init__()
        self.layout = layout
        self.seen: set[str] = set()
        self.used_gpu = False

    def latent(self, message: Any, site: Weighted) -> Tensor:
        raise NotImplementedError

    def observed(self, message: Any, site: Weighted) -> None:
        raise NotImplementedError

    def determined(self, message: Any, site: Weighted) -> None:
        """Handle a latent `Delta`. It has no coordinates, and `site` holds its `log_density` as a factor."""
        self.observed(message | {"value": site.base.sample()}, site)

    def named_value(self, name: str, value: Tensor) -> None:
        """Handle a site that only names a value: a `pyro.deterministic`, or a latent `Delta`."""
        if self.layout and (known := self.layout.derived.get(name)):
            if value.shape != known.shape:
                raise _varying_derived([name], "changes shape")
            if not torch.can_cast(value.dtype, known.dtype):
                raise _varying_derived([name], "changes type")
            self.derive(name, value)

    def derive(self, name: str, value: Tensor) -> None:
        """Handle a deterministic site whose draws are kept."""

    def execute(self, program: Program) -> None:
        self.used_gpu = program.run(self, self.layout.uses_gpu if self.layout else None)
        if self.layout and (missing := [name for name in self.layout.sites if name not in self.seen]):
            raise varying_sites(missing, "comes and goes")
        if self.layout and (missing := [name for name in self.layout.derived if name not in self.seen]):
            raise _varying_derived(missing, "comes and goes")

    def expected(self, name: str, base: Any) -> Site:
        """The layout's entry for a latent site. Raises `ModelError` if it is new or has changed shape."""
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
        site = unwrap(message)
        if not self.layout:
            _require_float64(name, site.base, message["value"])
        if not self.layout and not site.ignored and (fault := density_fault(site.base)):
            raise ModelError(f"Site '{name}' {fault}.")
        if self.layout and name in self.layout.exact_totals:
            site = site._replace(exact_total=True)
        if isinstance(site.base, Unnormalized) and not site.ignored:
            self._check_unnormalized(name, site, message["value"])
        if message["value"] is None and follows(innermost(site.base), dist.Delta):
            message["value"] = value = site.base.sample()
            self.named_value(name, value)
            if not site.ignored:
                self.determined(message, site._replace(base=dist.Unit(innermost(site.base).log_density)))
        elif message["value"] is None:
            message["value"] = self.latent(message, site)
        elif not site.ignored:
            self.observed(message, site)
        elif follows(innermost(site.base), dist.Delta):
            self.named_value(name, message["value"])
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
