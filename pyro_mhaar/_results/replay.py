"""Runs the model at one draw, to learn its plates, data, deterministic sites and likelihood."""

from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._batched.probes import any_value, device_of
from pyro_mhaar._errors import ModelError, user_frames
from pyro_mhaar._jump.padding import corner
from pyro_mhaar._model.program.graph import Input, Node, Noise
from pyro_mhaar._model.record.tracer import Tracer
from pyro_mhaar._model.sites import anatomy, densities, supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.unnormalized import Unnormalized


class ReplayedSite(NamedTuple):
    """A site as one run of the model shows it. `role` is "latent", "deterministic" or "observed".

    For each axis, `axes` has the name of its plate, "" if it has none, or None for an axis of size 1 that
    only positions a plate. `origin` identifies the line of the model that made the site.
    """

    role: str
    value: Tensor
    axes: list[str | None]
    integer: bool
    origin: Hashable


class Term(NamedTuple):
    """An observed site's or a factor's log-density, element by element.

    `hidden` marks the masked elements. Pyro would sum over the last `events` axes.
    """

    values: Tensor
    hidden: Tensor
    events: int
    axes: list[str | None]
    factor: bool
    origin: Hashable


def _origin() -> Hashable:
    return tuple((frame.f_code, frame.f_lineno) for frame in user_frames())


def _axes(message: Any, shape: torch.Size, deterministic: bool) -> list[str | None]:
    plates = {frame.dim: frame for frame in message["cond_indep_stack"] if frame.vectorized}
    events = message["fn"].event_dim
    # By default `pyro.deterministic` calls all dimensions events, even those of its plates.
    for count in range(events + 1) if deterministic and events == len(shape) else [events]:
        found = [plates.get(axis + count) for axis in range(-len(shape), 0)]
        names = [plate.name if plate and plate.size == size else "" for plate, size in zip(found, shape)]
        if any(names):
            spacers = range(min(i for i, name in enumerate(names) if name), len(shape) - count)
            return [name or (None if i in spacers and shape[i] == 1 else "") for i, name in enumerate(names)]
    return [""] * len(shape)


def _is_deterministic(message: Any) -> bool:
    """For a site that is not latent: whether it is a `pyro.deterministic`, or a `Delta` with no `obs`."""
    return bool(message["infer"].get("_deterministic")) or not message["is_observed"]


class ModelReplay(Run):
    """Runs the model at one draw. Latent sites that were not kept take values from their priors.

    A `tracer` records the run as a function of the sites' values, except that of the site `fixed`.
    """

    #: Whether a deterministic site that was kept hands its draw to the rest of the model.
    _takes_derived = True

    def __init__(
        self,
        program: Program,
        draw: Mapping[str, Tensor],
        tracer: Tracer | None = None,
        fixed: str | None = None,
    ) -> None:
        super().__init__()
        self._draw, self._tracer, self._fixed = draw, tracer, fixed
        self.sites: dict[str, ReplayedSite] = {}
        self.leaves: dict[str, Node] = {}
        #: The latent sites so far that were not kept.
        self.dropped: list[str] = []
        #: The sites that come before any that was not kept.
        self.certain: set[str] = set()
        self._latent, self._latent_masks = "", list[Tensor]()
        self.execute(program)

    def _untraced(self) -> AbstractContextManager:
        return Tracer.paused() if self._tracer else nullcontext()

    def _leaf(self, name: str, value: Tensor) -> Tensor:
        if self._tracer and name != self._fixed and value.numel():
            kind = Input() if name in self._draw else Noise(name)
            self.leaves[name] = Node(kind, (), tuple(value.shape), value.dtype)
            self._tracer.memory.bind(value, self.leaves[name])
        return value

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        self._latent, self._latent_masks = name, site.masks
        with self._untraced():
            if name in self._draw:
                # Draws of varying size come padded.
                value = self._draw[name][corner(base.batch_shape + base.event_shape)]
            elif (value := any_value(base)).numel():
                self.dropped.append(name)
            return self._leaf(name, value.to(device_of(base), copy=True))

    def observed(self, message: Any, site: Weighted) -> None:
        pass

    def _pyro_sample(self, message: Any) -> None:
        super()._pyro_sample(message)
        name = message["name"]
        if self._takes_derived and name in self._draw and name != self._latent and _is_deterministic(message):
            with self._untraced():
                kept = self._draw[name][corner(message["value"].shape)]
                message["value"] = self._leaf(name, kept.to(message["value"], copy=True))

    def _event_mask(self, name: str) -> Tensor | None:
        """The site's `obs_mask`, if it hides single elements of an event. Its value has those imputed."""
        imputed = name.endswith("_observed") and self._latent == name.removesuffix("observed") + "unobserved"
        return self._latent_masks[-1] if imputed and self._latent_masks else None

    def _pyro_post_sample(self, message: Any) -> None:
        if site_is_subsample(message) or isinstance(base := anatomy.unwrap(message).base, dist.Unit):
            return
        name, value = message["name"], torch.as_tensor(message["value"]).clone()
        role = (
            "latent"
            if name == self._latent
            else "deterministic"
            if _is_deterministic(message)
            else "observed"
        )
        if (mask := self._event_mask(name)) is not None:
            value = torch.where(mask, value, torch.nan)
        axes = _axes(message, value.shape, role == "deterministic")
        self.sites[name] = ReplayedSite(role, value, axes, supports.is_discrete(base), _origin())
        if not self.dropped:
            self.certain.add(name)

    def deterministic(self) -> dict[str, Tensor]:
        """The deterministic sites that were not kept."""
        sites = self.sites.items()
        return {
            name: site.value
            for name, site in sites
            if site.role == "deterministic" and name not in self._draw
        }


