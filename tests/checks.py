"""Comparisons with exact answers, with tolerances from Monte Carlo error."""

import numpy as np
import torch
from pyro.infer import MCMC
from pyro.ops.stats import effective_sample_size
from scipy import stats

# A right sampler fails a check at this level once in 100,000 seeds.
SIGMAS, LEVEL = 4.4, 1e-5


def run(kernel, *args, draws=1000, warmup=200, **options):
    mcmc = MCMC(kernel, num_samples=draws, warmup_steps=warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def ess(draws):
    """Of draws `[draw]` or `[chain, draw]`."""
    draws = torch.atleast_2d(draws.double().cpu())
    return min(float(effective_sample_size(draws)), draws.numel())


def assert_moments(draws, mean, sd, least_ess=300):
    """At the default ESS, a bias of a quarter of a standard deviation fails."""
    draws = draws.double()
    assert ess(draws) >= least_ess, f"an ESS of {ess(draws):.0f}"
    assert abs(draws.mean() - mean) < SIGMAS * sd / ess(draws) ** 0.5
    square = (draws - mean) ** 2
    assert abs(square.mean() - sd**2) < SIGMAS * max(square.std(), sd**2) / ess(square) ** 0.5


def moments(values, log_weights):
    """The mean and standard deviation of a distribution on a grid."""
    weights = np.exp(log_weights - np.max(log_weights))
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5


def p_value(cells, probabilities):
    """Of a chi-square test that independent `cells` follow `probabilities`. Rare cells are pooled."""
    probabilities = torch.as_tensor(probabilities).double().cpu().numpy()
    counts = np.bincount(torch.as_tensor(cells).cpu().numpy(), minlength=len(probabilities))
    if counts[probabilities == 0].any():
        return 0.0
    expected = probabilities / probabilities.sum() * counts.sum()
    common, rare = expected >= 10, (expected > 0) & (expected < 10)
    pooled = [np.r_[x[common], [x[rare].sum()] * int(rare.any())] for x in (counts, expected)]
    return stats.chisquare(*pooled).pvalue
