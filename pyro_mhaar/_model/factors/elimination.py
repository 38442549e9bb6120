"""Lays out variable elimination (Zhang and Poole, 1994) on a factor graph's tables, as arrays of indices.

Summing a variable out makes a clique: a table with a row for each of its categories, for each combination of
its remaining neighbours. Those combinations are the clique's groups. The sum over each group is a message to
a later clique, its parent. A derived variable is not summed over, but replaced by the variables that decide
it.

Connected components with the same structure are planned once. Their cliques are summed once where the data
that lead to them are equal too, as for capture histories that end alike.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import distinct_rows, merge, rank_within, spans
from .buckets import Scope, buckets
from .graph import FactorGraph
from .scalars import TooLarge, require_room
from .tables import Derived

# The most rows of all distinct components. Each costs an exponential at every evaluation.
_MOST_ROWS = 2_000_000
# How many times the work of a local Gibbs sweep the sum is worth, since it mixes better.
_DEARER = 4
# Rows that are worth having however cheap such a sweep is.
_CHEAP_ROWS = 20_000
# The same for the distinct entries of the factors' tables, each of which costs a term of the density.
_CHEAP_ENTRIES = 2_000
# The most distinct scopes for each variable. A narrow graph has few, so more end the attempt at once.
_MOST_SCOPES = 16


class Cliques(NamedTuple):
    """Arrays with an entry for each clique. Its rows begin at `first_row`, with the categories innermost.

    Its message goes to the rows from `parent_row` on, `edges` of them. The one at offset r gets the sum of
    group `edge_groups[first_edge + r]`. `parent` is -1 if that is the root of its component, which has one
    row. A clique's `level` exceeds that of each of its children.
    """

    variable: np.ndarray
    size: np.ndarray
    groups: np.ndarray
    level: np.ndarray
    edges: np.ndarray
    first_edge: np.ndarray
    first_row: np.ndarray
    parent_row: np.ndarray
    parent: np.ndarray


class _Table(NamedTuple):
    """Positions `[*category of each variable]` in a factor's table, or with `message` a clique's groups."""

    scope: Scope
    places: np.ndarray
    source: int
    message: bool = False

    def at(self, categories: dict[int, np.ndarray], shape: Sequence[int]) -> np.ndarray:
        return np.broadcast_to(self.places[tuple(categories[each] for each in self.scope)], shape)


class _Component:
    """The cliques of one connected component. Its root is its last row.

    `addends` has, for each entry of a factor that is added to a row: the row, the factor and the position.
    """

    def __init__(self, scopes: Sequence[Scope], derived: dict[int, Derived], sizes: Sequence[int]) -> None:
        def grid(scope: Scope) -> tuple[dict[int, np.ndarray], list[int]]:
            shape = [sizes[each] for each in scope]
            return dict(zip(scope, np.indices(shape, sparse=True))), shape

        def numbered(scope: Scope) -> np.ndarray:
            return np.arange(math.prod(shape := [sizes[each] for each in scope])).reshape(shape)

        known = [_Table(scope, numbered(scope), number) for number, scope in enumerate(scopes)]
        cliques: list[dict[str, int]] = []
        addends, edge_groups, self.rows = [np.zeros((3, 0), np.int64)], {}, 0
        for variable, numbers, others in buckets(scopes, derived, sizes):
            tables = [known[number] for number in numbers]
            if variable in derived:
                (parents, outcomes), (categories, shape) = derived[variable], grid(others)
                categories[variable] = outcomes[tuple(categories[each] for each in parents)]
                known.append(tables[0]._replace(scope=others, places=tables[0].at(categories, shape)))
                continue
            categories, shape = grid((*others, variable) if variable >= 0 else ())
            rows, level = np.arange(math.prod(shape)), 0
            for table in tables:
                places = table.at(categories, shape).ravel()
                if table.message:
                    child, edge_groups[table.source] = cliques[table.source], places
                    child.update(edges=len(rows), parent_row=self.rows, parent=len(cliques) if shape else -1)
                    level = max(level, child["level"] + 1)
                else:
                    addends.append(np.stack([self.rows + rows, np.full_like(rows, table.source), places]))
            if shape:
                known.append(_Table(others, numbered(others), len(cliques), message=True))
                own = {"variable": variable, "size": shape[-1], "groups": len(rows) // shape[-1]}
                cliques.append(own | {"level": level, "first_row": self.rows})
            self.rows += len(rows)
            if self.rows > _MOST_ROWS:
                raise TooLarge
        columns = {name: np.array([each[name] for each in cliques]) for name in cliques[0]}
        self.cliques = Cliques(**columns, first_edge=np.cumsum(columns["edges"]) - columns["edges"])
        self.edge_groups = np.concatenate([edge_groups[number] for number in range(len(cliques))])
        self.addends = np.concatenate(addends, 1)
        #: The root counts as the last clique.
        self.clique_of_row = spans(np.append(columns["size"] * columns["groups"], 1))[0]

    def twins(self, tables: np.ndarray) -> np.ndarray:
        """For each copy of the component and each clique, the first copy in which it has the same weights.

        `tables` `[copy, factor]` are equal where the factors' tables are.
        """
        count = len(self.cliques.size) + 1
        twins = np.zeros((len(tables), count), np.int64)
        if len(tables) > 1:
            clique, factor = np.unique([self.clique_of_row[self.addends[0]], self.addends[1]], axis=1)
            members = zip(_members(clique, count), _members(self.cliques.parent % count, count))
            for number, (own, children) in enumerate(members):
                first, inverse = distinct_rows(np.c_[tables[:, factor[own]], twins[:, children]])
                twins[:, number] = first[inverse]
        return twins


class Elimination:
    """The cliques of a whole factor graph. It raises `TooLarge` unless the graph is narrow.

    `cliques` lists the cliques of all components, and their rows are numbered in that order. Two cliques with
    the same tables and the same incoming messages are equal, and only the first is `computed`. `sends` marks
    the cliques whose parent is computed. `same_row` maps each row to its number among the distinct rows, and
    `potentials` has the scalar that is each distinct row's log weight.
    """

    def __init__(self, graph: FactorGraph) -> None:
        tables = graph.tables
        scope, count = tables.scope, graph.scalars.count
        linked = (scope >= 0).any(1)
        if (tables.start < 0).any() or len(distinct_rows(scope)[0]) > _MOST_SCOPES * len(tables.sizes):
            raise TooLarge
        #: Which factors depend on a variable, and the values of the others.
        self.linked, self.constants = linked, tables.entries[tables.start[~linked]]
        scope, start = scope[linked], tables.start[linked]
        pairs = [(count + i, parent) for i, each in enumerate(tables.derived) for parent in each.parents]
        ends = np.stack([np.broadcast_to(scope[:, -1:], scope.shape)[scope >= 0], scope[scope >= 0]])
        ends = np.c_[ends, np.array(pairs, np.int64).reshape(-1, 2).T]
        component = np.unique(merge(np.arange(len(tables.sizes)), *ends), return_inverse=True)[1]
        # Within its component, each variable is known by its rank.
        local = np.append(rank_within(component), -1)
        variables, factors = _members(component), _members(component[scope[:, -1]], component.max() + 1)
        derived = {
            count + i: Derived(tuple(local[list(each.parents)].tolist()), each.outcomes)
            for i, each in enumerate(tables.derived)
        }
        alike = defaultdict(list)
        for number, (own, theirs) in enumerate(zip(variables, factors)):
            functions = [
                (derived[v].parents, derived[v].outcomes.tobytes()) for v in own[own >= count].tolist()
            ]
            alike[tables.sizes[own].tobytes(), local[scope[theirs]].tobytes(), *functions].append(number)

        parts: dict[str, list[np.ndarray]] = defaultdict(list)
        cliques: list[Cliques] = []
        rows = distinct = edges = total = 0
        for numbers in alike.values():
            own, theirs = (np.stack([each[number] for number in numbers]) for each in (variables, factors))
            plan = _Component(
                [tuple(each for each in row if each >= 0) for row in local[scope[theirs[0]]].tolist()],
                {i: derived[v] for i, v in enumerate(own[0].tolist()) if v >= count},
                tables.sizes[own[0]].tolist(),
            )
            require_room(rows + len(numbers) * (plan.rows + plan.addends.shape[1]))
            copy, one, twins = np.arange(len(numbers))[:, None], plan.cliques, plan.twins(start[theirs])
            computed = twins == copy
            kept = computed[:, plan.clique_of_row]
            numbered = distinct + np.cumsum(kept).reshape(kept.shape) - 1
            if (distinct := distinct + kept.sum()) > _MOST_ROWS:
                raise TooLarge
            which, addend = np.nonzero(kept[:, plan.addends[0]])
            row, factor, place = plan.addends[:, addend]
            parts["bins"].append(numbered[which, row])
            parts["addends"].append(tables.entries[start[theirs[which, factor]] + place])
            parts["same_row"].append(np.take_along_axis(numbered, twins[:, plan.clique_of_row], 0))
            parts["roots"].append(rows + plan.rows * (copy + 1) - 1)
            parts["edge_groups"].append(plan.edge_groups)
            parts["computed"].append(computed[:, :-1])
            parts["sends"].append(computed[:, one.parent])
            placed = one._replace(
                variable=own[:, one.variable],
                first_edge=edges + one.first_edge,
                first_row=rows + plan.rows * copy + one.first_row,
                parent_row=rows + plan.rows * copy + one.parent_row,
                parent=np.where(one.parent < 0, -1, total + len(one.size) * copy + one.parent),
            )
            cliques.append(Cliques(*[each.ravel() for each in np.broadcast_arrays(*placed)]))
            rows += len(numbers) * plan.rows
            edges, total = edges + len(plan.edge_groups), total + len(cliques[-1].size)
        joined = {name: np.concatenate([each.ravel() for each in part]) for name, part in parts.items()}
        self.cliques, self.components = Cliques(*map(np.concatenate, zip(*cliques))), len(variables)
        self.roots, self.edge_groups = joined["roots"], joined["edge_groups"]
        self.same_row, self.computed, self.sends = joined["same_row"], joined["computed"], joined["sends"]
        categories = tables.sizes_of(tables.scope).max(1)
        local = graph.scopes.sizes(graph.factors) * categories
        few_rows = distinct <= _CHEAP_ROWS + _DEARER * local.sum()
        # Few rows can still sum large tables, as when each datum reads every label. Those of pairs are
        # allowed.
        few_entries = len(np.unique(joined["addends"])) <= _CHEAP_ENTRIES + (local * categories).sum()
        barred = np.isneginf(graph.scalars.values[joined["addends"]]).any()
        #: Whether the sum suits a sampler better than local moves do. Where some combinations of categories
        #: are impossible, those may not get from one possible set to another.
        self.pays = barred or (few_rows and few_entries)
        self.potentials = graph.scalars.sum_by(joined["bins"], joined["addends"], distinct)


def _members(labels: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """For each label, the positions that have it, in order."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
