"""The reference density finds the ends of a support that torch does not declare."""

import pyro.distributions as dist
import pytest
import torch
from torch.distributions import transforms as tf

from pyro_mhaar._audit.validity import validated_log_prob


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_value_just_beyond_a_transformed_range_is_invalid(dtype, nested):
    steps = [tf.SigmoidTransform(), tf.AffineTransform(-1.0, 3.0)]
    base = dist.Normal(torch.zeros((), dtype=dtype), 1.0)
    law = dist.TransformedDistribution(base, [tf.ComposeTransform(steps)] if nested else steps)
    values = torch.tensor([-1.00005, -0.99995, 1.99995, 2.00005], dtype=dtype)
    assert validated_log_prob(law, values)[1].tolist() == [False, True, True, False]
