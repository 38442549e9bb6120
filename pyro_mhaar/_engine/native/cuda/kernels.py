"""The CUDA renderer: writes a group of fused nodes as loops in which each thread has one element.

Sizes, strides and constant numbers are written into the code, so that finding an element takes no division.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Sequence

from pyro_mhaar._engine.native.formulas import (
    ARITHMETIC,
    COMPARISONS,
    FUNCTIONS,
    REDUCTIONS,
    Formula,
    Text,
    renderer,
)
from pyro_mhaar._engine.native.fusion import Task
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, MASK, Array, Operand
from pyro_mhaar._engine.native.views import packed, strides_along

from .loops import Loops, Place, Total

# For each kind of word: its type, and its member of the union `Word`.
_TYPES = {FLOAT: ("double", "f"), INTEGER: ("i64", "i"), MASK: ("i64", "i")}
# The text of each operation on numbers, or by the kind of its last argument where that matters.
_OPERATIONS: dict[str, str | dict[str, str]] = {
    **{name: f"({{0}} {symbol} {{1}})" for name, symbol in ARITHMETIC.items()},
    **{name: f"(-(i64)({{0}} {symbol} {{1}}))" for name, symbol in COMPARISONS.items()},
    **{name: f"{name}({{0}})" for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("copysign", "maximum", "minimum")},
    "int8": "((i64)(signed char){0})",
    "int16": "((i64)(short){0})",
    "int32": "((i64)(int){0})",
    "abs": "fabs({0})",
    "neg": "(-{0})",
    "not": "(~{0})",
    "signbit": "(__double_as_longlong({0}) >> 63)",
    "where": "({0} ? {1} : {2})",
    "float": {INTEGER: "((double){0})", MASK: "({0} ? 1.0 : 0.0)"},
    "integer": {FLOAT: "to_integer({0})", MASK: "(-{0})"},
}


def _number(value: float) -> str:
    if isinstance(value, int):
        return f"((i64){value % 2**64}ULL)"
    return "NOT_A_NUMBER" if math.isnan(value) else f"({value})".replace("inf", "INF")


def _operation(formula: Formula, arguments: Sequence[Text]) -> str:
    codes = [each.code for each in arguments]
    if formula.op in FUNCTIONS:
        return f"s_{formula.op}({', '.join(codes)})"
    text = _OPERATIONS[formula.op]
    return (text if isinstance(text, str) else text[arguments[-1].kind]).format(*codes)


# Writes a formula as an expression on numbers, with the functions of `c/warp.cu`.
_render = renderer(_number, _operation)


def total(name: str, kind: str, term: str, target: str) -> Total:
    """The reduction `name` of a `term`, into the word `target`."""
    (neutral, combine), (type_name, member) = REDUCTIONS[name, kind], _TYPES[kind]
    return Total(type_name, _number(neutral), _render(combine, (kind, kind)).code, term, f"{target}.{member}")


class WarpKernel:
    """The CUDA code of one task, in `lines`. `place` finds a node's element, and the `stored` are written."""

    def __init__(self, task: Task, stored: Container[Array], place: Callable[[Array, int], Place]) -> None:
        self._task, self._place = task, place
        self._names = {node: f"v{number}" for number, node in enumerate(task.nodes)}
        # Reductions along the same axes share a loop nest.
        groups = defaultdict(list)
        for node in task.nodes:
            if node.op == "reduce":
                groups[tuple([not stride for stride in self._strides(node, node.detail[1])])].append(node)
        self.lines: list[str] = []
        for reduced, nodes in groups.items() or [((), [])]:
            self._loops = Loops(task.sizes, reduced)
            self.lines += self._loops.around(self._body(stored), list(map(self._total, nodes)))
            stored = ()

    def _strides(self, node: Array, strides: Sequence[int]) -> Sequence[int]:
        """A node's strides along the task's loops, which may be finer than its own."""
        if len(node.sizes) == len(self._task.sizes):
            return strides
        return strides_along(tuple(zip(node.sizes, strides)), self._task.sizes)

    def _read(self, reader: Array, operand: Operand, further: str = "") -> str:
        node, strides = operand.node, self._strides(reader, operand.strides)
        if node in self._names:
            return self._names[node]
        if node.op == "constant" and not any(strides) and not further:
            return _number(node.detail[operand.offset].item())
        word = self._place(node, operand.offset).word(self._loops.at(strides) + further)
        return f"{word}.{_TYPES[node.kind][1]}"

    def _value(self, node: Array) -> str:
        if node.op == "gather":
            (index, source), (step, last) = node.operands, node.detail
            return self._read(node, source, f" + {step} * clipped({self._read(node, index)}, {last})")
        text = _render(node.detail, tuple([operand.node.kind for operand in node.operands]))
        return text.code.format(*[self._read(node, operand) for operand in node.operands])

    def _body(self, stored: Container[Array]) -> list[str]:
        nodes = [node for node in self._task.nodes if node.op != "reduce"]
        lines = [f"const {_TYPES[node.kind][0]} {self._names[node]} = {self._value(node)};" for node in nodes]
        # The stores come last, so that no load has to wait for one.
        at = self._loops.at(packed(self._task.sizes))
        return lines + [
            f"{self._place(node, 0).word(at)}.{_TYPES[node.kind][1]} = {self._names[node]};"
            for node in nodes
            if node in stored
        ]

    def _total(self, node: Array) -> Total:
        target = self._place(node, 0).word(self._loops.at(self._strides(node, node.detail[1])))
        return total(node.detail[0], node.kind, self._read(node, node.operands[0]), target)
