"""The fit to the relaxed density brings a chain from absurd counts to the bulk of the posterior."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from natively import on_the_cpu
from toys import analyse

from pyro_mhaar._chains.relaxed_start import relaxed_start

pytestmark = on_the_cpu


def branching(y):
    growth, size = pyro.sample("growth", dist.LogNormal(0.0, 2.0)), 100.0
    for t in range(len(y)):
        size = pyro.sample(f"size_{t}", dist.Poisson(growth * size))
        pyro.sample(f"y_{t}", dist.Binomial(size, 0.5), obs=y[t])


def test_an_explosive_start_is_brought_back():
    y = torch.tensor(np.round(50 * 1.1 ** np.arange(1, 13)))
    problem = analyse(branching, y)
    state = torch.cat([torch.tensor([5.0]).log(), 100 * 5.0 ** torch.arange(1, 13), torch.zeros(1)])
    found = relaxed_start(problem, state.expand(6, -1), 1000)
    assert found.shape == (6, 14) and problem.model.log_density(found).isfinite().all()
    # Given its datum, a size has a standard deviation of at most the datum's square root.
    assert ((found[:, 1:-1] - 2 * y).abs() < 6 * y.sqrt()).all()
    assert ((found[:, 0].exp() - 1.1).abs() < 0.12).all()
