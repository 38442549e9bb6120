"""What the launcher and a worker exchange. Only NumPy is imported, so both environments can load it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Job:
    """One chain of one sampler on one case."""

    case: str
    sampler: str  # the name in the table
    module: str  # the module of `benchmarks.samplers` that runs it
    warmup: int
    draws: int
    seconds: float = math.inf  # a peer stops short of `draws` once it has sampled for this long
    options: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    size: int | None = None  # of the data, where not the case's default
    float32: bool = False


@dataclass
class Chain:
    """A sampler's draws of the parameters, and where its time went."""

    draws: dict[str, np.ndarray]  # name -> [draw, ...]
    warmup_seconds: float  # everything between the imports and the first kept draw, compilation included
    sampling_seconds: float
    setup_seconds: float | None = None  # the part of `warmup_seconds` up to the end of the first step
    divergences: int = 0
    peak_megabytes: float = 0.0
    cpu_seconds: float = 0.0  # of all after the imports, with child processes such as a compiler or JAGS

    @property
    def length(self) -> int:
        return len(next(iter(self.draws.values())))
