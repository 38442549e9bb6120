"""The C renderer: writes a group of fused nodes as a function of at most two loops, the inner one vectorised.

The source holds only this package's own formulas and numbered names. All else is an argument.
"""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from .formulas import ARITHMETIC, COMPARISONS, FUNCTIONS, REDUCTIONS, Formula, Text, renderer
from .fusion import Task
from .nodes import FLOAT, INTEGER, MASK, Array, Operand
from .views import packed, strides_along

# For each kind of word: its C vector type, its C scalar type, and the suffix of its macros in `c/vector.h`.
_TYPES = {FLOAT: ("vf", "double", "F"), INTEGER: ("vi", "i64", "I"), MASK: ("vi", "i64", "I")}

# The most words of a table that two vectors hold, and in which one instruction can look indices up.
_SMALL_TABLE = 16
# The runtime's function that reduces the lanes of a vector. True is -1, so the greatest mask is the least.
_ACROSS = {
    FLOAT: {"sum": "total", "prod": "product", "amax": "largest", "amin": "least"},
    INTEGER: {"sum": "itotal", "prod": "iproduct", "amax": "ilargest", "amin": "ileast"},
    MASK: {"amax": "ileast", "amin": "ilargest"},
}
# The C text of each operation on vectors, or by the kind of its last argument where that matters.
_OPERATIONS: dict[str, str | dict[str, str]] = {
    **{name: f"({{0}} {symbol} {{1}})" for name, symbol in ARITHMETIC.items()},
    **{name: f"((vi)({{0}} {symbol} {{1}}))" for name, symbol in COMPARISONS.items()},
    **{name: f"{name.upper()}({{0}})" for name in ("abs", "sqrt", "floor", "ceil", "trunc", "rint")},
    **{f"int{size}": f"((vi)((vu){{0}} << {64 - size}) >> {64 - size})" for size in (8, 16, 32)},
    "neg": "(-{0})",
    "not": "(~{0})",
    "signbit": "((vi)((vi){0} < 0))",
    "copysign": "COPYSIGN({0}, {1})",
    "maximum": {FLOAT: "MAXF({0}, {1})", INTEGER: "MAXI({0}, {1})"},
    "minimum": {FLOAT: "MINF({0}, {1})", INTEGER: "MINI({0}, {1})"},
    "where": {FLOAT: "IFF({0}, {1}, {2})", INTEGER: "IFI({0}, {1}, {2})", MASK: "IFI({0}, {1}, {2})"},
    "float": {INTEGER: "TO_F({0})", MASK: "((vf)({0} & (vi)ALLF(1.0)))"},
    "integer": {FLOAT: "TO_I({0})", MASK: "(-{0})"},
}


def _number(value: float) -> str:
    return f"ALLF({value})".replace("inf", "INF") if isinstance(value, float) else f"ALLI({value})"


def _operation(formula: Formula, arguments: Sequence[Text]) -> str:
    codes, kind, last = [each.code for each in arguments], arguments[-1].kind, formula.arguments[-1]
    if formula.op in FUNCTIONS:
        return f"M.{formula.op}({', '.join(codes)})"
    if formula.op == "where" and last.op == "number" and not last.value:
        return f"(({_TYPES[kind][0]})({codes[0]} & (vi){codes[1]}))"
    text = _OPERATIONS[formula.op]
    return (text if isinstance(text, str) else text[kind]).format(*codes)


# Writes a formula as a C expression on vectors, with the macros of `c/vector.h`.
_render = renderer(_number, _operation)


def bits(value: float, kind: str) -> int:
    """The 64-bit pattern of a value, as an integer."""
    return int(np.float64(value).view(np.int64)) if kind == FLOAT else int(value)


class Pointer(NamedTuple):
    """An argument that is an address. `strides` are for the loops that the runtime adds."""

    node: Array
    offset: int
    strides: Sequence[int]
    #: Its stride in the inner loop.
    step: int


