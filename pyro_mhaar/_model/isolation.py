"""Context managers that shield a run's random numbers from side work, or pause garbage collection."""

import contextlib
import gc
from collections.abc import Iterator

import torch


def _gpus() -> range:
    """The GPUs' indices, or none if CUDA is not in use: asking for a generator's state would start it."""
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)


def borrowed_generators(enabled: bool = True) -> contextlib.AbstractContextManager:
    """A context that restores torch's random number generators on exit, on the CPU and on every GPU."""
    return torch.random.fork_rng(_gpus(), enabled, device_type="cuda")


@contextlib.contextmanager
def forked_generator(seed: int = 0) -> Iterator[None]:
    """Use a separate random stream, without autograd, so that a run's draws do not depend on this work."""
    with torch.inference_mode(False), torch.no_grad(), borrowed_generators():
        torch.default_generator.manual_seed(seed)
        for device in _gpus():
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would often rescan the many objects of recording and tuning."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
