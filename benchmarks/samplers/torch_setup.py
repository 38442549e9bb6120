"""The start that every sampler built on Pyro shares."""

import pyro
import torch

from benchmarks.cases import Data
from benchmarks.job import Job


def prepare(job: Job, data: Data) -> dict[str, torch.Tensor]:
    """Set the precision and the seed, and return the model's keyword arguments."""
    dtype = torch.float32 if job.float32 else torch.float64
    torch.set_default_dtype(dtype)
    pyro.set_rng_seed(job.seed)
    return {
        name: torch.tensor(values, dtype=dtype if values.dtype.kind == "f" else None)
        for name, values in data.items()
    }
