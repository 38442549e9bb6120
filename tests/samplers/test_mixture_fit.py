"""A first fit is kept only if it covers the target's tails."""

import pyro
import torch

from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._samplers import mixture_proposals


def fitted(far_share, seed):
    """The mixture for a standard normal with a small, wide second component."""
    pyro.set_rng_seed(seed)
    first = Mixture.of(torch.arange(2), torch.zeros(1, 2), torch.eye(2)[None], torch.zeros(1))

    def surface(points):
        squares = points.square().sum(1)
        return ((-squares / 2).exp() + far_share / 25 * (-squares / 50).exp()).log()

    return mixture_proposals.fit_mixture(surface, first, 10**5)


def test_a_good_first_fit_needs_no_mixture():
    assert not any(fitted(0.0, seed) for seed in range(8))


def test_a_tail_that_one_round_can_miss_is_found(monkeypatch):
    assert all(fitted(0.03, seed) for seed in range(12))
    monkeypatch.setattr(mixture_proposals, "_CONFIRMING", 1)
    assert not all(fitted(0.03, seed) for seed in range(12))
