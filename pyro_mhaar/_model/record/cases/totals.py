"""Merges, across cases, log-density terms of which only the sum matters, such as those of `y[:tau]`."""

from collections.abc import Callable, Container, Sequence

import numpy as np
import torch

from pyro_mhaar._model.program.graph import Cast, Const, Graph, Node, Pointwise, Reshape, ancestors, wide

from .pooling import Pool, is_sum, opened
from .selection import FEW, CaseSelector, Choices, numbered


def totals(
    selector: CaseSelector, terms: list[Choices], reads: Sequence[dict[Node, np.ndarray]]
) -> list[Node]:
    """For each term, a node whose elements sum to the term's total. `reads` has what each case read."""
    pool, rows = _pooled(selector, terms)
    if any(not _overlap(own) for own, _ in rows):
        # Every case's elements will be computed. With the reads made constants, that is done once, and not
        # again for each value of the branch variables.
        by_case = [_settled(selector.graph, nodes, read) for nodes, read in zip(zip(*terms), reads)]
        pool, rows = _pooled(
            selector,
            [own if not _overlap(row[0]) else old for own, old, row in zip(zip(*by_case), terms, rows)],
        )
    return [_total(selector, pool, *own) for own in rows]


def _overlap(rows: list[np.ndarray]) -> bool:
    """Whether the cases share most of their elements, so that computing all of them costs little."""
    return len(np.unique(np.concatenate(rows))) <= FEW * max(*map(len, rows), FEW)


def _settled(graph: Graph, choices: Choices, reads: dict[Node, np.ndarray]) -> Choices:
    """The nodes, with integer reads replaced by constants, and elementwise constant folding applied."""
    new = {
        node: graph.const(torch.from_numpy(value).to(node.dtype).reshape(node.shape))
        for node, value in reads.items()
        if not node.dtype.is_floating_point
    }
    for node in ancestors(filter(None, choices), new):
        if node in new:
            continue
        args = tuple([new[arg] for arg in node.args])
        if args == node.args:
            new[node] = node
        elif isinstance(node.op, Pointwise) and all(isinstance(arg.op, Const) for arg in args):
            values = [arg.op.value.cpu().to(wide(arg.dtype)) for arg in args]
            value = values[0] if isinstance(node.op.run, Cast) else node.op.run(*values)
            new[node] = graph.const(value.to(wide(node.dtype)))
        else:
            new[node] = graph.add(node.op, args, node.shape, node.dtype)
    return [node and new[node] for node in choices]


def _pooled(selector: CaseSelector, terms: Sequence[Choices]) -> tuple[Pool, list[tuple[list, np.ndarray]]]:
    """A pool and, for each term, the value numbers of each distinct choice's addends and the case labels."""
    graph, common = selector.graph, selector.common
    nodes = list(dict.fromkeys(node for choices in terms for node in choices if node))
    parts = {node: _addends(graph, new, common) for node, new in zip(nodes, opened(graph, nodes, common))}
    pool = Pool(graph, [part for own in parts.values() for part in own], common)
    rows = {node: np.concatenate([pool.numbers(part).ravel() for part in own]) for node, own in parts.items()}
    return pool, [([rows[node] for node in distinct], labels) for distinct, labels in map(numbered, terms)]


def _linear(node: Node) -> Sequence[int]:
    """The arguments in whose totals the node's total is linear: jointly, or one at a time for a product."""
    run = getattr(node.op, "run", None)
    if not all(each.dtype.is_floating_point for each in (node, *node.args)):
        return ()
    if isinstance(node.op, Reshape) or isinstance(run, Cast) or is_sum(node):
        return (0,)
    sides: dict[Callable | None, tuple] = {torch.neg: (0,), torch.div: (0,)}
    sides |= dict.fromkeys([torch.add, torch.sub, torch.mul], (0, 1))
    return sides.get(run, ()) if node.size == 1 else ()


def _addends(graph: Graph, total: Node, common: Container[Node]) -> list[Node]:
    """Nodes whose elements have the same sum as `total`'s. A factor of a sum is applied to each element."""
    summed: set[Node] = set()
    for node in ancestors([total], common):
        if node not in common and (sides := _linear(node)):
            if is_sum(node) or any(node.args[i] in summed for i in sides):
                summed.add(node)
    # Each has the operations that are still to be applied to it, with their second operands.
    pending: list[tuple[Node, tuple]] = [(total, ())]
    found = []
    while pending:
        node, outer = pending.pop()
        run, sides = getattr(node.op, "run", None), () if node in common else _linear(node)
        if not sides or (run in (torch.mul, torch.div, torch.neg, torch.sub) and node not in summed):
            for apply, *others in outer:
                node = graph.pointwise(
                    apply, [node, *[graph.reshape(each, ()) for each in others]], node.dtype
                )
            found.append(node)
        elif run in (torch.mul, torch.div, torch.neg):
            side = next(i for i in sides if node.args[i] in summed)
            pending.append((node.args[side], ((run, *node.args[:side], *node.args[side + 1 :]), *outer)))
        else:
            pending += [(node.args[i], ((torch.neg,),) * (i and run is torch.sub) + outer) for i in sides]
    return found


def _total(selector: CaseSelector, pool: Pool, rows: list[np.ndarray], labels: np.ndarray) -> Node:
    """A node whose elements sum to the pool's elements `rows[labels[case]]`."""
    graph, real, lengths = selector.graph, torch.float64, np.array([len(row) for row in rows])
    elements, which = np.unique(np.concatenate(rows), return_inverse=True)
    if not len(elements):
        return graph.scalar(0.0, real)
    if not _overlap(rows):
        table = np.full((len(rows), lengths.max()), pool.zero(real))
        table[np.arange(lengths.max()) < lengths[:, None]] = elements[which]
        return selector.pooled(pool, table, labels, real)
    # Each element then reads only its own operands and the branch variables, which preserves the model's
    # dependence structure.
    counts = np.zeros((len(rows), len(elements)))
    np.add.at(counts, (np.repeat(np.arange(len(rows)), lengths), which), 1)
    values, zero = pool.node(elements, real), graph.scalar(0.0, real)
    if counts.max() == 1:
        present = selector.constant(torch.from_numpy(counts > 0), labels)
    else:
        count = selector.constant(torch.from_numpy(counts), labels)
        present = graph.pointwise(torch.gt, [count, zero], torch.bool)
        values = graph.pointwise(torch.mul, [count, values], real)
    return graph.pointwise(torch.where, [present, values, zero], real)
