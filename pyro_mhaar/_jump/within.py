"""The moves that stay in one model, and their tuning."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._moves.common import decide
from .._moves.jump import Point, window
from .._moves.proposals import Gaussian, Steps, propose
from .._options import Options
from .._warmup.covariance import update_fit
from .._warmup.step_size import Record, adapt_share, adapt_steps, new_record
from .link import affordable
from .space import Space

_BLOCK = 12
_FIRST_WINDOW = 25
_LARGEST_DENSE = 200
_CANDIDATES = 16


class Within:
    """Joint proposals from a Gaussian fit, and Gibbs draws of single coordinates.

    It starts from the scales of `teacher`, another model's, and never from a chain's state. So a model
    first visited after warm-up has moves that were settled when warm-up ended.
    """

    def __init__(self, space: Space, options: Options, teacher: "Within | None") -> None:
        self._space, layout, example = space, space.layout, space.examples[0]
        ordered = np.flatnonzero(~layout.finite[:-1])
        index, self._labels = layout.tensor(ordered), layout.tensor(layout.finite)
        scales = torch.where(space.discrete, 1 + 0.3 * example.abs().sqrt(), options.step_size or 0.5)
        for name, site in layout.sites.items():
            if teacher and site.size and (known := teacher._space.layout.sites.get(name)) and known.size:
                theirs = known.read(teacher.scales).reshape(-1)
                site.read(scales).view(-1).copy_(theirs if known.size == site.size else theirs.median())
        root = scales[index] if not 0 < len(index) <= _LARGEST_DENSE else scales[index].diag()
        self._refit(Gaussian.of(index, example[index], root))
        parts = np.array_split(np.arange(len(ordered)), -(-len(ordered) // _BLOCK)) if len(ordered) else []
        self._blocks = [slice(int(part[0]), int(part[-1]) + 1) for part in parts]
        walks = [1.0 if options.step_size else 1.5 / math.sqrt(len(part)) for part in parts]
        self.steps = [Steps(*example.new_tensor([walk, 0.7, 0.0])) for walk in walks]
        self._records = [new_record(example.new_ones(())) for _ in parts]
        self._draws: list[Tensor] = []
        #: How often the fit has been updated.
        self.fits = 0
        self._candidates = affordable(space, _CANDIDATES)
        # Labels have no other move.
        self._windows = math.ceil(min(len(ordered) / 8, 4) + min(layout.finite.sum() / 2, 32))

    def _refit(self, fit: Gaussian) -> None:
        widths = fit.root if fit.root.dim() == 1 else fit.root.norm(dim=1)
        self.fit, self.scales = fit, self._labels.double().index_copy(0, fit.index, widths)

    def move(self, point: Point, adapting: bool) -> Point:
        for number, block in enumerate(self._blocks):
            proposal, pulled, jump = propose(point.state, self.fit, block, self.steps[number])
            proposed = self._space.point(proposal.state)
            info = decide(proposed.density - point.density + proposal.log_ratio)
            point = proposed.where(info.accepted, point)
            if adapting:
                adapted = adapt_steps(self.steps[number], self._records[number], info, pulled, jump)
                self.steps[number], self._records[number] = adapted
        for _ in range(self._windows):
            point = window(point, self._space.log_density, self.scales, self._labels, self._candidates)
        return point

    def learn(self, state: Tensor) -> None:
        """Note a visit. The fit is updated after windows of visits, each longer than the last."""
        if not self._blocks:
            return
        self._draws.append(self.fit.read(state))
        if len(self._draws) < _FIRST_WINDOW * 1.5**self.fits:
            return
        chains = min(map(len, self._draws))
        draws = torch.stack([draw[:chains] for draw in self._draws])
        self._refit(
            update_fit(self.fit if self.fits else self.fit._replace(centre=draws.mean((0, 1))), draws)
        )
        self.settle()
        if not self.fits:
            self.steps = [steps._replace(share=steps.share + 0.5) for steps in self.steps]
        self._records = [new_record(record.ceiling) for record in self._records]
        self.fits += 1

    def settle(self) -> None:
        self.steps, self._draws = list(map(adapt_share, self.steps, self._records)), []

    def state_dict(self) -> dict[str, Any]:
        return {
            "fit": self.fit._asdict(),
            "fits": self.fits,
            "steps": [steps._asdict() for steps in self.steps],
            "records": [record._asdict() for record in self._records],
            "draws": list(self._draws),
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._refit(Gaussian(**saved["fit"]))
        self.fits, self._draws = saved["fits"], list(saved["draws"])
        self.steps = [Steps(**steps) for steps in saved["steps"]]
        self._records = [Record(**record) for record in saved["records"]]
