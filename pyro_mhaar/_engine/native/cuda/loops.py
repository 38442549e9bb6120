"""Writes a loop nest for a warp. The nest is flattened, so that short rows leave no thread idle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyro_mhaar._engine.native.views import merged

#: The threads in a warp.
WARP = 32
# The time of one exchange between threads, in passes of a typical loop's body.
_EXCHANGE = 0.3


class Place(NamedTuple):
    """An address in generated code: a pointer to words, and an offset from it."""

    pointer: str
    offset: int

    def __str__(self) -> str:
        return f"{self.pointer} + {self.offset}"

    def word(self, index: str = "0") -> str:
        """The word that lies `index` further on."""
        return f"{self.pointer}[{self.offset} + {index}]"


class Total(NamedTuple):
    """A reduction, as code. `combine` has `{0}` and `{1}` for two values of its `type`."""

    type: str
    neutral: str
    combine: str
    #: The term for the present element, and where the result goes.
    term: str
    target: str


def _offset(counter: str, axes: Sequence[tuple[int, int]]) -> list[str]:
    """The terms of the offset of the element with the row-major number `counter`, along these axes."""
    terms, inner, axes = [], 1, merged(axes)
    for place, (size, stride) in reversed(list(enumerate(axes))):
        digit = counter + f" / {inner}" * (inner > 1) + f" % {size}" * (place > 0)
        if stride:
            terms.append(f"(int)({digit})" + f" * {stride}" * (stride != 1))
        inner *= size
    return terms


class Loops:
    """Nested loops of these `sizes`. `i` counts the elements that are kept, and `j` those `reduced` away."""

    def __init__(self, sizes: Sequence[int], reduced: Sequence[bool] = ()) -> None:
        self._sizes, self._reduced = sizes, reduced or [False] * len(sizes)
        self.terms = math.prod([size for size, gone in zip(sizes, self._reduced) if gone])
        self.kept = math.prod(sizes) // self.terms

    def at(self, strides: Sequence[int]) -> str:
        """The offset of the present element in an array with these strides."""
        axes = list(zip(zip(self._sizes, strides), self._reduced))
        terms = _offset("i", [axis for axis, gone in axes if not gone])
        return " + ".join(terms + _offset("j", [axis for axis, gone in axes if gone])) or "0"

    def _time(self, sharing: int) -> float:
        """Relative time, if each result is shared among this many threads."""
        return -(-self.kept * sharing // WARP) * (-(-self.terms // sharing) + _EXCHANGE * math.log2(sharing))

    def around(self, body: Sequence[str], totals: Sequence[Total] = ()) -> list[str]:
        """The lines that run `body` for each element, and then store the `totals`."""
        if not totals:
            return [f"EACH(i, {self.kept}) {{", *body, "}"]
        sharing = min([1 << power for power in range(6)], key=self._time)
        together = WARP // sharing
        # Neighbouring threads take neighbouring elements, so that their loads are coalesced.
        if self._reduced[-1]:
            own, part, nearest = f"LANE / {sharing}", f"LANE % {sharing}", 1
        else:
            own, part, nearest = f"LANE % {together}", f"LANE / {together}", together
        named = [(f"t{number}", total) for number, total in enumerate(totals)]
        folds = [
            f"{{ {total.type} other = SWAP({name}, m); {name} = {total.combine.format(name, 'other')}; }}"
            for name, total in named
        ]
        return [
            f"ROLLED for (unsigned first = 0; first < {self.kept}; first += {together}) {{",
            f"const unsigned i = first + {own}, part = {part};",
            *[f"{total.type} {name} = {total.neutral};" for name, total in named],
            f"if (i < {self.kept}) ROLLED for (unsigned j = part; j < {self.terms}; j += {sharing}) {{",
            *body,
            *[f"{name} = {total.combine.format(name, total.term)};" for name, total in named],
            "}",
            f"for (int m = {nearest}; m < {nearest * sharing}; m *= 2) {{",
            *folds,
            "}",
            f"if (i < {self.kept} && !part) {{",
            *[f"{total.target} = {name};" for name, total in named],
            "}",
            "}",
        ]
