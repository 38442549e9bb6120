"""Work that must not shift a run's random numbers."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def aside(seed: int = 0) -> Iterator[None]:
    """Work on a random stream of its own. A run then has the same draws whenever that work is done."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield
