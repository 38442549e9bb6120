"""Groups the nodes that one vectorised operation can compute, such as one line in every pass of a loop."""

from collections.abc import Container, Hashable, Mapping, Sequence

from ..graph import Const, Node, Take, ancestors
from .matching import Numbering, classes

# Nodes with one history that lie at this many heights are taken to feed a running sum. At fewer heights,
# grouping them first would save few operations.
_LONG = 8


def _kind(node: Node, slots: Mapping[Node, int]) -> Hashable:
    if node in slots:
        return slots[node], node.shape, node.dtype
    op: object = type(node.op) if isinstance(node.op, Take | Const) else node.op
    return op, node.shape, node.dtype, tuple([(arg.shape, arg.dtype) for arg in node.args])


def fold(outputs: Sequence[Node], slots: Mapping[Node, int]) -> list[list[Node]]:
    """Classes of nodes that can be computed together, in topological order.

    `slots` has the inputs, and constants are left out. Nodes are grouped by history (the operations that lead
    to them) or by height (the longest path to an output), whichever gives clearly fewer classes, by default
    history.
    """
    nodes = ancestors(outputs, slots)
    numbers = Numbering()
    kinds = {node: numbers[_kind(node, slots)] for node in nodes}
    inner = [node for node in nodes if node.args and node not in slots]
    inputs = classes({node: kinds[node] for node in nodes if node in slots})

    # Nodes with the same operations all the way down to the inputs.
    history = dict(kinds)
    for node in inner:
        key = (kinds[node], *[history[arg] for arg in node.args])
        history[node] = numbers[key]
    by_history = classes({node: history[node] for node in inner})

    # A running sum has a new history at each step. What reads it can still be folded if it is left for last.
    height = dict.fromkeys(nodes, 0)
    for node in reversed(inner):
        for arg in node.args:
            height[arg] = max(height[arg], height[node] + 1)

    def with_early(early: Container[Node]) -> list[list[Node]]:
        late = classes({node: (height[node], kinds[node]) for node in inner if node not in early})
        first = classes({node: history[node] for node in inner if node in early})
        return first + sorted(late, key=lambda members: -height[members[0]])

    # What feeds each step of such a sum is at a new height each time, but has one history.
    feeding = [
        node for members in by_history if len({height[node] for node in members}) >= _LONG for node in members
    ]
    by_height = min(with_early(()), with_early(set(ancestors(feeding, slots))), key=len)
    return inputs + (by_history if len(by_history) <= 1.2 * len(by_height) + 20 else by_height)