def draw_at(draws: Mapping[str, Tensor], row: int) -> dict[str, Tensor]:
    return {name: values[row] for name, values in draws.items()}


class LikelihoodReplay(ModelReplay):
    """A replay that also evaluates the log-likelihood terms.

    Their `axes` and `origin` are filled in only if `outlined`.
    """

    # As in the recorded model, the likelihood is a function of the latent sites alone.
    _takes_derived = False

    def __init__(self, program: Program, draw: Mapping[str, Tensor], outlined: bool = True) -> None:
        self.terms: dict[str, Term] = {}
        self._outlined = outlined
        #: The latent sites whose prior need not sum to 1, masks apart.
        self.improper: set[str] = set()
        #: For each term, the sites before it that were not kept.
        self.unsure: dict[str, list[str]] = {}
        self._dropped: list[str] = []
        super().__init__(program, draw)

    def latent(self, message: Any, site: Weighted) -> Tensor:
        flat = site.ignored or isinstance(anatomy.innermost(site.base), dist.ImproperUniform)
        if flat or isinstance(site.scale, Tensor) or site.scale != 1:
            self.improper.add(message["name"])
        if message["name"] not in self._draw:
            self._dropped = [*self._dropped, message["name"]]
        return super().latent(message, site)

    def determined(self, message: Any, site: Weighted) -> None:
        pass

    def observed(self, message: Any, site: Weighted) -> None:
        name, value, base = message["name"], message["value"], site.base
        if isinstance(base, Unnormalized):
            raise ModelError(
                f"Site '{name}' is `Unnormalized`, so its likelihood has an unknown constant that changes "
                "from draw to draw. Leave `log_likelihood` out, and compare models by predictive checks."
            )
        if isinstance(inner := anatomy.innermost(base), dist.Delta) and inner.v is value:
            return  # what `poutine.reparam` leaves of a latent site
        values = densities.observed_term(site, value).double().cpu()
        shown = supports.all_of(site.masks).cpu() if site.masks else values.new_ones((), dtype=torch.bool)
        axes = _axes(message, values.shape + base.event_shape, False) if self._outlined else []
        self.terms[name] = Term(
            values,
            ~shown.expand(values.shape),
            len(message["fn"].event_shape) - len(base.event_shape),
            axes[: values.dim()],
            isinstance(inner, dist.Unit),
            _origin() if self._outlined else None,
        )
        self.unsure[name] = self._dropped

    def _pyro_post_sample(self, message: Any) -> None:
        if self._outlined:
            super()._pyro_post_sample(message)
