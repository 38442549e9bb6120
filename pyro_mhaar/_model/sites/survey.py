"""A first look at the model: its latent sites, a point to start from, and faults in its data."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_mhaar._errors import ModelError, name_some, user_frames

from . import densities
from .densities import Weighted
from .handlers import Program, Run, latent_terms
from .layout import Layout, Site
from .unnormalized import Unnormalized

_FAILURES = (NotImplementedError, RuntimeError, ValueError)
_ATTEMPTS = 10
_VAGUE = 10.0


def _typical(base: Any, dtype: torch.dtype, count: int) -> Tensor:
    """Free coordinates near the prior's middle, or near zero where the prior is too vague to have one."""
    shape = base.batch_shape + base.event_shape
    if densities.is_discrete(base):
        try:
            return densities.to_free(base, base.sample())
        except _FAILURES:
            return densities.to_free(base, torch.zeros(shape, dtype=dtype))
    try:
        draws = densities.to_free(base, base.sample((count,))).sort(0).values
    except _FAILURES:
        link = torch.distributions.biject_to(densities.support_of(base))
        return 4 * torch.rand(link.inverse_shape(shape)).double() - 2
    low, middle, high = draws[0], draws[count // 2], draws[-1]
    usable = (high - low < _VAGUE) | ((low > 0) & (high < math.inf))
    if densities.support_of(base) is constraints.real:
        usable |= high < 0
    return torch.where(usable & middle.isfinite(), middle, 4 * torch.rand_like(middle) - 2)


def _dtype(base: Any) -> torch.dtype:
    try:
        return base.sample().dtype
    except _FAILURES:
        floats = [v.dtype for v in vars(base).values() if isinstance(v, Tensor) and v.is_floating_point()]
        return floats[0] if floats else torch.get_default_dtype()


def _fault(name: str, site: Weighted, value: Tensor) -> str | None:
    """What is wrong with an observation whatever the parameters are."""
    base, events = densities.innermost(site.base), len(site.base.event_shape)
    bad, cause = value.isnan(), "is NaN"
    if events:
        bad = bad.flatten(-events).any(-1)
    mask = densities.combined_mask(site.masks) if site.masks else True
    if not (bad & mask).any():
        support = densities.support_of(base)
        cause = f"is outside the support of {type(base).__name__}"
        if not constraints.is_dependent(getattr(type(base), "support", constraints.dependent)):
            bad = ~support.check(value)
        elif support.is_discrete and not events:
            low, high = densities.fixed_bounds(base)
            bad = (value < low) | (value > high) | (value.double() % 1 != 0)
    bad = bad & mask
    if not bad.any():
        return None
    where = f" at index {bad.nonzero()[0].tolist()}" if bad.dim() else ""
    return (
        f"The observation at site '{name}' {cause}{where}. Correct the data or the distribution, or hide "
        "missing values with `pyro.poutine.mask` or `obs_mask`."
    )


class Survey(Run):
    """Chooses a value at each latent site. With `layout` it checks that the sites are the known ones."""

    def __init__(
        self,
        layout: Layout | None = None,
        strategy: Callable | None = None,
        given: Mapping[str, Tensor] | None = None,
        draws: int = 9,
        with_terms: bool = False,
    ) -> None:
        super().__init__(layout)
        self._strategy, self._given, self._draws, self._with_terms = strategy, given or {}, draws, with_terms
        self._sites: list[Site] = []
        self._free: dict[str, Tensor] = {}
        self._devices = [torch.get_default_device()]
        self._unnormalized: dict[str, Tensor] = {}
        self.terms: dict[tuple, Tensor] = {}
        self.faults: dict[str, tuple[str, Tensor]] = {}

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        discrete = densities.is_discrete(base)
        if not self.layout:
            densities.check_latent(name, base)
        dtype = self.expected(name, base).dtype if self.layout else _dtype(base)
        free = self._choose(message, base, dtype)
        value, jacobian = densities.from_free(base, free, dtype)
        if not self.layout:
            start = self._sites[-1].start + self._sites[-1].size if self._sites else 0
            bounds = densities.fixed_bounds(base) if discrete else (-math.inf, math.inf)
            unordered = hasattr(base, "_categorical") or isinstance(base, torch.distributions.Categorical)
            unordered = unordered and math.isfinite(bounds[1])
            origin = frozenset((frame.f_code, frame.f_lasti) for frame in user_frames())
            described = (
                value.shape,
                dtype,
                value.device,
                free.shape,
                start,
                discrete,
                bounds,
                unordered,
                origin,
            )
            self._sites.append(Site(name, *described))
        self._free[name] = free
        self._devices.append(value.device)
        if self._with_terms:
            self.terms |= latent_terms(name, site, value, jacobian)
        return value

    def _choose(self, message: Any, base: Any, dtype: torch.dtype) -> Tensor:
        name, typical = message["name"], _typical(base, dtype, self._draws)
        discrete, shape = densities.is_discrete(base), base.batch_shape + base.event_shape
        if name in self._given:
            given, wanted = torch.as_tensor(self._given[name]), shape if discrete else typical.shape
            if given.shape != wanted:
                raise ModelError(
                    f"`initial_params` has shape {tuple(given.shape)} at site '{name}', whose unconstrained "
                    f"value has shape {tuple(wanted)}. Pass unconstrained values, or use `init_to_value`."
                )
            return (densities.to_free(base, given) if discrete else given.double()).to(typical.device)
        try:
            value = self._strategy(message) if self._strategy else None
        except _FAILURES:
            if not discrete:  # most of Pyro's strategies have no answer for a discrete site
                raise
            value = None
        if value is None:
            return typical
        return densities.to_free(base, torch.as_tensor(value).to(typical.device, dtype).expand(shape))

    def observed(self, message: Any, site: Weighted) -> None:
        name, value = message["name"], message["value"]
        self._devices.append(value.device)
        if isinstance(site.base, Unnormalized):
            self._unnormalized[name] = value
        if not self._with_terms and (fault := _fault(name, site, value)):
            self.faults[name] = fault, value
        if self._with_terms:
            self.terms[name, "density"] = densities.observed_term(site.base, value, site.masks, site.scale)

    def run(self, program: Program) -> tuple[Layout, Tensor]:
        """The layout and the chosen state."""
        for attempt in range(_ATTEMPTS):
            try:
                self.execute(program)
                break
            except (torch.linalg.LinAlgError, ArithmeticError, ValueError) as error:
                # The model may be undefined at this point only.
                if attempt == _ATTEMPTS - 1 or isinstance(error, ModelError):
                    raise
                self.seen, self._sites, self._free, self.terms = set(), [], {}, {}
        if not self._free:
            raise ModelError("The model has no latent site to sample. Add one, or pass no value for `obs`.")
        device = next((device for device in self._devices if device.type != "cpu"), self._devices[0])
        layout = self.layout or Layout(self._sites, device, list(self._unnormalized))
        if unknown := [name for name in self._given if name not in layout.sites]:
            raise ModelError(
                f"`initial_params` names {name_some(unknown)}, but the model's latent sites are "
                f"{name_some(list(layout.sites))}. Correct the name."
            )
        parts = [self._free[name].reshape(-1).to(layout.device) for name in layout.sites]
        return layout, torch.cat([*parts, parts[0].new_zeros(1)])


def survey(program: Program, strategy: Callable | None, given: Mapping[str, Tensor]) -> tuple[Layout, Tensor]:
    first = Survey(None, strategy, given)
    layout, state = first.run(program)
    if first.faults:
        # An observed value that is computed from latent ones may be wrong at this point only.
        second = Survey(layout)
        second.run(program)
        for name, (message, value) in first.faults.items():
            if name in second.faults and torch.equal(value.nan_to_num(), second.faults[name][1].nan_to_num()):
                raise ModelError(message)
    return layout, state
