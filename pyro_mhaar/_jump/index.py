"""The model index of reversible jump: the values that it may take, and the model's sites at each."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites import anatomy, densities, supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Output
from pyro_mhaar._model.sites.lint import ModelLint
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._model.sites.unnormalized import Unnormalized

from .fields import Field

# Runs of the model to explore the index's prior, if other latents come before it. More find more values.
_PRIOR_RUNS = 30
# A support narrower than this is used whole. Each value costs a run of the model, so a wider one is cut off.
# It is also how far `goes_further` looks.
_WHOLE_RANGE = 100
# The least margin of the default largest index over the prior's 90% quantile, as data may favour more.
_INDEX_MARGIN = 20


class Finished(Exception):
    """Stops a run of the model once the rest of it is not needed."""


class _Fix(Messenger):
    """Observes the index, and takes sites without elements out of the model."""

    def __init__(self, name: str, value: Tensor) -> None:
        super().__init__()
        self._name, self._value = name, value
        self.empty: dict[str, Field] = {}

    def _pyro_sample(self, message: Any) -> None:
        name, distribution = message["name"], message["fn"]
        if name == self._name:
            message["value"], message["is_observed"] = self._value.clone(), True
        elif message["value"] is None and isinstance(distribution, torch.distributions.Distribution):
            if not site_is_subsample(message) and 0 in distribution.batch_shape + distribution.event_shape:
                base = anatomy.unwrap(message).base
                dtype = torch.long if isinstance(base, torch.distributions.Categorical) else None
                value = torch.zeros(
                    distribution.batch_shape + distribution.event_shape,
                    dtype=dtype,
                    device=self._value.device,
                )
                message["value"], message["mask"], self.empty[name] = value, False, Field.of(base, value)


class _Look(Survey):
    """A run that records the latent sites. With `until`, it stops at that site and keeps its distribution."""

    def __init__(self, until: str | None = None, **options: Any) -> None:
        super().__init__(**options)
        self._until = until
        self.fields: dict[str, Field] = {}

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        if name == self._until:
            if not supports.is_discrete(base) or base.batch_shape + base.event_shape:
                shape = tuple(base.batch_shape + base.event_shape)
                raise ModelError(
                    f"The index must be one integer, but site '{name}' is a {type(base).__name__} of shape "
                    f"{shape}. Name in `index` a site with a distribution such as Categorical or Poisson, "
                    "outside any plate."
                )
            self.distribution, self.value = base, super().latent(message, site)
            raise Finished
        value = super().latent(message, site)
        self.fields[name] = Field.of(base, value)
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        if isinstance(site.base, Unnormalized):
            raise ModelError(
                f"Site '{message['name']}' is `Unnormalized`, and jumps between models need its constant. "
                "Write the model at its largest size, with the index choosing what is used, and run "
                "`MHAARKernel`."
            )


def _possible(distribution: Any, values: range, like: Tensor) -> list[int]:
    """The values that have a positive probability."""
    distribution, high = anatomy.innermost(distribution), supports.fixed_bounds(distribution)[1]
    values = range(values.start, int(min(values.stop, high + 1)))
    points = torch.tensor(list(values), dtype=like.dtype, device=like.device)
    positive = densities.log_prob(distribution, points) > -math.inf
    if isinstance(distribution, torch.distributions.Categorical) and "probs" in vars(distribution):
        positive &= distribution.probs[points] > 0  # its `log_prob` rounds zeros up
    return [value for value, keep in zip(values, positive.tolist()) if keep]


class Index:
    """The index site. `values` lists, in order, those that a chain may visit, whatever the seed."""

    def __init__(self, program: Program, name: str, largest: int | None) -> None:
        self._program, self.name, self.lint = program, name, ModelLint()
        with forked_generator():
            first = self._reach()
            self.dtype, self.device = first.value.dtype, first.value.device
            # With no latent site before it, its prior is known for certain.
            self.values = self._allowed_values(first, largest, certain=not first.fields)
            found = {k: self._sites(k) for k in self.values}
        #: At each value: the latent sites, and the deterministic ones that are kept.
        self.fields = {k: fields for k, (fields, _) in found.items()}
        self.derived = {k: derived for k, (_, derived) in found.items()}
        self._ranks = {k: rank for rank, k in enumerate(self.values)}

    def _reach(self, **options: Any) -> _Look:
        """Run the model as far as the index site."""
        look = _Look(self.name, **options)
        try:
            look.execute(self._program)
        except Finished:
            return look
        cause = "is observed or deterministic" if self.name in look.seen else "is no site of the model"
        raise ModelError(
            f"The index '{self.name}' {cause}. Name in `index` the latent integer site that sets the model's "
            f"size. The latent sites are: {name_some(list(look.fields)) or 'none'}."
        )

    def _allowed_values(self, first: _Look, largest: int | None, certain: bool) -> list[int]:
        """The values that the index may take, up to `largest` or to a default from its prior.

        `certain` says that no other latent site can change that prior.
        """
        distributions = (
            [first.distribution]
            if certain
            else [self._reach(draws=1 + 8 * (i % 2)).distribution for i in range(_PRIOR_RUNS)]
        )
        # A prior draw of another site can give this one a parameter that is not valid, such as a negative
        # rate.
        distributions = [
            distribution
            for distribution in distributions
            if all(check.all() for check in supports.parameter_checks(distribution, strict=True))
        ]
        if not distributions:
            raise ModelError(f"The prior of the index '{self.name}' has no valid parameters. Correct them.")
        low, high = supports.fixed_bounds(first.distribution)
        if low == -math.inf:
            raise ModelError(f"The index '{self.name}' has no least value. Give it a prior on 0, 1, 2, ...")
        if largest is None and high - low < _WHOLE_RANGE:
            largest = int(high)
        stated = largest is not None
        if largest is None:
            draws = torch.cat(
                [distribution.sample((300 // len(distributions),)) for distribution in distributions]
            ).double()
            middle, upper = draws.quantile(0.5).item(), draws.quantile(0.9).item()
            largest = int(upper + max(_INDEX_MARGIN, 3 * (upper - middle)))
        values = sorted(
            {
                k
                for distribution in distributions
                for k in _possible(distribution, range(int(low), max(int(low), largest + 1)), first.value)
            }
        )
        if not values:
            raise ModelError(
                f"The prior of '{self.name}' allows no value up to {largest}. Raise `max_index`."
            )
        if certain:
            return values
        if values[-1] - values[0] >= len(values):
            raise ModelError(
                f"The prior of the index '{self.name}' has gaps, which jumps can skip only if no other "
                "latent site could fill them. Sample the index first, or number its values without gaps."
            )
        return list(range(int(low), int(min(largest, high) if stated else values[-1]) + 1))

    def _sites(self, k: int) -> tuple[dict[str, Field], dict[str, Output]]:
        fix, look = _Fix(self.name, self.tensor(k)), _Look(lint=self.lint)
        with self.noting(k):
            look.execute(self._program._replace(function=fix(self._program.function)))
        self.lint.end_run()
        return look.fields | fix.empty, look.derived(self._program)

    @contextlib.contextmanager
    def noting(self, k: int) -> Iterator[None]:
        """Add to any error a note that it arose with the index at `k`."""
        try:
            yield
        except Exception as error:
            error.add_note(
                f"This happened with {self.name}={k}. The model must run at every value that the index's "
                "prior allows, up to `max_index`. A `pyro.plate` cannot have size 0: put it under an `if`."
            )
            raise

    def tensor(self, k: int) -> Tensor:
        return torch.tensor(k, dtype=self.dtype, device=self.device)

    def fixed(self, k: int) -> Program:
        """The model given that the index is `k`. Its density includes the prior of `k`."""
        return self._program._replace(function=_Fix(self.name, self.tensor(k))(self._program.function))

    def partner(self, k: int, parity: int) -> int | None:
        """The neighbour of `k` in the pairing `parity`, or None past an end.

        Each parity splits the values into adjacent pairs, so the proposal is its own reverse.
        """
        rank = self._ranks[k]
        rank += 1 if (rank + parity) % 2 else -1
        return self.values[rank] if 0 <= rank < len(self.values) else None

    def start(self, strategy: Callable | None, given: Mapping[str, Tensor]) -> int:
        """A value to start from: the one given, or else the strategy's or the prior's, brought into range."""
        k = int(self._reach(strategy=strategy, given=given).value)
        return self.checked(k) if self.name in given else min(self.values, key=lambda value: abs(value - k))

    def checked(self, k: int) -> int:
        if k not in self._ranks:
            raise ModelError(
                f"The chain cannot be at {self.name}={k}: the prior and `max_index` allow {self.values[0]} "
                f"to {self.values[-1]}, where the prior is positive. Start from another value, or raise "
                "`max_index`."
            )
        return k

    def goes_further(self, values: Mapping[str, Tensor]) -> bool:
        """Whether the prior, given the other sites' `values`, allows more than the largest value."""
        with forked_generator():
            distribution = self._reach(strategy=lambda site: values.get(site["name"])).distribution
            return bool(
                _possible(
                    distribution, range(self.values[-1] + 1, self.values[-1] + _WHOLE_RANGE), self.tensor(0)
                )
            )
