"""Compiles a whole sweep of moves into one call, once, when the tuning is frozen."""

import sys
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_mhaar._errors import SlowPathWarning
from pyro_mhaar._moves.common import Info, uniform
from pyro_mhaar._moves.looping import trace

from .inductor import compiler_options, gains_from_vectors, graphs, quietly, store_shared_results

Sweep = Callable[[Tensor], tuple[Tensor, Info]]
# Compilation time grows with the operations. The limit is on their count so that it needs no clock.
_MOST_OPERATIONS = 2200
_VECTOR_COST = 1.5  # vectorised code takes this much longer to compile


def stay_eager(reason: object) -> None:
    warnings.warn(
        f"`jit_compile=True` has no effect, and sampling goes on uncompiled: {reason}", SlowPathWarning, 1
    )


def compile_sweeps(sweeps: list[Sweep], state: Tensor) -> list[Sweep]:
    """The sweeps, compiled in order for as long as the limit allows. The first matters most."""
    print(
        "pyro-mhaar: compiling the sampler. The first run of a model takes a minute or so.", file=sys.stderr
    )
    compiled, allowance = list(sweeps), _MOST_OPERATIONS
    devices = [state.device] if state.is_cuda else []
    try:
        with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices):
            for i, sweep in enumerate(sweeps):
                with quietly():
                    made, size = _compile(sweep, state.clone(), allowance)
                if made is None and i == 0:
                    stay_eager(f"a sweep has {size} operations, too many to compile in a reasonable time.")
                if made is None:
                    break
                compiled[i], allowance = made, allowance - size
    except Exception as error:  # the compiler has no one exception class
        stay_eager(f"{type(error).__name__}: {str(error).strip()[:300]}")
        return sweeps
    return compiled


def _compile(sweep: Sweep, state: Tensor, allowance: int) -> tuple[Sweep | None, int]:
    """The compiled sweep if it fits the allowance, and how much of that it takes."""

    def flat(state: Tensor) -> list[Tensor]:
        new, info = sweep(state)
        return [new, *info]

    sweep(state)  # builds whatever is built on first use, which must not be traced
    module, count, constants = trace(flat, state)
    constants = [constant.clone() for constant in constants]  # views would be aliases to the compiler
    size = sum(len(part.graph.nodes) for part in graphs(module))
    if size > allowance:
        return None, size
    vectorised = gains_from_vectors(module) and size * _VECTOR_COST <= allowance
    if state.is_cpu:
        store_shared_results(module)
    options = compiler_options(vectorised)
    function = torch.compile(module.forward, fullgraph=True, dynamic=False, options=options)

    def run(state: Tensor) -> tuple[Tensor, Info]:
        new, *info = function(state, uniform(state, count), *constants)
        return new, Info(*info)

    with torch.inference_mode():
        run(state.clone())
    return run, int(size * _VECTOR_COST) if vectorised else size
