"""Seeds, saves and restores the global random number generators of torch, NumPy and Python.

Both the moves and users' simulators draw from them.
"""

import random
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pyro_mhaar._model.isolation import borrowed_generators

#: Threads share the generators and Pyro's handler stack, so only one of them may sample at a time.
TURN = threading.RLock()


def draw_seed() -> int:
    with TURN:
        return int(torch.randint(2**62, (), device="cpu"))


def reseed(seed: int, stream: int) -> None:
    """Seed all three generators for the independent stream number `stream` of a run's `seed`."""
    # All three are Mersenne twisters: given one seed, torch and NumPy would yield the same bits.
    seeds = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(3, np.uint64).tolist()
    torch.manual_seed(seeds[0])
    np.random.seed(divmod(seeds[1], 2**32))
    random.seed(seeds[2])


def capture(device: torch.device) -> dict[str, Any]:
    """The generators' states as plain data, with that of `device` if it is not the CPU."""
    legacy: Any = np.random.get_state()
    states = {
        "torch": torch.get_rng_state(),
        "numpy": (legacy[0], legacy[1].tolist(), *legacy[2:]),
        "python": random.getstate(),
    }
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore(states: Mapping[str, Any], device: torch.device) -> None:
    torch.set_rng_state(states["torch"])
    np.random.set_state(states["numpy"])
    random.setstate(states["python"])
    if device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


@contextmanager
def borrowed() -> Iterator[None]:
    """Take sole use of the generators, and restore their states afterwards."""
    host = torch.device("cpu")
    with TURN, borrowed_generators():
        before = capture(host)
        try:
            yield
        finally:
            restore(before, host)
