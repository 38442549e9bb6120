"""The first runs of the model, which find its latent sites, an initial state, and errors in its data."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_mhaar._errors import ModelError, name_some, user_frames
from pyro_mhaar._model import limits, progress
from pyro_mhaar._model.isolation import forked_generator

from . import coordinates, samplers, supports
from .anatomy import Weighted, innermost, unwrap
from .faults import data_fault
from .handlers import Run, if_it_runs, is_undefined
from .intake import Program, as_data
from .layout import Layout, Output, Site
from .lint import ModelLint, given_values
from .names import named_by
from .typical import FAILURES, VAGUE, coordinate_of_zero, dtype_of, typical_rows
from .unnormalized import Unnormalized

# Runs always allowed in the search for values at which the model is defined. More would find rarer values,
# but delay the error for a broken model.
_ATTEMPTS = 10
# Further runs are allowed up to about this many sites in all, since a small model is cheap to retry.
_SITES_ATTEMPTED = 1500
# Runs at fresh prior values in which to test samplers, or to confirm an error in the data. Either may depend
# on the latent values.
_SAMPLER_RUNS = 3
# Maximum number of runs at prior draws in which to see whether a multinomial's total changes. Trades set-up
# time against missing a total that seldom does.
_TOTAL_RUNS = 30
# Sites between progress reports and checks of the model's size, which keeps their cost small. A site with
# this many elements is checked at once.
_SITES_BETWEEN_CHECKS = 1000


def _draws_from_prior(strategy: Callable | None, name: str) -> bool:
    """Whether one of Pyro's initialisation strategies, and not the user, chose the site's value."""
    module = getattr(getattr(strategy, "func", strategy), "__module__", None) or ""
    return module.startswith("pyro.") and name not in given_values(strategy)


def _kept_as(dtype: torch.dtype) -> torch.dtype:
    """The type of a deterministic site's draws. Pyro's summaries fail on numbers of fewer than 32 bits."""
    if dtype is torch.bool or dtype.itemsize >= 4:
        return dtype
    return torch.float32 if dtype.is_floating_point else torch.int32


class Survey(Run):
    """A run that chooses a value at each latent site. Given a `layout`, it checks the sites against that.

    The value comes from `given`, else from `strategy`, else from the median of `draws` prior draws.
    """

    def __init__(
        self,
        layout: Layout | None = None,
        strategy: Callable | None = None,
        given: Mapping[str, Tensor] | None = None,
        draws: int = 9,
        lint: ModelLint | None = None,
    ) -> None:
        super().__init__(layout)
        self._strategy, self._given, self._draws, self._lint = strategy, given or {}, draws, lint
        self._sites: list[Site] = []
        self._unconstrained: dict[str, Tensor] = {}
        self._priors: dict[str, Tensor] = {}
        self._zeros: dict[str, Tensor] = {}
        self._devices = [torch.get_default_device()]
        self._origins: set[frozenset] = set()
        self._unnormalized: list[str] = []
        self._deterministic: dict[str, Output] = {}
        self.faults: dict[str, tuple[str, Tensor]] = {}
        #: The total of each observed multinomial site. `untrusted` says whether any sampler needs a test.
        self.totals: dict[str, Tensor] = {}
        self.untrusted = False
        #: Multinomial sites whose rows have unequal sums under one total, which is then only an upper bound.
        self.ragged: set[str] = set()

    def _pyro_sample(self, message: Any) -> None:
        count = len(self.seen)
        super()._pyro_sample(message)
        if len(self.seen) == count or self.layout:
            return
        if count % _SITES_BETWEEN_CHECKS == _SITES_BETWEEN_CHECKS - 1:
            progress.doing(f"reading the model, at site {count + 1:,}")
            limits.check_size(message["name"], count + 1, self._end)
        if self._lint:
            self._lint.see(message, unwrap(message), message["name"] not in self._unconstrained)

    @property
    def _end(self) -> int:
        return self._sites[-1].start + self._sites[-1].size if self._sites else 0

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        if not self.layout:
            coordinates.check_latent(name, base)
            if (size := math.prod(base.batch_shape + base.event_shape)) >= _SITES_BETWEEN_CHECKS:
                limits.check_size(name, len(self.seen), self._end + size)
        dtype = self.expected(name, base).dtype if self.layout else dtype_of(base)
        self._unconstrained[name] = unconstrained = self._choose(message, base, dtype)
        if self.layout:
            return self.layout.sites[name].inside(coordinates.constrain(base, unconstrained, dtype)[0])
        self._zeros[name] = coordinate_of_zero(base, unconstrained)
        # The first site of each line also shows whether its density can be computed at all.
        origin = frozenset((frame.f_code, frame.f_lasti) for frame in user_frames())
        value = (coordinates.constrain if origin in self._origins else coordinates.place)(
            base, unconstrained, dtype
        )[0]
        self._origins.add(origin)
        discrete = supports.is_discrete(base)
        bounds = supports.fixed_bounds(base) if discrete else (-math.inf, math.inf)
        unordered = hasattr(base, "_categorical") or isinstance(base, torch.distributions.Categorical)
        self._sites.append(
            Site(
                name,
                value.shape,
                dtype,
                value.device,
                unconstrained.shape,
                self._end,
                discrete,
                bounds,
                unordered and math.isfinite(bounds[1]),
                origin,
                coordinates.limits_of(base, dtype),
                coordinates.can_blur(base),
                samplers.is_trusted(base),
            )
        )
        self._devices.append(value.device)
        self.untrusted = self.untrusted or not self._sites[-1].trusted
        return self._sites[-1].inside(value)

    def _choose(self, message: Any, base: Any, dtype: torch.dtype) -> Tensor:
        name, rows = message["name"], typical_rows(base, dtype, self._draws)
        typical, self._priors[name] = rows[0], rows[1:]
        discrete, shape = supports.is_discrete(base), base.batch_shape + base.event_shape
        if name in self._given:
            given, wanted = torch.as_tensor(self._given[name]), shape if discrete else typical.shape
            if given.shape != wanted:
                raise ModelError(
                    f"`initial_params` has shape {tuple(given.shape)} at site '{name}', whose unconstrained "
                    f"value has shape {tuple(wanted)}. Pass unconstrained values, or use `init_to_value`."
                )
            return (coordinates.unconstrain(base, given) if discrete else given.double()).to(typical.device)
        try:
            value = self._strategy(message) if self._strategy else None
        except FAILURES:
            if not discrete:  # most of Pyro's strategies have no answer for a discrete site
                raise
            value = None
        if value is None:
            return typical
        value = as_data(name, value).to(typical.device, torch.float64).expand(shape)
        checks = supports.value_checks(base, value) if name in given_values(self._strategy) else []
        if checks and not constraints.is_dependent(getattr(type(base), "support", None)):
            if not supports.all_of(checks).all():
                raise ModelError(
                    f"`init_to_value` gives site '{name}' a value outside the support of "
                    f"{type(innermost(base)).__name__}. Correct it."
                )
        unconstrained = coordinates.unconstrain(base, value)
        if discrete or not _draws_from_prior(self._strategy, name):
            return unconstrained
        # A draw from a vague prior on a scale is mostly too small for the model's floats, and is clamped.
        bounded = supports.elementwise(supports.support_of(base)) is not constraints.real
        return torch.where(
            (rows[2] > VAGUE / 3) & ~(unconstrained.abs() < VAGUE) & bounded, typical, unconstrained
        )

    def observed(self, message: Any, site: Weighted) -> None:
        name, value = message["name"], message["value"]
        self._devices.append(value.device)
        if isinstance(site.base, Unnormalized):
            self._unnormalized.append(name)
        if isinstance(innermost(site.base), supports.MULTINOMIALS):
            self.totals[name] = torch.as_tensor(innermost(site.base).total_count).clone()
            if self.totals[name].numel() == 1 and len(value.sum(-1).unique()) > 1:
                self.ragged.add(name)
        if fault := data_fault(name, site, value):
            self.faults[name] = fault, value

    def named_value(self, name: str, value: Tensor) -> None:
        super().named_value(name, value)
        self._deterministic[name] = Output(value.shape, _kept_as(value.dtype))

    def derived(self, program: Program) -> dict[str, Output]:
        """The deterministic sites of the run that has been made, among those that the program saves."""
        named = named_by(program.saved, {**self._unconstrained, **self._deterministic})
        found = {name: self._deterministic[name] for name in named if name in self._deterministic}
        if names := [name for name, output in found.items() if output.dtype.is_complex]:
            raise ModelError(
                f"`save_params` names {name_some(names)}, which is complex, and draws are stored as real "
                "numbers. Record `torch.view_as_real` of it."
            )
        return found

    def run(self, program: Program) -> tuple[Layout, Tensor]:
        """The layout and the chosen state `[coordinate]`. Retries at new values if the model is undefined."""
        for attempt in itertools.count(1):
            try:
                self.execute(program)
                break
            except Exception as error:
                # The model may be undefined at this point only.
                if not is_undefined(error) or attempt >= max(
                    _ATTEMPTS, _SITES_ATTEMPTED / (len(self.seen) + 5)
                ):
                    raise
                self._draws = self._draws if attempt < _ATTEMPTS // 2 else 1  # the median may be invalid
                self.seen, self._sites, self._unconstrained, self._unnormalized = set(), [], {}, []
                self._deterministic = {}
            finally:
                if self._lint:
                    self._lint.end_run()
        if not self._unconstrained:
            raise ModelError("The model has no latent site to sample. Add one, or pass no value for `obs`.")
        device = next((device for device in self._devices if device.type != "cpu"), self._devices[0])
        layout = self.layout or Layout(self._sites, device, self._unnormalized)
        if unknown := [name for name in self._given if name not in layout.sites]:
            raise ModelError(
                f"`initial_params` names {name_some(unknown)}, but the model's latent sites are "
                f"{name_some(list(layout.sites))}. Correct the name."
            )
        parts = [self._unconstrained[name].reshape(-1).to(layout.device) for name in layout.sites]
        if not self.layout:
            layout.derived = self.derived(program)
            layout.uses_gpu = layout.uses_gpu or self.used_gpu
            priors = [self._priors[name].reshape(2, -1).to(layout.device) for name in layout.sites]
            layout.prior = torch.cat([*priors, priors[0].new_zeros(2, 1)], 1)
            zeros = [self._zeros[name].reshape(-1).to(layout.device) for name in layout.sites]
            layout.zero = torch.cat([*zeros, zeros[0].new_full((1,), math.nan)])
        return layout, torch.cat([*parts, parts[0].new_zeros(1)])


class _SamplerTest(Survey):
    """Tests the samplers at iterations 1, 2, 4, 8, ... of each loop. A failure applies to the whole loop."""

    def __init__(self, layout: Layout, draws: int, at: Survey | None = None) -> None:
        super().__init__(layout, draws=draws)
        self._at = at
        self._met: Counter = Counter()
        self.found: dict[Any, str] = {}

    def latent(self, message: Any, site: Weighted) -> Tensor:
        known = self.expected(message["name"], site.base)
        self._met[known.origin] += 1
        due = self._met[known.origin].bit_count() == 1 and not known.sampler_fault
        if due and known.origin not in self.found and not samplers.is_trusted(site.base):
            if fault := samplers.sampler_fault(site.base, known.dtype):
                self.found[known.origin] = fault
        return super().latent(message, site)

    def _choose(self, message: Any, base: Any, dtype: torch.dtype) -> Tensor:
        return self._at._unconstrained[message["name"]] if self._at else super()._choose(message, base, dtype)


def _look_further(program: Program, layout: Layout, first: Survey) -> None:
    """Rerun the model at other latent values, to mark faulty samplers and varying totals in `layout`."""
    finished = False
    for run in range(_SAMPLER_RUNS * first.untrusted):
        progress.doing("testing the model's own samplers")
        test = _SamplerTest(layout, draws=1 if run else 9)
        with forked_generator(run), if_it_runs():
            test.run(program)
            finished = True
        if not finished and run == _SAMPLER_RUNS - 1:
            # The model fails away from its start, which leaves the later samplers untested.
            test = _SamplerTest(layout, draws=1, at=first)
            with forked_generator(run):
                test.run(program)
        for site in layout.sites.values():
            site.sampler_fault = site.sampler_fault or test.found.get(site.origin)
    unreached = set(first.totals)
    for run in range(min(_TOTAL_RUNS, 3 + 2000 // len(first.seen)) * bool(first.totals)):
        other = Survey(layout, draws=1)
        with forked_generator(run), if_it_runs():
            other.run(program)
        known = other.totals.keys() & first.totals.keys()
        layout.exact_totals |= {
            name for name in known if not torch.equal(other.totals[name], first.totals[name])
        }
        unreached -= known
    # A total that no rerun reached may vary, so enforce it. If it is constant, that either changes nothing or
    # fails visibly.
    layout.exact_totals |= unreached - first.ragged


def survey(
    program: Program,
    strategy: Callable | None = None,
    given: Mapping[str, Tensor] | None = None,
    lint: ModelLint | None = None,
    strict: bool = True,
) -> tuple[Layout, Tensor]:
    """The model's layout and an initial state `[coordinate]`.

    Data outside a support raise `ModelError` if `strict`. Otherwise they only give this model zero density.
    """
    progress.doing("reading the model")
    first = Survey(None, strategy, given, lint=lint)
    layout, state = first.run(program)
    if first.faults and strict:
        # An observed value that is computed from latent ones may be wrong at this point only.
        again = [Survey(layout, draws=1) for _ in range(_SAMPLER_RUNS)]
        for other in again:
            with if_it_runs():
                other.run(program)
        for name, (message, value) in first.faults.items():
            same = [other.faults.get(name, (None, value[None]))[1].nan_to_num() for other in again]
            if all(torch.equal(value.nan_to_num(), other) for other in same):
                raise ModelError(message)
    _look_further(program, layout, first)
    return layout, state
