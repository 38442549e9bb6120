"""Work that must not shift a run's random numbers, or be slowed by the garbage collector."""

import contextlib
import gc
from collections.abc import Iterator

import torch


def _gpus() -> range:
    """Asking for the state of a GPU that is not in use would start CUDA."""
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)


def borrowed_generators(enabled: bool = True) -> contextlib.AbstractContextManager:
    """Puts torch's generators back afterwards: the host's, and every GPU's."""
    return torch.random.fork_rng(_gpus(), enabled, device_type="cuda")


@contextlib.contextmanager
def forked_generator(seed: int = 0) -> Iterator[None]:
    """Work on a random stream of its own. A run then has the same draws whenever that work is done."""
    with torch.inference_mode(False), torch.no_grad(), borrowed_generators():
        torch.default_generator.manual_seed(seed)
        for device in _gpus():
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Recording and compiling make many objects that stay alive, which the collector would walk often."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
