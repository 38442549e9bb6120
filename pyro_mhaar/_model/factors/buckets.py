"""Bucket elimination (Dechter, 1999): the order in which variables are summed out, and from which tables.

It reads only the tables' scopes. So one plan serves categories, and grids whose sizes change between draws.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .scalars import TooLarge
from .tables import LARGEST, Derived

#: The variables of a table, one for each axis, in ascending order.
Scope = tuple[int, ...]


class Bucket(NamedTuple):
    """One step, which removes `variable` from the product of some `tables`, and leaves a table over `rest`.

    Tables are numbered: first those that were given, and then the result of each step. A derived variable is
    replaced by those that decide it, in one table at a time. The last step has the variable -1, and the
    tables that are constants.
    """

    variable: int
    tables: list[int]
    rest: Scope


def buckets(
    scopes: Sequence[Scope], derived: Mapping[int, Derived], sizes: Sequence[int], largest: float = LARGEST
) -> list[Bucket]:
    """The steps that sum a product of tables with these `scopes` over all variables, of the given `sizes`.

    It raises `TooLarge` if a step's product would have more entries than the `largest`.
    """
    order = _greedy_order(scopes, derived, sizes, largest)
    rank = {variable: i for i, variable in enumerate(order)}
    known, steps, waiting = list[Scope](), list[Bucket](), defaultdict(list)

    def put(scope: Scope) -> None:
        # Each table waits for the first of its variables to go.
        waiting[min(scope, key=rank.__getitem__, default=-1)].append(len(known))
        known.append(scope)

    for scope in scopes:
        put(scope)
    for variable in order:
        tables = waiting.pop(variable, [])
        parents = derived[variable].parents if variable in derived else ()
        for own in [[table] for table in tables] if variable in derived else [tables]:
            rest = tuple(sorted(set(parents).union(*[known[table] for table in own]) - {variable}))
            steps.append(Bucket(variable, own, rest))
            put(rest)
    return [*steps, Bucket(-1, waiting[-1], ())]


def _greedy_order(
    scopes: Sequence[Scope], derived: Mapping[int, Derived], sizes: Sequence[int], largest: float
) -> list[int]:
    """An order of elimination, smallest clique first. A derived variable goes before those that decide it."""
    near: list[set[int]] = [set() for _ in sizes]
    for scope in set(scopes):
        for variable in scope:
            near[variable].update(scope)
    waits = [0] * len(sizes)
    for each in derived.values():
        for parent in each.parents:
            waits[parent] += 1

    def clique(variable: int) -> set[int]:
        if variable in derived:
            return near[variable].union(derived[variable].parents) - {variable}
        return near[variable] | {variable}

    def key(variable: int) -> tuple[float, bool, int]:
        wide = len(near[variable]) > LARGEST.bit_length() * 2
        size = math.inf if wide else math.prod(sizes[each] for each in clique(variable))
        return size, variable in derived, variable

    keys = {variable: key(variable) for variable in range(len(sizes)) if not waits[variable]}
    heap, order = sorted(keys.values()), []
    while heap:
        size, _, variable = entry = heapq.heappop(heap)
        if keys.get(variable) != entry:
            continue
        if size > largest:
            raise TooLarge
        order.append(variable)
        del keys[variable]
        for parent in derived[variable].parents if variable in derived else ():
            waits[parent] -= 1
        for other in (others := clique(variable) - {variable}):
            near[other] |= others
            near[other].discard(variable)
        for other in others:
            if not waits[other]:
                keys[other] = key(other)
                heapq.heappush(heap, keys[other])
    return order
