"""Decides what repeats, by giving one number to all that has the same structure."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

#: A node of a graph, or a value of a tape.
Member = TypeVar("Member", bound=Hashable)
#: For each argument of each member of an iteration, how many iterations back it is and its place there, or
#: None if it is in no iteration.
Reads = Sequence[Sequence[tuple[int, int] | None]]


class Numbering(dict[Hashable, int]):
    """Numbers descriptions from 0, in the order in which they are first looked up."""

    def __missing__(self, description: Hashable) -> int:
        self[description] = number = len(self)
        return number


def classes(labels: Mapping[Member, Hashable]) -> list[list[Member]]:
    """The members that share each label, in the order in which the labels first appear."""
    found = defaultdict(list)
    for member, label in labels.items():
        found[label].append(member)
    return list(found.values())


class Iterations(Generic[Member]):
    """The iterations of a loop, sorted into kinds.

    Two are of one kind if their members do the same operations in the same order, and read the same places
    at the same lags. They may differ in what they read from outside the loop.
    """

    def __init__(self) -> None:
        #: The members of each iteration. A member's position among them is its place.
        self.members: list[Sequence[Member]] = []
        #: The kind of each iteration, and what each kind reads.
        self.kinds: list[int] = []
        self.reads: dict[int, Reads] = {}
        self._numbers = Numbering()
        self._places: dict[Member, tuple[int, int]] = {}

    def add(self, arguments: Mapping[Member, Sequence[Member]], operations: Hashable) -> None:
        """Append an iteration, given the arguments of each member and a description of what they all do."""
        time, places = len(self.members), self._places
        places.update({member: (time, place) for place, member in enumerate(arguments)})
        reads = tuple(
            [
                tuple([(time - at[0], at[1]) if (at := places.get(arg)) else None for arg in args])
                for args in arguments.values()
            ]
        )
        kind = self._numbers[operations, reads]
        self.members.append(list(arguments))
        self.kinds.append(kind)
        self.reads.setdefault(kind, reads)

    def columns(self, times: Iterable[int]) -> list[tuple[Member, ...]]:
        """For each place, its member in each of these iterations, which must be of one kind."""
        return list(zip(*[self.members[time] for time in times]))
