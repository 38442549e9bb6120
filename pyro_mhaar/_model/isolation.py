"""Context managers that shield a run's random numbers from side work, or pause garbage collection."""

import contextlib
import gc
from collections.abc import Iterator

import torch


def _gpus() -> range:
    """The GPUs' indices, or none if CUDA is not in use: asking for a generator's state would start it."""
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)


def generator_states(on_gpu: bool) -> list[torch.Tensor]:
    """The state of torch's generator on the CPU, and if `on_gpu` those on every GPU."""
    return [
        torch.get_rng_state(),
        *[torch.cuda.get_rng_state(device) for device in (_gpus() if on_gpu else ())],
    ]


def has_drawn_since(states: list[torch.Tensor]) -> bool:
    """Whether torch has drawn random numbers since it had these `generator_states`."""
    return not all(map(torch.equal, states, generator_states(len(states) > 1)))


def restore_generators(states: list[torch.Tensor]) -> None:
    torch.set_rng_state(states[0])
    for device, state in enumerate(states[1:]):
        torch.cuda.set_rng_state(state, device)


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