class FusedKernel:
    """The C code of one task.

    `source` is the function's body, which reads `arguments`. `outer` has the sizes of any further loops,
    which the runtime runs around it. The first argument is the length of the inner loop. A `partial` kernel
    runs on parts of that loop in turn, so its reductions go on from what they have.
    """

    def __init__(self, task: Task, stored: Container[Array], partial: bool = False) -> None:
        self._partial = partial
        self._sizes = sizes = list(task.sizes)
        self.outer = sizes[:-2]
        self.arguments: list[int | Pointer] = []
        #: Results that must first be filled with a word.
        self.fills: list[tuple[Array, int]] = []
        self._head: list[str] = []
        self._row: list[str] = []
        self._body: list[str] = []
        self._row_end: list[str] = []
        self._names: dict[object, str] = {}
        self._left = f"{self._number(sizes[-1])} - i" if sizes else "1"
        rows = self._number(sizes[-2]) if len(sizes) > 1 else None
        for node in task.nodes:
            if node.op == "reduce":
                self._reduce(node)
                continue
            if node.op == "map":
                text = _render(node.detail, tuple([operand.node.kind for operand in node.operands]))
                value = text.code.format(*[self._read(node, operand) for operand in node.operands])
            else:
                value = self._gather(node)
            vector, _, letter = _TYPES[node.kind]
            name = self._names[node] = f"v{len(self._body)}"
            self._body.append(f"{vector} {name} = ({vector})({value});")
            if node in stored:
                # The result is in the order of the loops, so what is written past a row is soon written over.
                self._body.append(f"AT{letter}({self._pointer(node, 0, packed(sizes))} + i) = {name};")
        body = "\n".join(self._body)
        lines = [
            *self._row,
            "i64 i = 0;",
            f"do {{\n{body}\n}} while ((i += W) < n0);" if sizes else body,
            *self._row_end,
        ]
        self.source = "\n".join(
            [*self._head, *(["do {", *lines, f"}} while (--{rows});"] if rows else lines)]
        )

    def _number(self, value: int) -> str:
        place = len(self.arguments)
        self.arguments.append(value)
        self._head.append(f"i64 n{place} = a[{place}];")
        return f"n{place}"

    def _pointer(self, node: Array, offset: int, strides: Sequence[int]) -> str:
        place, scalar = len(self.arguments), _TYPES[node.kind][1]
        self.arguments.append(Pointer(node, offset, strides[:-2], sum(strides[-1:])))
        self._head.append(f"{scalar} *p{place} = ({scalar} *)a[{place}];")
        if len(strides) > 1 and strides[-2]:
            self.arguments.append(strides[-2])
            self._row_end.append(f"p{place} += a[{place + 1}];")
        return f"p{place}"

    def _strides(self, node: Array, strides: Sequence[int]) -> Sequence[int]:
        if len(node.sizes) == len(self._sizes):
            return strides
        return strides_along(tuple(zip(node.sizes, strides)), self._sizes)

    def _read(self, reader: Array, operand: Operand) -> str:
        node = operand.node
        if node in self._names:
            return self._names[node]
        strides = self._strides(reader, operand.strides)
        key = node, operand.offset, *strides
        if key not in self._names:
            vector, scalar, letter = _TYPES[node.kind]
            name = self._names[key] = f"x{len(self.arguments)}"
            if node.op == "constant" and not any(strides):
                self._head.append(f"{vector} {name} = ALL{letter}((({scalar} *)a)[{len(self.arguments)}]);")
                self.arguments.append(int(node.detail.view(np.int64)[operand.offset]))
                return name
            pointer = self._pointer(node, operand.offset, strides)
            if not strides or not strides[-1]:
                self._row.append(f"{vector} {name} = ALL{letter}(*{pointer});")
            elif strides[-1] == 1:
                self._body.append(f"{vector} {name} = AT{letter}({pointer} + i);")
            else:
                step = self._number(strides[-1])
                load = f"M.strided((i64 *){pointer} + i * {step}, {step}, {self._left})"
                self._body.append(f"{vector} {name} = ({vector}){load};")
        return self._names[key]

    def _gather(self, node: Array) -> str:
        index, source = node.operands
        strides = self._strides(node, source.strides)
        pointer, step, last = (
            self._pointer(source.node, source.offset, strides),
            *map(self._number, node.detail),
        )
        along, inner = tuple(self._strides(node, index.strides)), strides[-1] if strides else 0
        if index.node not in self._names and along and not along[-1] and inner == 1:
            at = f"*{self._pointer(index.node, index.offset, along)}"
            self._row.append(
                f"i64 *r{pointer} = (i64 *){pointer} + {step} * ((u64){at} > (u64){last} ? {last} : {at});"
            )
            return f"ATI(r{pointer} + i)"
        few = node.detail[0] > 0 and math.prod(node.detail) < _SMALL_TABLE
        if not inner and along[-1:] == (1,) and self._in_range(index.node, node.detail):
            arrays = f"(i64 *){pointer}, {self._pointer(index.node, index.offset, along)} + i"
            return f"LISTED_OF_FEW({arrays}, {last})" if few else f"LISTED_AT({arrays})"
        if not inner:
            return f"PICKED{'_OF_FEW' * few}((i64 *){pointer}, {self._read(node, index)}, {step}, {last})"
        stride, at = self._number(inner), self._read(node, index)
        return f"M.gather((i64 *){pointer} + i * {stride}, {stride}, {self._left}, {at}, {step}, {last})"

    @staticmethod
    def _in_range(index: Array, detail: tuple[int, int]) -> bool:
        """Whether a gather's indices are constant offsets that need no check."""
        return index.op == "constant" and detail[0] == 1 and index.detail.view(np.uint64).max() <= detail[1]

    def _reduce(self, node: Array) -> None:
        name, strides = node.detail[0], self._strides(node, node.detail[1])
        (neutral, formula), (vector, _, letter) = REDUCTIONS[name, node.kind], _TYPES[node.kind]
        combine, across = _render(formula, (node.kind,) * 2).code, _ACROSS[node.kind][name]
        value, word, place = self._read(node, node.operands[0]), bits(neutral, node.kind), len(self.arguments)
        self._head.append(f"{vector} z{place} = ({vector})ALLI((i64){word % 2**64}ULL);")
        if "mask" not in self._names:
            self._names["mask"] = "mask"
            self._body.append(f"vi mask = (vi)(LANES < {self._left});")
        self._body.append(f"{vector} u{place} = IF{letter}(mask, {value}, z{place});")
        pointer, total = self._pointer(node, 0, strides), f"t{place}"
        revisited = self._partial or not all(strides[:-1])
        if revisited:
            self.fills.append((node, word))
        if strides[-1]:
            self._body.append(f"{vector} {total} = AT{letter}({pointer} + i);")
            self._body.append(f"AT{letter}({pointer} + i) = {combine.format(total, f'u{place}')};")
        else:
            start = f"IF{letter}(LANES == 0, ALL{letter}(*{pointer}), z{place})" if revisited else f"z{place}"
            self._row.append(f"{vector} {total} = {start};")
            self._body.append(f"{total} = {combine.format(total, f'u{place}')};")
            self._row_end.insert(0, f"*{pointer} = M.{across}({total});")
