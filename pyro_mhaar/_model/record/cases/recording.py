"""Traces a model that reads a few integers into Python, once for each path that its code can take.

A change point in `range(tau)` or `y[:tau]` is such an integer. One run is valid for all cells of the branch
variables' grid in which the model would read the same values. Runs are made until every cell is covered.
"""

import math
import traceback
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model import progress
from pyro_mhaar._model.limits import out_of_memory
from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.record import functions
from pyro_mhaar._model.record.memory import Escape, Read
from pyro_mhaar._model.record.model_run import ModelRun
from pyro_mhaar._model.sites.handlers import is_undefined
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Layout

from .branch_variables import MOST_CELLS, TooMany
from .case_run import CaseRun, RuledOut, SharedRecord
from .merging import NO_SITE, Case, merge_into

# Estimated microseconds allowed for all runs. Trades set-up time against falling back to the slow path.
_BUDGET = 9e7
# Recent runs from which the remaining work is extrapolated. Fewer would give up sooner, on noisier evidence.
_TELLING = 6
# Estimated microseconds to trace a template. Later runs reuse it, so it is left out of the extrapolation.
_TEMPLATE = 4000
# Modules that never call the model's code, or an operation on its behalf, for a density. An error that passes
# through one is therefore the tracer's own.
_RECORDING = tuple(
    f"pyro_mhaar._model.{name}"
    for name in (
        "program",
        "record.rules",
        "record.memory",
        "record.cases.branch_variables",
        "sites.samplers",
    )
)


class _Spent(NamedTuple):
    work: float
    cells: int


