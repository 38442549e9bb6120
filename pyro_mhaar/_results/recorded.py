"""The recorded model as a function of the kept draws, which are constrained, and not of the chains' state."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import audited
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model, load_model
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.survey import survey

#: The number of elements in one temporary tensor of a batch. More would not fit in the processor's cache.
AT_ONCE = 1 << 18


def record(program: Program, draw: Mapping[str, Tensor]) -> Model:
    """Record the model at `draw`, and audit it. The result may be the slow path."""
    layout, state = survey(program, lambda site: draw.get(site["name"]), strict=False)
    return audited(program, load_model(program, layout, state), state)


class Reading:
    """The kept draws that `nodes` depend on, as a tape's input, less the sites that the caller `supplies`."""

    def __init__(
        self,
        model: RecordedModel,
        nodes: Sequence[Node],
        draws: Mapping[str, Tensor],
        supplies: Collection[str] = (),
    ) -> None:
        sites = {name: site for name, site in model.latents.items() if name not in supplies}
        values = {site.value: name for name, site in sites.items() if name in draws}
        read = set(ancestors(nodes, values))
        self._draws, self._device = draws, model.layout.device
        self._names = [name for value, name in values.items() if value in read]
        #: The sites that the nodes depend on other than through a kept value.
        self.lacking = [
            name
            for name, site in sites.items()
            if site.unconstrained in read and site.unconstrained not in values
        ]
        ends = np.cumsum([0] + [sites[name].value.size for name in self._names])
        self.bindings = {
            sites[name].value: (0, np.arange(ends[i], ends[i + 1])) for i, name in enumerate(self._names)
        }
        self.size, self.count = int(ends[-1]) + 1, len(next(iter(draws.values())))

    def rows(self, index: Tensor) -> Tensor:
        """The draws at `index`, `[draw, size]`: a tape's first input. The last column keeps it non-empty."""
        parts = [self._draws[name][index].reshape(len(index), -1).double() for name in self._names]
        scratch = torch.zeros(len(index), 1, dtype=torch.float64, device="cpu")
        return torch.cat([*parts, scratch], 1).to(self._device)
