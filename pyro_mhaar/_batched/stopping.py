"""The rule that ends a run once it has reached `target_ess`.

The draws are judged at fixed counts, which depend on neither the clock nor the target. So a seed fixes where
a run stops, and a run that is resumed or extended stops where an unbroken one would.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from pyro_mhaar._chains.protocol import Chains, Output
from pyro_mhaar._chains.sampler import Sampler
from pyro_mhaar._diagnostics.figures import AGREEING, columns_at_once, figures
from pyro_mhaar._jump.padding import filler
from pyro_mhaar._model.sites.columns import SHORT, element_names
from pyro_mhaar._model.sites.names import stem

from .ledger import Ledger

# The draws in each chain at the first check. With fewer, the ESS and R-hat are too noisy to stop on.
_FIRST_CHECK = 100
# Each check has this many times the draws of the last. It trades surplus draws against the cost of checks.
_GROWTH = 1.25


class Verdict(NamedTuple):
    """The lowest bulk or tail ESS and the highest R-hat that a check found, and their columns."""

    ess: float
    slowest: int
    r_hat: float
    furthest_apart: int


def _judged(chains: Chains, saved: Mapping[str, Output]) -> list[str]:
    """The kept parameters and the other short sites or loops. With no parameter kept, all that are kept."""
    parameters = set(chains.problem.watched) if isinstance(chains, Sampler) else set()
    if not any(saved[name].shape.numel() for name in parameters & saved.keys()):
        return list(saved)
    stems, sizes = {name: stem(name) for name in saved}, Counter[str]()
    for name, output in saved.items():
        sizes[stems[name]] += output.shape.numel()
    return [name for name in saved if name in parameters or sizes[stems[name]] <= SHORT]


class StoppingRule:
    """Stop when every judged element has a bulk and a tail ESS of `target`, and an R-hat under 1.01."""

    def __init__(self, target: float, ceiling: int, chains: Chains, saved: Mapping[str, Output]) -> None:
        self.target, self._ceiling, self._saved = target, ceiling, saved
        self._starts = np.cumsum([0] + [output.shape.numel() for output in saved.values()])
        judged = set(_judged(chains, saved))
        spans = [np.arange(*self._starts[i : i + 2]) for i, name in enumerate(saved) if name in judged]
        self._columns = torch.from_numpy(np.concatenate(spans))
        #: The columns of a reversible jump that are padded with an integer, and not with NaN.
        integers = [
            output.dtype == torch.long and not isinstance(chains, Sampler) for output in saved.values()
        ]
        self._integers = torch.from_numpy(np.repeat(integers, np.diff(self._starts)))
        #: That of the latest check. None before the first, and if no element has varied.
        self.verdict: Verdict | None = None

    def next_check(self, draws: int) -> int:
        """The number of draws at the first check after so many."""
        check = _FIRST_CHECK
        while check <= draws:
            check = math.ceil(check * _GROWTH)
        return min(check, self._ceiling)

    @property
    def is_met(self) -> bool:
        return bool(self.verdict and self.verdict.ess >= self.target and self.verdict.r_hat < AGREEING)

    def ends_at(self, ledger: Ledger, draws: int) -> bool:
        """Judge the first `draws` of each chain, and say whether the run ends there."""
        last, self.verdict = self.verdict, None
        # One failure settles a check, so those that failed last time go first.
        suspects = self._columns.new_tensor([last.slowest, last.furthest_apart] if last else [])
        order = torch.cat([suspects, self._columns[~torch.isin(self._columns, suspects)]])
        padded = []
        for columns in order.split(columns_at_once(draws * ledger.chains)):
            padded.append(self._judge(ledger, draws, columns, whole_only=True))
            if self.verdict and not self.is_met and draws < self._ceiling:
                return False
        # Elements that only some models of a reversible jump have count only if there are no others.
        for columns in padded if self.verdict is None else ():
            self._judge(ledger, draws, columns, whole_only=False)
        return self.is_met or draws >= self._ceiling

    def _judge(self, ledger: Ledger, draws: int, columns: torch.Tensor, whole_only: bool) -> torch.Tensor:
        """Fold these columns into the verdict. Returns those that were left out for their padding."""
        if not len(columns):
            return columns
        values = ledger.columns(columns, draws)
        found = figures(
            values.masked_fill(self._integers[columns] & (values == filler(torch.long)), torch.nan)
        )
        left_out = (found["present"] < 1) & whole_only
        counted = ~(left_out | found["r_hat"].isnan())
        if counted.any():
            sizes = torch.minimum(found["ess_bulk"], found["ess_tail"])[counted].tolist()
            numbers = columns[counted].tolist()
            lows, highs = [*zip(sizes, numbers)], [*zip(found["r_hat"][counted].tolist(), numbers)]
            if self.verdict:
                lows.append((self.verdict.ess, self.verdict.slowest))
                highs.append((self.verdict.r_hat, self.verdict.furthest_apart))
            self.verdict = Verdict(*min(lows), *max(highs))
        return columns[left_out]

    def _label(self, column: int) -> str:
        site = int(np.searchsorted(self._starts, column, "right")) - 1
        name = list(self._saved)[site]
        return element_names(name, self._saved[name].shape, np.array([column - self._starts[site]]))[0]

    def shortfall(self) -> list[str]:
        """A list with the warning's text if the ceiling came first, or an empty one."""
        if self.is_met:
            return []
        start = f"The run reached `num_samples`, {self._ceiling:,} draws a chain, before `target_ess`"
        if not (verdict := self.verdict):
            return [
                f"{start}: the kept parameters have no ESS, since they never changed or the draws are too "
                "few. Raise `num_samples`, and read `kernel.explain()`."
            ]
        causes, advice = [], "Raise `num_samples`"
        if verdict.ess < self.target:
            label = self._label(verdict.slowest)
            causes.append(f"'{label}' has an ESS of {math.floor(verdict.ess):,}, and not {self.target:,.0f}")
            advice += f", to about {float(f'{_GROWTH * self._ceiling * self.target / verdict.ess:.2g}'):,.0f}"
        if verdict.r_hat >= AGREEING:
            label = self._label(verdict.furthest_apart)
            causes.append(f"'{label}' has an R-hat of {verdict.r_hat:.3f}, and not under {AGREEING}")
        return [f"{start}: {'; '.join(causes)}. {advice}. With a `checkpoint`, the run then carries on."]
