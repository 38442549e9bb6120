"""Steers torch's compiler towards fast code for a traced sweep. Nothing here changes what it computes."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

aten = torch.ops.aten
# Elements from which a result is worth storing, vector instructions pay, and a second thread does.
_STORED, _VECTORISED, _THREADED = 1000, 8000, 32768


def graphs(module: GraphModule) -> Iterator[GraphModule]:
    """The sweep's graph, and those of its loops."""
    return (part for part in module.modules() if isinstance(part, GraphModule))


def _elements(node: Node) -> int:
    value = node.meta.get("val")
    return value.numel() if isinstance(value, Tensor) else 0


def _pointwise(node: Node) -> bool:
    return torch.Tag.pointwise in getattr(node.target, "tags", ()) or node.target is aten.masked_fill.Scalar


def _worth_storing(node: Node) -> bool:
    if not (_pointwise(node) and _elements(node) >= _STORED and node.meta["val"].is_floating_point()):
        return False
    schemas = [getattr(other.target, "_schema", None) for other in (node, *node.users)]
    if node.target is aten.clone.default or any(schema and schema.is_mutable for schema in schemas):
        return False
    return len(node.users) > 1 or any(
        not _pointwise(user) or _elements(user) > _elements(node) for user in node.users
    )


def store_shared_results(module: GraphModule) -> None:
    """Make the compiler keep each large result that is read more than once, in eager code's layout.

    Left alone it computes one again for every pair of candidates, and moves time out of the innermost loop.
    """
    from torch._inductor.inductor_prims import force_stride_order

    for part in graphs(module):
        for node in [node for node in part.graph.nodes if _worth_storing(node)]:
            users = list(node.users)
            with part.graph.inserting_after(node):
                stored = part.graph.call_function(force_stride_order, (node, list(node.meta["val"].stride())))
            for user in users:
                user.replace_input_with(node, stored)
        part.recompile()


def gains_from_vectors(module: GraphModule) -> bool:
    return any(_elements(node) >= _VECTORISED for part in graphs(module) for node in part.graph.nodes)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The compiler remarks on each operation that it hands back to torch, which no user can act on."""
    logger = logging.getLogger("torch._inductor.ir")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def compiler_options(vectorised: bool) -> dict[str, Any]:
    return {
        "cpp_wrapper": True,
        "cpp.simdlen": None if vectorised else 1,
        "cpp.min_chunk_size": _THREADED,
        # The graph is only ever called with these shapes, so checking them at each call would be waste.
        "guard_filter_fn": lambda guards: [False] * len(guards),
    }
