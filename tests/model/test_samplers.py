"""A user's sampler counts as sound only if the test of it ran to its end."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.samplers import sampler_fault
from pyro_mhaar._model.sites.survey import survey


class Own(dist.Normal):
    def sample(self, shape=()):
        return super().sample(shape)


class OneAtATime(Own):
    def log_prob(self, value):
        assert not value.dim()
        return super().log_prob(value)


class WrongShape(Own):
    def sample(self, shape=()):
        return 3 + super().sample((*shape, 1))


class FailsInTheTail(Own):
    def sample(self, shape=()):
        if (draws := super().sample(shape)).max() > 2:
            raise KeyError("beyond the table")
        return 3 + draws


class NoSampler(Own):
    def sample(self, shape=()):
        raise NotImplementedError


@pytest.mark.parametrize("kind", [WrongShape, FailsInTheTail])
def test_a_sampler_whose_test_fails_to_run_is_not_trusted(kind):
    assert "cannot be checked" in sampler_fault(kind(0.0, 1.0), torch.float64)


@pytest.mark.parametrize("kind, shape", [(Own, ()), (Own, (0,)), (OneAtATime, ()), (NoSampler, ())])
def test_a_sound_sampler_or_none_is_no_fault(kind, shape):
    assert sampler_fault(kind(torch.zeros(shape), 1.0), torch.float64) is None


class Shifted(Own):
    def sample(self, shape=()):
        return 3 + super().sample(shape)


def test_a_sampler_is_tested_even_if_the_model_runs_only_near_its_given_start():
    def model():
        assert pyro.sample("level", dist.Normal(0.0, 1.0)) > 10
        pyro.sample("x", Shifted(0.0, 1.0))

    layout, _ = survey(Program(model, (), {}), given={"level": torch.tensor(11.0)})
    assert "does not follow" in layout.sites["x"].sampler_fault
