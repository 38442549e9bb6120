"""Counts how often a model's tape would call back into torch if it were compiled.

It traces one example of each kind of step, and needs no compiler.
"""

import weakref

import torch

from pyro_mhaar._compat import disable_current_modes
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.program.tape import Specimen, Tape

from .rules.lowering import Untraceable
from .tracer import NativeTracer

# The count for each tape, kept so that it is traced only once.
_counts: weakref.WeakKeyDictionary[Tape, int] = weakref.WeakKeyDictionary()


def calls_to_torch(tape: Tape) -> int:
    """The number of callbacks in one native run of the tape, for one chain."""
    if tape not in _counts:
        with EAGER.set(), disable_current_modes(), torch.inference_mode():
            _counts[tape] = sum(each.count * _calls(each) for each in tape.specimens)
    return _counts[tape]


def _calls(specimen: Specimen) -> int:
    tracer = NativeTracer(lambda *_: None)
    # Zero is a valid index, and no step raises on a float.
    args = [
        tracer.given(torch.full(arg.shape, int(arg.is_floating_point()), dtype=arg.dtype, device="cpu"))[0]
        if arg.is_meta
        else arg.cpu()
        for arg in specimen.args
    ]
    try:
        with tracer.running():
            specimen.run(*args)
    except (Untraceable, RuntimeError):  # the step stays in torch, or it divides integers
        return int(any(arg.is_floating_point() for arg in args))
    return tracer.in_torch.total()