def _is_ours(error: Exception) -> bool:
    """Whether the tracing machinery raised the error, so that a plain run of the model might not."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    last = modules[-1].startswith("pyro_mhaar._model.record.") and modules[-1] != functions.__name__
    return last or any(module.startswith(_RECORDING) for module in modules)


class Cases:
    """Traces and merges all of a model's cases. `first` is the `Read` that ended an ordinary trace."""

    def __init__(self, program: Program, layout: Layout, state: Tensor, first: Read) -> None:
        self._program, self._first, self._shared = program, first, SharedRecord(layout, state)
        self._branch_variables, self._work = self._shared.branch_variables, 0.0
        self._start()

    def _start(self) -> None:
        if math.prod(self._branch_variables.shape) > MOST_CELLS:
            raise TooMany
        self._branch_variables.grown = False
        #: The case of each cell, or -1.
        self._grid = self._branch_variables.refine(np.full(self._branch_variables.shape, -1))
        self._cases: list[Case] = []
        #: For each place at which an operation could raise, its line, and values that lead there.
        self._risks: dict[Hashable, tuple[str, dict]] = {}
        self._spent: list[_Spent] = []
        self._complete: CaseRun | None = None
        self._common: set[Node] = set()

    def record(self, guided: bool) -> ModelRun:
        """A merged run whose nodes are valid at all values. Raises `Escape` if there can be none."""
        order = np.random.default_rng(0)  # cells in random order predict the remaining work better
        try:
            while len(left := np.flatnonzero(self._grid < 0)):
                self._check_budget(len(left))
                progress.doing(f"recording the model at each value that it reads, with {len(left):,} left")
                cell = np.unravel_index(order.choice(left), self._grid.shape) if self._grid.ndim else ()
                self._run(self._branch_variables.values(cell))
        except TooMany as reason:
            raise Escape(f"{self._first}, and {reason}") from None
        if (run := self._complete) is None:
            raise self._first
        values = {name: latent.value for name, latent in run.latents.items()}
        if not merge_into(run, self._cases, self._grid, self._branch_variables, self._common):
            raise Escape(f"{self._first}, and that changes the order, masks or exact observations of sites")
        if guided and any(run.latents[name].value is not value for name, value in values.items()):
            raise Escape(f"{self._first}, and that changes the support of a site that the guide may propose")
        run.tracer.risks = {place: line for place, (line, _) in self._risks.items()}
        run.tracer.closed, run.cases = True, (len(self._cases), str(self._first))
        self._shared.graph.keep(run.terms.values())
        return run

    def _check_budget(self, left: int) -> None:
        latest = self._spent[-_TELLING:]
        predicted_work = (
            left * sum(run.work for run in latest) / sum(run.cells for run in latest)
            if len(latest) == _TELLING
            else 0
        )
        if self._work + _TEMPLATE * len(self._shared.templates) + predicted_work > _BUDGET:
            raise TooMany

    def _run(self, held: dict[Node, np.ndarray]) -> None:
        """Trace the model at `held`, and assign the new case to all the cells in which it is valid."""
        run, error = CaseRun(self._shared, held), None
        try:
            run.record(self._program)
        except Exception as raised:
            if out_of_memory(raised) or (isinstance(raised, Escape) and not self._branch_variables.grown):
                raise
            error = raised
        work, made = run.work, self._shared.graph.used.copy()
        self._work += work
        if self._branch_variables.grown:
            return self._start()
        error = RuledOut() if run.ruled_out else error  # the model may have caught it
        if not (run.tracer.reads or run.ruled_out):
            raise self._first
        self._grid = self._branch_variables.refine(self._grid)
        cell = self._branch_variables.cell(held)
        cells = self._equivalent_cells(run.tracer.reads, cell)
        terms = dict(run.terms)
        if error is not None:
            cells &= self._without_density(run, error, cell)
        elif self._complete is None:
            self._complete, self._common = run, made
        else:
            self._common &= made
        for guard in self._branch_variables.guards(run.tracer.reads):
            terms[NO_SITE, f"guard {guard.id}"] = guard
        cells &= self._grid < 0
        self._grid[cells] = len(self._cases)
        sites = dict(run.latents), dict(run.observations), dict(run.gaps), dict(run.derived)
        self._cases.append(Case(terms, *sites, run.tracer.reads, error is None))
        self._spent.append(_Spent(work, int(cells.sum())))
        for place, line in run.tracer.risks.items():
            self._risks.setdefault(place, (line, held))

    def _equivalent_cells(self, reads: dict[Node, np.ndarray], cell: tuple[int, ...]) -> np.ndarray:
        """Mask `[*grid]` of the cells in which the model would read the same values as in `cell`."""
        if not reads:
            return np.full(self._grid.shape, True)
        table, seen = (
            np.concatenate(self._branch_variables.tables(list(reads)), -1),
            np.concatenate(list(reads.values())),
        )
        rounding = np.concatenate([[1e-5 * node.dtype.is_floating_point] * node.size for node in reads])
        if not np.isclose(table[cell], seen, rtol=rounding, atol=rounding, equal_nan=True).all():
            raise self._first
        return ((table == table[cell]) | (np.isnan(table) & np.isnan(table[cell]))).all(-1)

    def _without_density(self, run: CaseRun, error: Exception, cell: tuple[int, ...]) -> np.ndarray:
        """Mask `[*grid]` of the cells in which the error means zero density.

        If `cell` is not among them this raises `Escape`, leaving the slow path to meet the error.
        """
        if is_undefined(error) and not run.tracer.invalid and not _is_ours(error):
            return np.full(self._grid.shape, True)
        # As on the slow path, code that follows a term of minus infinity is allowed to fail.
        cells = np.full(self._grid.shape, False)
        for table in self._branch_variables.tables(
            [term for term in run.terms_by_value() if self._branch_variables.decide(term, add=False)]
        ):
            cells |= ~np.isfinite(table).all(-1)
        cells = cells if cells[cell] else self._branch_variables.on_a_bound()
        if not cells[cell]:
            raise Escape(
                f"{self._first}, and at one of its values the model raises {type(error).__name__}: "
                f"{str(error).rstrip('.')}"
            )
        return cells

    def catches(self, place: Hashable) -> bool:
        """Whether the model catches an error raised at `place`, one of the tracer's `risks`."""
        again = CaseRun(self._shared, self._risks[place][1])
        again.tracer.provoked = place
        try:
            again.record(self._program)
        except (Escape, ModelError):
            return True
        except Exception:
            return False
        return True
