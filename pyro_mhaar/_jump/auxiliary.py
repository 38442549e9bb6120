"""The auxiliary variables of a user's `Jump`: a small Pyro program as a batched sampler and log-density."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.sites import densities, supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.samplers import exact_draw, is_trusted, sampler_fault

from .fields import Field, Packing, joined
from .space import Space
from .tracing import Batched


class _AuxiliaryRun(Run):
    """A run that samples each site, or evaluates its log-density at the `given` value.

    With `test` it also checks the sampler of each distribution that is not trusted.
    """

    def __init__(self, given: Mapping[str, Tensor] | None, test: bool) -> None:
        super().__init__()
        self._given, self._test = given, test
        self.values: dict[str, Tensor] = {}
        self.fields: dict[str, Field] = {}
        self.terms: list[Tensor] = []

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        value = self._given[name] if self._given and name in self._given else exact_draw(base)
        if self._given is not None:
            inside = supports.support_of(base).check(value)
            self.terms.append(
                torch.where(inside, densities.observed_term(Weighted(base, [], 1, False), value), -torch.inf)
            )
        if self._test and not is_trusted(base) and (fault := sampler_fault(base, value.dtype)):
            raise ModelError(
                f"At site '{name}' of a `Jump`'s auxiliary draw, {fault}. Correct the distribution."
            )
        self.values[name], self.fields[name] = value, Field.of(base, value)
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        raise ModelError(
            f"The auxiliary draw of a `Jump` observes site '{message['name']}', which its draws would not "
            "follow. Use only `pyro.sample`, without `obs`."
        )


class Auxiliary:
    """The auxiliary distribution that `function` defines in the model `space`.

    `draw` maps packed values `[row, element]` to packed draws. `log_density` takes the two concatenated.
    """

    def __init__(self, function: Callable | None, space: Space) -> None:
        self._function, self._space = function, space
        values = space.leave(space.examples[:4])[:, :-1]
        self.packing = Packing(self._run(values[0], None, test=True).fields, values.device)
        self.draw = Batched(self._draw, values, random=True)
        #: Packed values and draws at which the user's functions can be tried.
        self.examples = torch.cat([values, self.draw(values)], 1)
        self.log_density = Batched(self._log_density, self.examples)
        if self.log_density.slow_reason:
            self.draw.unrecord()

    def _run(self, packed: Tensor, given: Mapping[str, Tensor] | None, test: bool = False) -> _AuxiliaryRun:
        run = _AuxiliaryRun(given, test)
        if self._function:
            run.execute(
                Program(self._function, (self._space.packing.unpack(packed) | self._space.fixed,), {})
            )
        return run

    def _checked(self, run: _AuxiliaryRun) -> _AuxiliaryRun:
        if run.fields != self.packing.fields:
            raise ModelError(
                f"The auxiliary draw of a `Jump` at {self._space.label} changes its sites or their shapes "
                "from one call to the next. Sample the same sites always, outside any branch."
            )
        return run

    def _draw(self, packed: Tensor) -> Tensor:
        return self.packing.pack(self._checked(self._run(packed, None)).values)

    def _log_density(self, both: Tensor) -> Tensor:
        size = self._space.packing.size
        run = self._checked(self._run(both[:size], self.packing.unpack(both[size:])))
        return joined(run.terms, both.device).sum()[None]
