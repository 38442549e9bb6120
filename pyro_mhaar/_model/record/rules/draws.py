"""Lowering rules for the random operations inside a distribution's `sample`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Draw, Node
from pyro_mhaar._model.record.memory import Escape

from .call import AtenCall

# Random operations that are not a shifted and scaled standard variate, each with its batched sampler.
_SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "poisson": ops.draw_poisson,
    "binomial": ops.draw_binomial,
    "_standard_gamma": ops.draw_gamma,
}
_SAMPLERS |= {"bernoulli": ops.draw_bernoulli, "_sample_dirichlet": ops.draw_dirichlet}


def lower_draw(call: AtenCall, batch: Node) -> Node:
    """The node for a random operation inside a distribution's `sample`."""
    graph, named, name = call.graph, call.named, call.name.rstrip("_")
    shape, dtype = call.result.shape, call.result.dtype
    if name == "multinomial" and (named.get("replacement") or shape[-1] == 1):
        op = Draw(ops.DrawCategories(shape[-1]), 1)
        return graph.add(op, [batch, call.node(call.args[0])], shape, dtype)
    if call.name in _SAMPLERS:
        operands = [graph.expand(call.operand(arg, dtype), shape) for arg in call.args if arg is not None]
        return graph.add(Draw(_SAMPLERS[call.name]), [batch, *operands], shape, dtype)
    low = named.get("from", 0)
    standard: Any = {
        "normal": (ops.draw_normal, named.get("mean", 0), named.get("std", 1)),
        "randn": (ops.draw_normal, 0, 1),
        "rand": (ops.draw_uniform, 0, 1),
        "uniform": (ops.draw_uniform, low, named.get("to", 1) - low),
        "exponential": (ops.draw_exponential, 0, 1 / named.get("lambd", 1)),
        "cauchy": (ops.draw_cauchy, named.get("median", 0), named.get("sigma", 1)),
    }.get(name.removesuffix("_like"))
    if standard is None:
        raise Escape(f"its sampler uses `{call.name}`")
    run, loc, scale = standard
    noise = graph.add(Draw(run), [batch, graph.expand(graph.scalar(0, dtype), shape)], shape, dtype)
    scaled = graph.pointwise(torch.mul, [noise, call.operand(scale, dtype)], dtype)
    return graph.pointwise(torch.add, [scaled, call.operand(loc, dtype)], dtype)
