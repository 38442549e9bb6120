"""Variable elimination on quadrature grids, whose sizes change from one batch of draws to the next.

Along a Markov chain it is the forward recursion, and a backward pass gives the posterior marginals.

A slot is one latent coordinate in every unit. A scope is a sorted tuple of slots, and a table over it holds
logarithms, as `[*node of each slot, draw, unit]`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.factors.elimination import Scope, greedy_order


class _Step(NamedTuple):
    """Sums out `slot` from some of the given tables, and from the results of some earlier steps."""

    slot: int
    scope: Scope
    tables: list[int]
    earlier: list[int]

    @property
    def rest(self) -> Scope:
        return tuple(slot for slot in self.scope if slot != self.slot)


def _spread(table: Tensor, scope: Scope, wider: Scope) -> Tensor:
    """The table with an axis of size 1 for each slot of `wider` that is not in `scope`."""
    return table[tuple(slice(None) if slot in scope else None for slot in wider)]


class Elimination:
    """The steps that sum a product of tables with these `scopes` over all their axes.

    `sizes` are each slot's rough number of nodes. They decide only the order.
    """

    def __init__(self, scopes: Sequence[Scope], sizes: Sequence[int]) -> None:
        self._scopes, self._steps = scopes, list[_Step]()
        tables, results = set(range(len(scopes))), set[int]()
        for slot in greedy_order(scopes, {}, sizes, math.inf):
            own = sorted(i for i in tables if slot in scopes[i])
            earlier = sorted(i for i in results if slot in self._steps[i].scope)
            scope = {slot}.union(*[scopes[i] for i in own], *[self._steps[i].rest for i in earlier])
            tables, results = tables - set(own), results - set(earlier) | {len(self._steps)}
            self._steps.append(_Step(slot, tuple(sorted(scope)), own, earlier))
        self._constants, self._roots = sorted(tables), sorted(results)

    def slot_over(self, scope: Scope) -> int | None:
        """A slot whose clique contains the scope, or None."""
        return next((step.slot for step in self._steps if set(scope) <= set(step.scope)), None)

    def size(self, sizes: Sequence[int]) -> int:
        """The total number of entries in the cliques' tables, for one draw and one unit."""
        return sum(math.prod(sizes[slot] for slot in step.scope) for step in self._steps)

    def run(
        self, tables: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> tuple[Tensor, Iterator[tuple[int, Scope, Tensor]]]:
        """The log of the sum, `[draw, unit]`, and a lazy iterator over the posterior marginals.

        `weights` are each slot's log quadrature weights. The iterator gives each slot, its clique, and the
        log-probabilities over that. The clique is the slot and its remaining neighbours when it was summed
        out.
        """
        products, sums = list[Tensor](), list[Tensor]()
        for step in self._steps:
            parts = [(weights[step.slot], (step.slot,)), *[(tables[i], self._scopes[i]) for i in step.tables]]
            parts += [(sums[i], self._steps[i].rest) for i in step.earlier]
            first, *others = sorted((_spread(*part, step.scope) for part in parts), key=Tensor.numel)
            products.append(sum(others, first))
            sums.append(products[-1].logsumexp(step.scope.index(step.slot)))
        first, *others = [sums[i] for i in self._roots] + [tables[i] for i in self._constants]
        return sum(others, first), self._backward(products, sums)

    def _backward(self, products: list[Tensor], sums: list[Tensor]) -> Iterator[tuple[int, Scope, Tensor]]:
        outer: dict[int, Tensor] = {}
        for number, step in reversed(list(enumerate(self._steps))):
            axis = step.scope.index(step.slot)
            shift = (outer.pop(number, 0.0) - sums.pop()).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            joint = products.pop() + shift.unsqueeze(axis)
            margins: dict[Scope, Tensor] = {}
            for i in step.earlier:
                if (rest := self._steps[i].rest) not in margins:
                    axes = [axis for axis, slot in enumerate(step.scope) if slot not in rest]
                    margins[rest] = joint.logsumexp(axes) if axes else joint
                outer[i] = margins[rest]
            yield step.slot, step.scope, joint
