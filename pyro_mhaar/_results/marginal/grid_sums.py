"""Carries out the steps of `factors.buckets` on quadrature grids, which are dense tables.

Along a Markov chain it is the forward recursion, and a backward pass gives the posterior marginals. Those
stay in logarithms, since the search for missed peaks reads masses far below the least positive float.

A slot is one latent coordinate in every unit. A scope is a sorted tuple of slots, and a table over it holds
logarithms, as `[*node of each slot, draw, unit]`.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_mhaar._model.factors.buckets import Scope, buckets


def _spread(table: Tensor, scope: Scope, wider: Scope) -> Tensor:
    """The table with an axis of size 1 for each slot of `wider` that is not in `scope`."""
    return table[tuple(slice(None) if slot in scope else None for slot in wider)]


class GridSum:
    """The sum of a product of tables with these `scopes` over all their axes.

    `sizes` are each slot's rough number of nodes. They decide only the order.
    """

    def __init__(self, scopes: Sequence[Scope], sizes: Sequence[int]) -> None:
        *self._steps, self._last = buckets(scopes, {}, sizes, math.inf)
        self._given, self._scopes = len(scopes), [*scopes, *[step.rest for step in self._steps]]
        #: Each step's slot, with its remaining neighbours.
        self._cliques = [tuple(sorted((step.variable, *step.rest))) for step in self._steps]

    def slot_over(self, scope: Scope) -> int | None:
        """A slot whose clique contains the scope, or None."""
        steps = zip(self._steps, self._cliques)
        return next((step.variable for step, clique in steps if set(scope) <= set(clique)), None)

    def size(self, sizes: Sequence[int]) -> int:
        """The total number of entries in the cliques' tables, for one draw and one unit."""
        return sum(math.prod(sizes[slot] for slot in clique) for clique in self._cliques)

    def run(
        self, tables: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> tuple[Tensor, Iterator[tuple[int, Scope, Tensor]]]:
        """The log of the sum, `[draw, unit]`, and a lazy iterator over the posterior marginals.

        `weights` are each slot's log quadrature weights. The iterator gives each slot, its clique, and the
        log-probabilities over that.
        """
        products, known = list[Tensor](), list(tables)
        for (slot, numbers, _), clique in zip(self._steps, self._cliques):
            parts = [(weights[slot], (slot,)), *[(known[i], self._scopes[i]) for i in numbers]]
            first, *others = sorted((_spread(*part, clique) for part in parts), key=Tensor.numel)
            products.append(sum(others, first))
            known.append(products[-1].logsumexp(clique.index(slot)))
        first, *others = [known[i] for i in self._last.tables]
        return sum(others, first), self._backward(products, known[self._given :])

    def _backward(self, products: list[Tensor], sums: list[Tensor]) -> Iterator[tuple[int, Scope, Tensor]]:
        outer: dict[int, Tensor] = {}
        for number in reversed(range(len(self._steps))):
            (slot, tables, _), clique = self._steps[number], self._cliques[number]
            shift = outer.pop(self._given + number, 0.0) - sums.pop()
            shift = shift.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            joint = products.pop() + shift.unsqueeze(clique.index(slot))
            margins: dict[Scope, Tensor] = {}
            for i in (i for i in tables if i >= self._given):
                if (rest := self._scopes[i]) not in margins:
                    axes = [axis for axis, other in enumerate(clique) if other not in rest]
                    margins[rest] = joint.logsumexp(axes) if axes else joint
                outer[i] = margins[rest]
            yield slot, clique, joint
