"""Compiles each sweep of moves into one call with `torch.compile`, for devices other than the CPU.

This happens once, when the tuning is frozen. A sweep is traced to an FX graph, with its loops kept as torch's
`scan` operator. On CUDA the compiler is asked for CUDA graphs.
"""

import contextlib
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.program.staging import EAGER, Body, Looped, Scanning

from .engine import stay_eager

aten = torch.ops.aten
Sweep = Callable[[Sequence[Tensor]], Sequence[Tensor]]
# The most graph nodes to compile, over all sweeps. It bounds the compilation time without needing a clock.
_MOST_OPERATIONS = 2200


def _fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
    # `scan` allows no aliases, and wants the same strides at every step.
    return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]


class _Scans(Scanning):
    """A stage that traces each loop as one `scan` operator, without unrolling it."""

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        from torch._higher_order_ops.scan import scan_op

        def flat(*tensors: Tensor) -> list[Tensor]:
            new, outputs = body(first, tensors[: len(carry)], tensors[len(carry) :])
            return _fresh([*new, *outputs])

        with disable_proxy_modes_tracing():
            module, count, constants = _trace(flat, *_fresh([*carry, *[column[0] for column in inputs]]))
        inputs = [*inputs, self.uniform((steps, count), carry[0].device)]
        results = scan_op(module, _fresh(carry), _fresh(inputs), tuple(map(torch.clone, constants)))
        return results[: len(carry)], results[len(carry) :]

    def repeat(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        count: int | Tensor,
        most: int,
        fixed: Sequence[Tensor] = (),
    ) -> Sequence[Tensor]:
        # The body of a `scan` may read nothing from outside but constants.
        def step(_: int, both: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            return [*body(both[: len(carry)], *both[len(carry) :]), *both[len(carry) :]], inputs

        return self.scan(step, 0, [*carry, *fixed], [carry[0].new_zeros(int(count))], int(count))[0][
            : len(carry)
        ]


def _trace(function: Callable, *arguments: Tensor) -> tuple[GraphModule, int, list[Tensor]]:
    """A graph of `function`, the count of uniform numbers that it uses, and the tensors that it closed over.

    The graph takes those numbers, and then those tensors, as further arguments. So it sees the random numbers
    that eager code would, and holds no data or tuning, which lets the compiler's cache serve the next run.
    """
    with _Scans().set():
        module = make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)(*arguments)
    graph, count = module.graph, 0
    lifted: dict[int, tuple[torch.fx.Node, Tensor]] = {}
    with graph.inserting_after(graph.find_nodes(op="placeholder")[-1]):
        noise = last = graph.placeholder("noise")
    for node in list(graph.nodes):
        if node.target is aten.rand.default and node.kwargs.get("dtype") == torch.float64:
            start, count = count, count + math.prod(node.args[0])
            with graph.inserting_before(node):
                part = graph.call_function(aten.slice.Tensor, (noise, 0, start, count))
                replacement = graph.call_function(aten.view.default, (part, node.args[0]))
        elif node.op == "get_attr" and isinstance(value := getattr(module, node.target), Tensor):
            if id(value) not in lifted:
                with graph.inserting_after(last):
                    last = graph.placeholder(f"constant_{len(lifted)}")
                lifted[id(value)] = last, value
            replacement = lifted[id(value)][0]
        else:
            continue
        node.replace_all_uses_with(replacement)
        graph.erase_node(node)
    graph.set_codegen(torch.fx.graph.CodeGen())
    module.recompile()
    return module, count, [value for _, value in lifted.values()]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the compiler's notes on operations that it leaves to torch, which no user can act on."""
    logger = logging.getLogger("torch._inductor.ir")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def compile_sweeps(sweeps: Sequence[Sweep], carry: Sequence[Tensor]) -> list[Sweep]:
    """The sweeps, compiled in order until `_MOST_OPERATIONS` is used up.

    The rest stay eager, so the most important one goes first.
    """
    print(
        "pyro-mhaar: compiling the sampler. The first run of a model takes a minute or so.", file=sys.stderr
    )
    compiled, allowance = list(sweeps), _MOST_OPERATIONS
    try:
        for i, sweep in enumerate(sweeps):
            with forked_generator(), _quietly():
                made, size = _compile(sweep, _fresh(carry), allowance)
            if made is None:
                reason = f"a sweep has {size} operations, too many to compile in a reasonable time."
                break
            compiled[i], allowance = made, allowance - size
    except Exception as error:  # the compiler has no one exception class
        compiled, reason = list(sweeps), f"{type(error).__name__}: {str(error).strip()[:300]}"
    if compiled[0] is sweeps[0]:
        stay_eager(reason)
    return compiled


def _compile(sweep: Sweep, carry: list[Tensor], allowance: int) -> tuple[Sweep | None, int]:
    """The compiled sweep, or None if it has more graph nodes than `allowance`; and its count of nodes."""
    sweep(carry)  # builds whatever is built on first use, which must not be traced
    module, count, constants = _trace(lambda *carry: _fresh(sweep(carry)), *carry)
    size = sum(len(part.graph.nodes) for part in module.modules() if isinstance(part, GraphModule))
    if size > allowance:
        return None, size
    constants, device = [constant.clone() for constant in constants], carry[0].device
    for constant in constants:
        torch._dynamo.mark_static_address(constant)  # or a CUDA graph would copy it at each call
    options: dict[str, Any] = {"triton.cudagraphs": device.type == "cuda"}
    function = torch.compile(module.forward, fullgraph=True, dynamic=False, options=options)

    def run(carry: Sequence[Tensor]) -> Sequence[Tensor]:
        # A CUDA graph writes each call's results over the last one's.
        return _fresh(function(*carry, EAGER.uniform((count,), device), *constants))

    with torch.inference_mode():
        run(_fresh(carry))
    return run, size
