"""Marginal figures where a narrow or distant part of a latent's density lies between or beyond the nodes."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch import tensor

from pyro_mhaar import ModelError
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._results.likelihood import log_likelihoods
from pyro_mhaar._results.marginal import foci, refinement
from pyro_mhaar._results.marginal.cases import MissedPeaks

Y = np.array([-2.7, -0.3, 0.1, 1.2, 5.0])
SHARES = np.array([0.02, 0.4, 0.9])


def flag(share, name="flag"):
    return pyro.sample(name, dist.Bernoulli(share)) > 0


def effect(loc, scale, name="effect", family=dist.Normal):
    return pyro.sample(name, family(loc, scale))


def mixed(share, components):
    return dist.MixtureSameFamily(dist.Categorical(torch.stack([share, 1 - share])), components)


def normal(mean, *scales):
    return stats.norm.pdf(Y, mean, np.linalg.norm(scales))


def either(first, second):
    return lambda share: share * first + (1 - share) * second


def by_hand(combine):
    """A mixture prior whose `log_prob` is the user's."""

    class Mixture(dist.TorchDistribution):
        arg_constraints, support = {}, dist.constraints.real

        def __init__(self, share):
            self.share = share
            super().__init__()

        def sample(self, sample_shape=()):
            return torch.randn(sample_shape)

        def log_prob(self, x):
            return combine(self.share, dist.Normal(0.7, 1e-3).log_prob(x), dist.Normal(0.0, 3.0).log_prob(x))

    def unit(share):
        return dist.Normal(pyro.sample("effect", Mixture(share)), 1.0)

    return unit, either(normal(0.7, 1e-3, 1), normal(0, 3, 1))


def two_effects(share):
    scale = torch.where(flag(share), 1e-3, 2.0)
    return dist.Normal(effect(0.3, scale) + effect(-1.0, scale, "other"), 1.0)


def three_classes(share):
    label = pyro.sample("label", dist.Categorical(torch.stack([share / 2, share / 2, 1 - share])))
    return dist.Normal(effect(tensor([-2.0, 1.3, 0.0])[label], tensor([1e-5, 0.02, 4.0])[label]), 1.0)


def counted(share):
    count = pyro.sample("count", dist.Poisson(3 * share))
    return dist.Normal(effect(count, 1e-3 + 0.5 * (count > 2)), 1.0)


def counted_exactly(share):
    return sum(stats.poisson.pmf(n, 3 * share) * normal(n, 1e-3 + 0.5 * (n > 2), 1) for n in range(40))


def many_or_few(rate):
    n = np.arange(1500)[:, None]
    return (stats.poisson.pmf(n, rate) * stats.norm.pdf(Y, n / 200, 1)).sum(0)


def box(low, high):
    return (stats.norm.cdf(high - Y) - stats.norm.cdf(low - Y)) / (high - low)


def laplace(scale):
    tails = [
        np.exp(0.5 / scale**2 + side * (Y - 0.4) / scale + special.log_ndtr(-1 / scale - side * (Y - 0.4)))
        for side in (1, -1)
    ]
    return sum(tails) / (2 * scale)


