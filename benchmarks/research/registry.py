"""A logistic regression on simulated records: 30,000 patients, 12 covariates, and 200 hospitals' effects."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

PATIENTS, COVARIATES, HOSPITALS = 30_000, 12, 200


def load() -> dict[str, Tensor]:
    rng = np.random.default_rng(12)
    x = rng.normal(size=(PATIENTS, COVARIATES)) + 0.5 * rng.normal(size=(PATIENTS, 1))
    hospital = rng.choice(HOSPITALS, PATIENTS, p=rng.dirichlet(np.full(HOSPITALS, 2.0)))
    logits = -1.5 + x @ rng.normal(0, 0.2, COVARIATES) + rng.normal(0, 0.4, HOSPITALS)[hospital]
    died = (rng.logistic(size=PATIENTS) < logits).astype(float)
    return {"x": torch.tensor(x), "hospital": torch.tensor(hospital), "died": torch.tensor(died)}


def model(x: Tensor, hospital: Tensor, died: Tensor) -> None:
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("covariates", x.shape[1]):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0))
    with pyro.plate("hospitals", HOSPITALS):
        effect = pyro.sample("effect", dist.Normal(level, spread))
    with pyro.plate("patients", len(died)):
        pyro.sample("died", dist.Bernoulli(logits=x @ beta + effect[hospital]), obs=died)
