"""Builds a model's factor graphs, and what samplers need of them, once for each set of sites."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.staging import EAGER

from .elimination import Elimination
from .graph import FactorGraph
from .neighbourhoods import Neighbourhoods
from .scalars import TooLarge

_View = TypeVar("_View")


class FactorGraphs:
    def __init__(self, model: RecordedModel) -> None:
        self._model = model
        self._graphs: dict[tuple[str, ...], FactorGraph] = {}
        self._views: dict[tuple, Any] = {}

    def of(self, names: tuple[str, ...]) -> FactorGraph:
        if names not in self._graphs:
            self._graphs[names] = FactorGraph(self._model, names)
        return self._graphs[names]

    def _view(self, kind: Callable[..., _View], names: tuple[str, ...], *options: int) -> _View | None:
        if (key := (kind, names, *options)) not in self._views:
            self._views[key] = None
            with torch.inference_mode(False), torch.no_grad(), EAGER.set(), contextlib.suppress(TooLarge):
                self._views[key] = kind(self.of(names), *options)
        return self._views[key]

    def elimination(self, names: tuple[str, ...]) -> Elimination | None:
        """The plan for summing these categorical sites out, or None unless their graph is narrow."""
        return self._view(Elimination, names)

    def neighbourhoods(self, names: tuple[str, ...], together: int = 1) -> Neighbourhoods | None:
        """Local updates of these sites, or None if their graph is too large to hold."""
        return self._view(Neighbourhoods, names, together)
