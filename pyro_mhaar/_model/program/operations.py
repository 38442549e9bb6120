"""Batched forms of the operations that are not pointwise. Bad input gives NaN, never an exception."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import set_vmap_fallback_warning
from pyro_mhaar._model.limits import out_of_memory
from pyro_mhaar._model.screening import screened

from .gradients import opaque
from .graph import Graph, Node, wide
from .matrices import BATCHED
from .staging import stage


@dataclass(frozen=True)
class Slot:
    """Marks where a tensor goes among an operation's arguments."""

    index: int


def _fill(layout: Any, tensors: Sequence[Tensor]) -> Any:
    if isinstance(layout, Slot):
        return tensors[layout.index]
    return [_fill(item, tensors) for item in layout] if isinstance(layout, tuple) else layout


@dataclass(frozen=True)
class Bound:
    """An operation with its other arguments filled in. `output` picks one of several results."""

    function: Callable[..., Any]
    args: tuple
    kwargs: tuple = ()
    output: int | None = None

    def __call__(self, *tensors: Tensor) -> Tensor:
        kwargs = {name: _fill(value, tensors) for name, value in self.kwargs}
        result = self.function(*_fill(self.args, tensors), **kwargs)
        return result if self.output is None else result[self.output]


@dataclass(frozen=True)
class Joined:
    """An operation with all its results in one vector, so that a decomposition is computed only once."""

    function: Bound

    def __call__(self, *tensors: Tensor) -> Tensor:
        return torch.cat([result.reshape(-1) for result in self.function(*tensors)])


@dataclass(frozen=True)
class Tried:
    """A test of whether an operation succeeds: zero if it does, and NaN, by way of `Mapped`, if it raises."""

    function: Bound

    def __call__(self, *tensors: Tensor) -> Tensor:
        result = self.function(*tensors)
        return torch.zeros_like(result.sum(), dtype=torch.float64)


def function_name(run: Any) -> str:
    """The name of the torch function inside any wrappers such as `Bound`, or "" if it has none."""
    while hasattr(run, "function"):
        run = run.function
    return getattr(run, "__name__", "").partition(".")[0]


def name_of(node: Node) -> str:
    """The name of the torch function that a node runs, or "" if there is none.

    A `Mapped` operation has none, since it may act along any dimension, unlike others of the same name.
    """
    run = getattr(node.op, "run", None)
    return "" if isinstance(run, Mapped) else function_name(run)


def operands(graph: Graph, node: Node) -> list[Any]:
    """An elementwise operation's arguments, with its Python numbers as nodes. Any other argument is None."""
    if not isinstance(run := node.op.run, Bound):
        return list(node.args)

    def as_node(arg: Any) -> Node | None:
        if isinstance(arg, Slot):
            return node.args[arg.index]
        return graph.scalar(float(arg), torch.float64) if isinstance(arg, int | float) else None

    return list(map(as_node, run.args))


def broadcast_leading(tensors: Sequence[Tensor], ranks: Sequence[int]) -> list[Tensor]:
    """The tensors broadcast to one shape, except for the last `ranks` dimensions of each."""
    shapes = [tensor.shape[: tensor.dim() - rank] for tensor, rank in zip(tensors, ranks)]
    if all(shape == shapes[0] for shape in shapes):
        return list(tensors)
    depth = max(map(len, shapes))
    padded = [(1,) * (depth - len(shape)) + tuple(shape) for shape in shapes]
    leading = tuple(max(sizes) for sizes in zip(*padded))
    return [tensor.expand(leading + tensor.shape[len(shape) :]) for tensor, shape in zip(tensors, shapes)]


def _unambiguous(rows: list[Tensor]) -> list[Tensor]:
    """The tensors, with rows added until their number is the size of no other dimension.

    A batching rule can mistake the rows of one operand for a dimension of another, as that of `linalg.solve`
    does. If the sizes differ it raises, where it would otherwise give a wrong answer.
    """
    sizes, count = {size for x in rows for size in x.shape[1:]}, len(rows[0])
    if len(rows) < 2 or count < 2 or count not in sizes:
        return rows
    extra = next(more for more in itertools.count(1) if count + more not in sizes)
    return [torch.cat([x, x[:1].expand(extra, *x.shape[1:])]) for x in rows]