# The distribution of a unit's datum, after its latents are sampled; and the datum's marginal density.
UNITS = {
    "spike and slab": (
        lambda share: dist.Normal(effect(0.0, torch.where(flag(share), 1e-4, 2.0)), 1.0),
        either(normal(0, 1e-4, 1), normal(0, 2, 1)),
    ),
    "three classes": (three_classes, either((normal(-2, 1) + normal(1.3, 0.02, 1)) / 2, normal(0, 4, 1))),
    "two effects": (two_effects, either(normal(-0.7, 1e-3, 1e-3, 1), normal(-0.7, 2, 2, 1))),
    "distant class": (
        lambda share: dist.Normal(effect(torch.where(on := flag(share), 500.0, 0.0), 0.5) - 497.0 * on, 1.0),
        either(normal(3, 0.5, 1), normal(0, 0.5, 1)),
    ),
    "Cauchy spike": (
        lambda share: dist.Normal(effect(0.4, torch.where(flag(share), 1e-5, 2.0), family=dist.Cauchy), 1.0),
        either(special.voigt_profile(Y - 0.4, 1, 1e-5), special.voigt_profile(Y - 0.4, 1, 2)),
    ),
    "Cauchy spike on a steep slope": (
        lambda share: dist.Normal(
            effect(torch.where(flag(share), 0.45, 0.0), 3e-4, family=dist.Cauchy), 0.15
        ),
        either(special.voigt_profile(Y - 0.45, 0.15, 3e-4), special.voigt_profile(Y, 0.15, 3e-4)),
    ),
    "Laplace spike": (
        lambda share: dist.Normal(effect(0.4, torch.where(flag(share), 1e-3, 2.0), family=dist.Laplace), 1.0),
        either(laplace(1e-3), laplace(2.0)),
    ),
    "scale by count": (counted, counted_exactly),
    "count by label": (
        lambda share: dist.Normal(
            pyro.sample("n", dist.Poisson(torch.where(flag(share), 900.0, 2.0))) / 200, 1.0
        ),
        either(many_or_few(900), many_or_few(2)),
    ),
    "mixture of counts": (
        lambda share: dist.Normal(
            pyro.sample("n", mixed(share, dist.Poisson(tensor([900.0, 2.0])))) / 200, 1.0
        ),
        either(many_or_few(900), many_or_few(2)),
    ),
    "mixture prior": (
        lambda share: dist.Normal(
            pyro.sample("effect", mixed(share, dist.Normal(0.7, tensor([1e-3, 3.0])))), 1.0
        ),
        either(normal(0.7, 1e-3, 1), normal(0.7, 3, 1)),
    ),
    "narrow box": (
        lambda share: dist.Normal(
            pyro.sample("effect", mixed(share, dist.Uniform(tensor([0.5, -4.0]), tensor([0.502, 4.0])))), 1.0
        ),
        either(box(0.5, 0.502), box(-4, 4)),
    ),
    "by logaddexp": by_hand(lambda share, a, b: torch.logaddexp(share.log() + a, (-share).log1p() + b)),
    "by sum": by_hand(lambda share, a, b: (share * a.exp() + (1 - share) * b.exp()).log()),
    "precise or outlying": (
        lambda share: dist.Normal(effect(0.0, 2.0), torch.where(flag(share), 1e-3, 5.0)),
        either(normal(0, 2, 1e-3), normal(0, 2, 5)),
    ),
    "mixture likelihood": (
        lambda share: mixed(share, dist.Normal(effect(0.0, 2.0)[:, None], tensor([1e-3, 5.0]))),
        either(normal(0, 2, 1e-3), normal(0, 2, 5)),
    ),
    "far from the prior": (
        lambda share: dist.Normal(effect(20 * share, 0.6), 1e-4),
        lambda share: normal(20 * share, 0.6, 1e-4),
    ),
    "precise and far, or outlying": (
        lambda share: dist.Normal(effect(0.0, 0.3), torch.where(flag(share), 1e-3, 0.2)),
        either(normal(0, 0.3, 1e-3), normal(0, 0.3, 0.2)),
    ),
    "rounded": (
        lambda share: dist.Uniform((x := effect(share, 2.0)) - 1e-3, x + 1e-3),
        lambda share: normal(share, 2),
    ),
}


def figures_and_error(name, shares=SHARES):
    unit, exact = UNITS[name]

    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("units", len(Y)):
            pyro.sample("y", unit(share), obs=tensor(Y))

    draws = {"share": tensor(shares, device="cpu")}
    figure = log_likelihoods(None, Program(model, (), {}), draws, True, None)["y"]
    return figure, np.abs(figure.values.numpy() - np.log([exact(share) for share in shares])).max()


@pytest.mark.parametrize("name", UNITS)
def test_figures_match_the_closed_form(name):
    figure, error = figures_and_error(name)
    assert error < figure.notes["error_bound"] <= refinement.TOLERANCE


def test_many_draws_share_a_start_and_still_find_their_own_peaks():
    assert figures_and_error("three classes", np.linspace(0.01, 0.99, 40))[1] < refinement.TOLERANCE


@pytest.mark.parametrize("name", ["spike and slab", "mixture prior", "distant class", "narrow box"])
def test_a_grid_that_ignores_the_cases_misses_them(name, monkeypatch):
    monkeypatch.setattr(MissedPeaks, "peaks", lambda *args: {})
    assert figures_and_error(name)[1] > 0.1


def test_a_peak_that_cannot_be_resolved_is_refused(monkeypatch):
    monkeypatch.setattr(foci, "_MOST", 0)
    monkeypatch.setattr(refinement, "_MOST_NODES", 200)
    with pytest.raises(ModelError, match="'effect'.* does not settle"):
        figures_and_error("spike and slab")
