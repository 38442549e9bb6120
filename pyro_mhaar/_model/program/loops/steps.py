"""Sorts the time steps of a series into kinds, whose steps differ only in their context.

A step's context is the data and parameters that it reads, such as `y[t]`.
"""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..graph import Const, Node
from .matching import Iterations, classes


class TimeStep(NamedTuple):
    """The nodes between `inputs` and `outputs`.

    Steps match only if they have equal `layout`, and equal descriptions of the inputs that they read.
    """

    outputs: Sequence[Node]
    inputs: Mapping[Node, Hashable]
    layout: Hashable


class Kind(NamedTuple):
    """The steps at `times`. Each column of `context` has a node for each of them.

    A constant that they all share is no part of the context.
    """

    times: list[int]
    context: list[tuple[Node, ...]]


def kinds_of(steps: Iterable[TimeStep], static: Container[Node]) -> list[Kind]:
    """The kinds of these steps. `static` has the nodes that depend on no step's inputs."""
    iterations: Iterations[Node] = Iterations()
    contexts = [_add(iterations, step, static) for step in steps]
    kinds = []
    for times in classes(dict(enumerate(iterations.kinds))):
        columns = iterations.columns(times)
        read = [columns[place] for place in contexts[times[0]]]
        varying = [column for column in read if not isinstance(column[0].op, Const) or len(set(column)) > 1]
        kinds.append(Kind(times, varying))
    return kinds


def _add(iterations: Iterations[Node], step: TimeStep, static: Container[Node]) -> list[int]:
    """Add the step's nodes as an iteration, and return the places of its context."""
    places = {node: place for place, node in enumerate(dict.fromkeys(step.outputs))}
    arguments: dict[Node, Sequence[Node]] = {}
    operations: list[Hashable] = [step.layout, tuple([places[node] for node in step.outputs])]
    pending, context = list(places), []
    for node in pending:  # grows as it is walked
        operation: Hashable = None
        arguments[node] = ()
        if node in step.inputs:
            operation = step.inputs[node]
        elif node in static and not (node.dtype.is_complex and node.args):
            context.append(places[node])
        else:
            operation, arguments[node] = node.op, node.args
            for arg in node.args:
                if arg not in places:
                    places[arg] = len(places)
                    pending.append(arg)
        operations.append((operation, node.shape, node.dtype))
    iterations.add(arguments, tuple(operations))
    return context
