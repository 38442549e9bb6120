"""An open N-mixture (Dail and Madsen, 2011) on simulated counts: 200 sites, 6 years, 3 visits a year."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

SITES, YEARS, VISITS = 200, 6, 3


def load() -> dict[str, Tensor]:
    rng = np.random.default_rng(11)
    forest = rng.normal(size=SITES)
    animals, counts = rng.poisson(np.exp(1.0 + 0.3 * forest)), []
    for _ in range(YEARS):
        counts.append(rng.binomial(animals, 0.55, (VISITS, SITES)))
        animals = rng.binomial(animals, 0.65) + rng.poisson(1.0, SITES)
    return {"forest": torch.tensor(forest), "counts": torch.tensor(np.array(counts, dtype=float))}


def model(forest: Tensor, counts: Tensor) -> None:
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
    survival = pyro.sample("survival", dist.Beta(1.0, 1.0))
    arrivals = pyro.sample("arrivals", dist.Gamma(1.0, 0.5))
    detection = pyro.sample("detection", dist.Beta(1.0, 1.0))
    visits = pyro.plate("visits", VISITS, dim=-2)
    with pyro.plate("sites", len(forest), dim=-1):
        animals = pyro.sample("founders", dist.Poisson((level + slope * forest).exp()))
        for t in range(len(counts)):
            if t:
                survivors = pyro.sample(f"survivors_{t}", dist.Binomial(animals, survival))
                animals = survivors + pyro.sample(f"new_{t}", dist.Poisson(arrivals))
            with visits:
                pyro.sample(f"counts_{t}", dist.Binomial(animals, detection), obs=counts[t])
