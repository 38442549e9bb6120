"""Rules for the random operations that distributions sample with."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import operations as ops
from .aten_call import AtenCall
from .graph import Draw, Node
from .memory import Escape

_SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "poisson": ops.draw_poisson,
    "binomial": ops.draw_binomial,
    "_standard_gamma": ops.draw_gamma,
}
_SAMPLERS |= {"bernoulli": ops.draw_bernoulli, "_sample_dirichlet": ops.draw_dirichlet}


class DrawRules(AtenCall):
    def draw(self, batch: Node) -> Node:
        """The node for a random operation inside a distribution's `sample`."""
        graph, named, name = self.graph, self.named, self.name.rstrip("_")
        shape, dtype = self.result.shape, self.result.dtype
        if name == "multinomial" and (named.get("replacement") or shape[-1] == 1):
            op = Draw(ops.DrawCategories(shape[-1]), 1)
            return graph.add(op, [batch, self.node(self.args[0])], shape, dtype)
        if self.name in _SAMPLERS:
            operands = [
                graph.expand(self._operand(arg, dtype), shape) for arg in self.args if arg is not None
            ]
            return graph.add(Draw(_SAMPLERS[self.name]), [batch, *operands], shape, dtype)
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
            raise Escape(f"its sampler uses `{self.name}`")
        run, loc, scale = standard
        noise = graph.add(Draw(run), [batch, graph.expand(graph.scalar(0, dtype), shape)], shape, dtype)
        scaled = graph.pointwise(torch.mul, [noise, self._operand(scale, dtype)], dtype)
        return graph.pointwise(torch.add, [scaled, self._operand(loc, dtype)], dtype)
