"""The Gaussian fit to the parameters, as it is updated from a window of draws."""

import pytest
import torch

from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._fitting.covariance import update_fit


@pytest.mark.parametrize("rounding", [0.0, 1e-16])
def test_a_parameter_that_never_moved_keeps_its_scale(rounding):
    fit = Gaussian.of(torch.arange(2), torch.zeros(2), torch.tensor([5.0, 0.1]).diag())
    draws = 3 + torch.randn(400, 1, 2) * torch.tensor([30 * rounding, 2.0])
    assert update_fit(fit, draws).scale.tolist() == pytest.approx([5.0, 2.0], rel=0.15)
