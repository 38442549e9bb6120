"""The sum over all categories of a narrow factor graph, by message passing (Lauritzen and Spiegelhalter,
1988).

A forward pass from the leaves gives the sum. A backward pass gives the marginal probabilities, or a draw. The
cliques of one level are independent, so each level is one step of a loop, with its indices as data.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.factors.arrays import by_step, rank_within, runs, spans
from pyro_mhaar._model.factors.elimination import Elimination
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.program.staging import Looped, loop

from .log_sums import scaled

#: Maps conditional probabilities `[batch, category, clique]` and the cliques' inputs to a category for each.
Choice = Callable[[Tensor, Tensor], Tensor]
#: Up to this many levels each has code of its own, with no padding and with indices that are constants.
UNROLLED = 12


class _Run(NamedTuple):
    """The tables for a run of levels, with a row for each. Padding points to a spare row or clique."""

    #: `[step, category, group]`: the rows.
    rows: Tensor
    #: `[step, edge]`: the group whose message is sent, and the row that gets it.
    sources: Tensor
    targets: Tensor
    #: `[step, clique]`, for the cliques of all components: its number, its parent, its first edge, the place
    #: of its first group, its number of categories, and its variable.
    descent: list[Tensor]


class JunctionTree:
    """The passes over an `Elimination`'s cliques. With `shared`, equal cliques are computed once.

    Log weights of rows are `[batch, row]`.
    """

    def __init__(self, plan: Elimination, tensor: Callable[[np.ndarray], Tensor], shared: bool) -> None:
        cliques = plan.cliques
        row_of = plan.same_row if shared else np.arange(len(plan.same_row))
        computed, sends = (np.flatnonzero(each | (not shared)) for each in (plan.computed, plan.sends))
        self.rows, count = int(row_of.max()) + 1, len(cliques.size)
        #: The distinct row of each of its rows.
        self.distinct = np.arange(self.rows) if shared else plan.same_row
        roots, copies = np.unique(row_of[plan.roots], return_counts=True)
        self._roots, self.copies = tensor(roots), tensor(copies.astype(float))
        self._edge_groups, self._count = tensor(plan.edge_groups), count
        # Each clique reads the conditional probabilities of the computed one that has its rows.
        first_row, twin = row_of[cliques.first_row], np.zeros(self.rows, np.int64)
        twin[first_row[computed]] = computed
        twin = twin[first_row]

        level, levels = cliques.level, cliques.level.max() + 1
        widest = np.zeros(levels, np.int64)
        np.maximum.at(widest, level, cliques.size)
        work = (
            np.bincount(level[computed], cliques.groups[computed], levels)
            + np.bincount(level[sends], cliques.edges[sends], levels) / widest
        )
        self._runs, first_slot = [], np.zeros(count, np.int64)
        unrolled = [range(each, each + 1) for each in range(levels)] if levels <= UNROLLED else None
        for run in unrolled or runs(np.stack([widest, work], 1)):
            inside = (level >= run.start) & (level < run.stop)
            own, everyone, step = computed[inside[computed]], np.flatnonzero(inside), level - run.start
            clique, group = spans(cliques.groups[own])
            clique, categories = own[clique], np.arange(widest[run].max())
            first_slot[own] = rank_within(step[clique])[group == 0]
            rows = (first_row[clique] + group * cliques.size[clique])[:, None] + categories
            rows = np.where(categories < cliques.size[clique, None], rows, self.rows)
            sender, offset = spans(cliques.edges[sends[inside[sends]]])
            sender = sends[inside[sends]][sender]
            sources = first_slot[twin[sender]] + plan.edge_groups[cliques.first_edge[sender] + offset]
            # The spare clique, number `count`, always has row 0, as a root does. Padding writes to the next.
            descent = [
                (everyone, count + 1),
                (np.where(cliques.parent < 0, count, cliques.parent)[everyone], count),
                (cliques.first_edge[everyone], plan.edge_groups.argmin()),
                (first_slot[twin[everyone]], 0),
                (cliques.size[everyone], 1),
                (cliques.variable[everyone], 0),
            ]
            self._runs.append(
                _Run(
                    tensor(by_step(step[clique], len(run), rows, self.rows).swapaxes(1, 2)),
                    tensor(by_step(step[sender], len(run), sources, 0)),
                    tensor(
                        by_step(
                            step[sender], len(run), row_of[cliques.parent_row[sender]] + offset, self.rows + 1
                        )
                    ),
                    [
                        tensor(by_step(step[everyone], len(run), each, filler)[::-1].copy())
                        for each, filler in descent
                    ],
                )
            )
        order = np.argsort(cliques.variable)
        self._order, self._sizes = tensor(order), tensor(cliques.size[order])
        self._first_rows = tensor(first_row[order])

    def forward(self, log_weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The rows with their messages added, and for each run the probability of each row given its group.

        A component's root then holds the log of its sum.
        """

        def advance(_: int, carry: Sequence[Tensor], tables: Sequence[Tensor]) -> Looped:
            rows, sources, targets = tables
            weights, peak = scaled(pick(carry[0], rows.flatten()).unflatten(1, rows.shape), 1)
            sums = weights.sum(1, keepdim=True)
            messages = pick((sums.log() + peak)[:, 0], sources)
            # A sum of scaled weights is 0 or at least 1, so the clamp only prevents 0/0.
            return [carry[0].scatter_add(1, targets.expand(messages.shape), messages)], [
                weights / sums.clamp(min=1)
            ]

        # Padding reads the first spare row, and writes to the second.
        rows, conditionals = torch.constant_pad_nd(log_weights, (0, 2), -torch.inf), []
        for run in self._runs:
            (rows,), (found,) = loop(advance, [rows], run[:3], [0] * len(run.rows))
            conditionals.append(found)
        return rows, conditionals

    def marginals(self, conditionals: Sequence[Tensor]) -> Tensor:
        """The expected number of times that a path includes each row, `[batch, row]`."""

        def back(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            given, rows, sources, targets = inputs
            edges = pick(carry[0], targets)
            groups = edges.new_zeros(len(edges), rows.shape[1]).scatter_add(
                1, sources.expand(edges.shape), edges
            )
            joint = (given * groups[:, None]).flatten(1)
            return [carry[0].scatter(1, rows.flatten().expand(joint.shape), joint)], []

        rows = self.copies.new_zeros(self.rows + 2).index_copy(0, self._roots, self.copies)
        rows = rows.expand(conditionals[0].shape[1], -1)
        for run, given in zip(self._runs[::-1], conditionals[::-1]):
            (rows,), _ = loop(back, [rows], [each.flip(0) for each in (given, *run[:3])], [0] * len(given))
        return rows[:, :-2]

    def descend(
        self, conditionals: Sequence[Tensor], inputs: Tensor, choose: Choice
    ) -> tuple[Tensor, Tensor]:
        """Picks a category for each variable, from the roots down, by its entry of `inputs` `[batch,
        variable]`.

        Returns the categories, and the rows that they lead through, both `[batch, variable]`.
        """

        def down(_: int, carry: Sequence[Tensor], tables: Sequence[Tensor]) -> Looped:
            given, own, parent, first_edge, first_slot, size, variable = tables
            group = torch.take(self._edge_groups, first_edge + pick(carry[0], parent))
            probabilities = given.gather(2, (first_slot + group)[:, None].expand(-1, given.shape[1], -1))
            category = choose(probabilities, pick(inputs, variable)).minimum(size - 1)
            return [carry[0].scatter(1, own.expand(group.shape), group * size + category)], []

        chosen = torch.zeros(len(inputs), self._count + 2, dtype=torch.long, device=inputs.device)
        for run, given in zip(self._runs[::-1], conditionals[::-1]):
            (chosen,), _ = loop(down, [chosen], [given.flip(0), *run.descent], [0] * len(given))
        chosen = pick(chosen, self._order)
        return chosen % self._sizes, self._first_rows + chosen

    def levels(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The `rows`, `sources` and `targets` of each level, on the host, and then the roots as one more."""
        levels = [
            tuple(table.cpu().numpy() for table in step) for run in self._runs for step in zip(*run[:3])
        ]
        return [*levels, (self._roots.cpu().numpy()[None], np.arange(0), np.arange(0))]  # type: ignore[list-item]

    def root_total(self, log_weights: Tensor) -> Tensor:
        """The sum of the log weights of all components' roots."""
        return (pick(log_weights, self._roots) * self.copies).sum(1)