@dataclass(frozen=True)
class Mapped:
    """Any other operation, batched by its form in `matrices` if it has one, and else by `vmap`."""

    function: Bound | Joined | Tried
    ranks: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype

    def __call__(self, *tensors: Tensor) -> Tensor:
        inner = self.function if isinstance(self.function, Bound) else self.function.function
        name, real = function_name(inner), all(map(torch.is_floating_point, tensors))
        if name in BATCHED and real and not dict(inner.kwargs).get("check_errors"):
            return self._batched(replace(inner, function=BATCHED[name]), tensors)
        with screened(not tensors[0].is_cpu and not real):
            return opaque(name, self._mapped, *tensors)

    def _batched(self, function: Bound, tensors: Sequence[Tensor]) -> Tensor:
        full = broadcast_leading(tensors, self.ranks)
        leading, rows = full[0].shape[: full[0].dim() - self.ranks[0]], []
        for given, spread in zip(tensors, full):
            # A matrix that all rows share is factored once.
            shape = spread.shape[len(leading) :]
            rows.append((given if given.numel() == shape.numel() else spread).reshape(-1, *shape))
        results = function(*rows)
        parts = [
            part.reshape(len(part), -1).expand(leading.numel(), -1)
            for part in ([results] if isinstance(results, Tensor) else results)
        ]
        return (torch.cat(parts, 1) if parts[1:] else parts[0]).reshape(leading + self.shape)

    def _mapped(self, *tensors: Tensor) -> Tensor:
        full = broadcast_leading(tensors, self.ranks)
        leading = full[0].shape[: full[0].dim() - self.ranks[0]]
        rows = [x.reshape(leading.numel(), *x.shape[len(leading) :]).contiguous() for x in full]
        if leading.numel() == 1:  # `vmap` would take longer than most operations do
            return self._one(*[x[0] for x in rows]).reshape(leading + self.shape)
        # Without a batching rule `vmap` loops, and would say so on stderr at every call.
        set_vmap_fallback_warning(False)
        try:
            with warnings.catch_warnings(action="ignore"):
                result = torch.vmap(self.function)(*_unambiguous(rows))[: leading.numel()]
            result = result.reshape(leading + self.shape)  # a mistaken rule can also broadcast the rows
        except (RuntimeError, IndexError):
            result = torch.stack([self._one(*row) for row in zip(*rows)])
        finally:
            set_vmap_fallback_warning(True)
        return result.reshape(leading + self.shape)

    def _one(self, *tensors: Tensor) -> Tensor:
        """The operation on one batch element. If it raises, the result is NaN, or zero for integers."""
        try:
            return self.function(*tensors)
        except (RuntimeError, IndexError) as error:
            if out_of_memory(error):  # which says nothing of the density here
                raise
            failed = torch.nan if self.dtype.is_floating_point else 0
            return torch.full(self.shape, failed, dtype=wide(self.dtype), device=tensors[0].device)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]` for an `index` that is `[..., pick]` or `[pick]`, as one gather."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def lookup(table: Tensor, index: Tensor) -> Tensor:
    """Rows of `table` `[..., row, column]` at `index` `[..., pick]`, as `[..., pick, column]`."""
    index = index.unsqueeze(-1)
    safe = index.clamp(0, table.shape[-2] - 1)
    table, rows = broadcast_leading([table, safe], [2, 2])
    result = table.gather(-2, rows.expand(rows.shape[:-1] + table.shape[-1:]))
    return result.masked_fill(safe != index, torch.nan) if result.is_floating_point() else result


@dataclass(frozen=True)
class Locate:
    """`searchsorted` in a constant table."""

    right: bool

    def __call__(self, table: Tensor, points: Tensor) -> Tensor:
        if table.numel() == table.shape[-1]:
            return torch.searchsorted(table.reshape(-1).contiguous(), points.contiguous(), right=self.right)
        points = points.unsqueeze(-1)
        return (table <= points if self.right else table < points).sum(-1)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    # Broadcasting would copy a design matrix once for each batch element.
    if left.dim() <= right.dim() and left.shape[:-2].numel() == 1:
        return (right.mT @ left.reshape(left.shape[-2:]).mT).mT
    if right.dim() <= left.dim() and right.shape[:-2].numel() == 1:
        return left @ right.reshape(right.shape[-2:])
    return left @ right


def solve_lower(matrix: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(matrix, columns, upper=False)


def cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed[..., None, None] != 0, torch.nan)


def lgamma(values: Tensor) -> Tensor:
    return stage().lgamma(values)


def binary_cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    return (1 - target) * logits - torch.nn.functional.logsigmoid(logits)


# The `draw_` functions take their parameters at the full shape of the draw.


def draw_uniform(like: Tensor) -> Tensor:
    """Standard uniform draws in the shape of `like`. They are float64, whatever the site's type."""
    return stage().uniform(like.shape, like.device)


def draw_normal(like: Tensor) -> Tensor:
    return torch.erfinv(draw_uniform(like) * 2 - 1) * math.sqrt(2)


def draw_exponential(like: Tensor) -> Tensor:
    return -torch.log1p(-draw_uniform(like))


def draw_cauchy(like: Tensor) -> Tensor:
    return torch.tan(torch.pi * (draw_uniform(like) - 0.5))


def draw_bernoulli(probs: Tensor) -> Tensor:
    return draw_uniform(probs) < probs


def draw_poisson(rate: Tensor) -> Tensor:
    return stage().variates("poisson", rate.nan_to_num(0.0).clamp(0, 1e15))


def draw_binomial(count: Tensor, probs: Tensor) -> Tensor:
    return stage().variates(
        "binomial", count.nan_to_num(0.0).clamp(0, 1e15), probs.nan_to_num(0.0).clamp(0, 1)
    )


def draw_gamma(concentration: Tensor) -> Tensor:
    return stage().variates("standard_gamma", concentration.nan_to_num(1.0).clamp(1e-30, 1e30))


def draw_dirichlet(concentration: Tensor) -> Tensor:
    weights = draw_gamma(concentration)
    return weights / weights.sum(-1, keepdim=True)


@dataclass(frozen=True)
class DrawCategories:
    """Draws `count` categories with replacement, by inversion. `probs` need not be normalised."""

    count: int

    def __call__(self, probs: Tensor) -> Tensor:
        total = probs.cumsum(-1)
        levels = draw_uniform(total[..., :1].expand(total.shape[:-1] + (self.count,))) * total[..., -1:]
        return (total[..., None, :-1] <= levels[..., None]).sum(-1)
