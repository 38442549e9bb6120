"""Simulates data sets at a model's `Unnormalized` sites, and evaluates their unnormalised log-density.

These are the auxiliary data of the exchange algorithm (Murray, Ghahramani and MacKay, 2006).
"""

from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.sites import coordinates
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run, varying_sites
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Layout

DataSets = dict[str, Tensor]


class _Done(Exception):
    """The rest of the model has nothing to simulate."""


class _Visit(Run):
    """A run of the model that simulates as it reaches each site: later, a closure may see other values."""

    def __init__(self, layout: Layout, state: Tensor, given: DataSets, count: int) -> None:
        super().__init__(layout)
        self._state, self._given, self._count = state, given, count
        self._waiting = set(layout.unnormalized)
        self.drawn: DataSets = {}
        self.log_density: Any = 0.0

    def latent(self, message: Any, site: Weighted) -> Tensor:
        known = self.expected(message["name"], site.base)
        return coordinates.constrain(
            site.base, known.read(self._state).to(known.device, copy=True), known.dtype
        )[0]

    def observed(self, message: Any, site: Weighted) -> None:
        name = message["name"]
        if name in self._waiting:
            self.visit(name, site.base, message["value"])
            self._waiting.remove(name)
            if not self._waiting:
                raise _Done

    def visit(self, name: str, distribution: Any, observed: Tensor) -> None:
        sets = [self._given[name]] if self._given else []
        if self._count:
            self.drawn[name] = distribution.sample((self._count,)).to(observed.device)
            if self.drawn[name].shape != (self._count, *observed.shape):
                raise ModelError(
                    f"At site '{name}', `simulate(({self._count},))` returns shape "
                    f"{tuple(self.drawn[name].shape)}, "
                    f"not {(self._count, *observed.shape)}. It must return `sample_shape` whole data sets. "
                    "If it can only draw one, give `Unnormalized` an `executor`."
                )
            sets.append(self.drawn[name])
        self.log_density = self.log_density + self.log_factors(name, distribution, torch.cat(sets))

    def log_factors(self, name: str, distribution: Any, sets: Tensor) -> Tensor:
        return (
            distribution._log_density(sets)
            .reshape(len(sets), -1)
            .sum(1, dtype=torch.float64)
            .to(self._state.device)
        )

    def run(self, program: Program) -> "_Visit":
        try:
            self.execute(program)
        except _Done:
            return self
        raise varying_sites(sorted(self._waiting), "comes and goes")


class _Check(_Visit):
    """A run that also checks that `log_density` is finite on simulated data and batches correctly."""

    def log_factors(self, name: str, distribution: Any, sets: Tensor) -> Tensor:
        singly = torch.stack([torch.as_tensor(distribution._log_density(one)) for one in sets])
        if not singly.isfinite().all():
            raise ModelError(
                f"At site '{name}', `log_density` is NaN or infinite on data drawn by `simulate`, so the "
                "two do not describe one distribution. Correct whichever is wrong."
            )
        try:
            together = torch.as_tensor(distribution._log_density(sets))
            batches = together.shape == singly.shape and torch.allclose(
                together, singly, rtol=1e-3, atol=1e-4
            )
        except (RuntimeError, IndexError, ValueError):
            batches = False
        if not batches:
            raise ModelError(
                f"At site '{name}', `log_density` does not batch: on {len(sets)} data sets at once it must "
                "give what it gives on each. Count dimensions from the right, as in `x.sum((-1, -2))`."
            )
        return super().log_factors(name, distribution, sets)


class Simulator:
    def __init__(self, program: Program, layout: Layout) -> None:
        self._program, self._layout = program, layout

    def check(self, state: Tensor) -> None:
        for count in (3, 5):  # either may equal a size of the data by chance
            _Check(self._layout, state, {}, count).run(self._program)

    def __call__(self, state: Tensor, given: DataSets, count: int) -> tuple[DataSets, Tensor]:
        """`count` new data sets drawn at `state`, and its log-density of the `given` sets, then the new."""
        visit = _Visit(self._layout, state, given, count).run(self._program)
        return visit.drawn, visit.log_density
