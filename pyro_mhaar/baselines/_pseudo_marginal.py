"""A sampler whose chains each carry an estimate of the likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._sampler.chains import Sampler
from pyro_mhaar._sampler.options import Options
from pyro_mhaar._sampler.problem import Problem

from ._kinds import Held
from ._recipes import Estimating


def _check(problem: Problem) -> None:
    groups, way_out = problem.groups, "Use `MHAARKernel`, which samples any model"
    if problem.slow_reason:
        cause = problem.slow_reason
    elif not groups:
        causes = [f"'{name}' cannot be one: {cause}" for name, cause in problem.structure.obstacles.items()]
        cause = causes[0] if causes else f"all of {name_some(problem.structure.params)} are parameters"
    elif len(groups) > 1:
        cause = f"{name_some(groups[0].names)} and {name_some(groups[1].names)} are separate groups"
        way_out = "Name all but one group in `params`, or use `MHAARKernel`"
    elif obstacle := groups[0].filter_obstacle():
        cause = f"{name_some(groups[0].names)} cannot be: {obstacle}"
    else:
        return
    raise ModelError(
        f"This kernel needs one group of latents that can be drawn from their prior, but {cause}. {way_out}."
    )


class EstimatingSampler(Sampler):
    def __init__(
        self, program: Program, options: Options, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> None:
        self._held = Held()
        super().__init__(program, options, warmup_steps, given, Estimating(self._held))

    def _take_up(self, problem: Problem, start: Tensor) -> None:
        _check(problem)
        super()._take_up(problem, start)

    def state_dict(self) -> dict[str, Any]:
        estimate = self._held.estimate if self._held.state is self.state else None
        saved = super().state_dict()
        saved["tuning"]["estimate"] = estimate
        return saved

    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        """Without its tuning a chain gets a new estimate, which is drawn given its latents."""
        if tuned := super().load_state_dict(saved):
            self._held.state, self._held.estimate = self.state, saved["tuning"]["estimate"]
        return tuned
