"""Series are found however they are written, and their bands are those of the true Hessian."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from toys import analyse

from pyro_mhaar._core.bordered import times
from pyro_mhaar._model.structure import bands as structure


def vector(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 3.0).expand(shape).to_event(len(shape)))


def small(name, values):
    pyro.factor(
        name, dist.Normal(0.0, pyro.sample(f"{name} scale", dist.LogNormal(0.0, 1.0))).log_prob(values).sum()
    )


def one_site():
    x = vector("x", 300)
    small("steps", x[1:] - x[:-1])


def shuffled():
    x = vector("x", 90)[torch.arange(90) * 37 % 90]
    small("bends", x[2:] - 2 * x[1:-1] + x[:-2])


def two_sites():
    level, slope = vector("level", 40), vector("slope", 40)
    small("levels", level[1:] - level[:-1] - slope[:-1])
    small("slopes", slope[1:] - slope[:-1])


def loops():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("series", 3):
        level, slope = (
            pyro.sample("level", dist.Normal(0.0, 1.0)),
            pyro.sample("slope", dist.Normal(0.0, 1.0)),
        )
        for t in range(10):
            level = pyro.sample(f"level_{t}", dist.Normal(level + slope, 1.0))
            slope = pyro.sample(f"slope_{t}", dist.Normal(slope, scale))


def intercepts():
    x, effects = vector("x", 21, 14), vector("effects", 21, 2).roll(4, 0)
    small("steps", x[:, 1:] - x[:, :-1])
    small("errors", x + effects[:, :1] + effects[:, 1:] * torch.linspace(1, 2, 14))


def regression():
    x, weights = vector("x", 120), vector("weights", 20)
    small("steps", x[1:] - x[:-1])
    small("errors", x + torch.arange(1.0, 2401).sin().reshape(120, 20) @ weights)


def dense():
    small("sums", vector("x", 30).cumsum(0))


def plate():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("units", 30):
        pyro.sample("z", dist.Normal(mean, 1.0))


def pairs():
    x = vector("x", 40)
    small("gaps", x[::2] - x[1::2])


def found(model):
    problem = analyse(model)
    assert structure.may_have_bands(problem.model, problem.groups)
    state = torch.randn_like(problem.first_state)
    # Half of the coordinates have not moved in warm-up.
    scale = torch.where(torch.rand_like(state) < 0.5, 1e-9, 1.0)
    return problem.model, state, structure.find_bands(problem.model, problem.groups, state, scale)


@pytest.mark.parametrize(
    "model, width, effects, parameters",
    [
        (one_site, 1, (1, 0), 1),
        (shuffled, 2, (1, 0), 1),
        (two_sites, 3, (1, 0), 2),
        (loops, 2, (1, 0), 1),
        (intercepts, 1, (21, 2), 2),
        (regression, 1, (1, 20), 2),
    ],
)
def test_the_bands_are_narrow_and_hold_the_whole_hessian(model, width, effects, parameters):
    recorded, state, bands = found(model)
    assert len(bands.places) - 1 - effects[1] <= width
    assert (bands.effects.shape, len(bands.parameters)) == (effects, parameters)
    direction = torch.randn(1, len(bands.index))
    slope, precision = bands.expanded(recorded, state[None], 0.5 + torch.rand(len(bands.index)))
    moved = bands.gradient(recorded, bands.write(state[None], bands.read(state) + direction))
    torch.testing.assert_close(times(precision, direction, *effects), slope - moved)


@pytest.mark.parametrize("model, most", [(dense, 2), (pairs, 99)])
def test_other_models_are_turned_away_after_few_gradients(model, most, monkeypatch):
    calls, right = [], structure.gradients
    monkeypatch.setattr(structure, "gradients", lambda *args: calls.append(1) or right(*args))
    assert found(model)[2] is None and len(calls) <= most


def test_a_plate_is_turned_away_without_any():
    problem = analyse(plate)
    assert not structure.may_have_bands(problem.model, problem.groups)
