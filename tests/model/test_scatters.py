"""Writes at sampled indices have torch's values, keep units independent, and compile."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import assert_native_is_eager, on_the_cpu
from toys import analyse

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product


def assigned(x, index, value):
    x = x.clone()
    x[index] = value
    return x


def in_a_loop(x, z):
    x = x.clone()
    for i in range(4):
        x[i, z[i]] = 1
    return x


def rows():
    return torch.arange(4)


# `x` is a real `[4, 3]`, and `z` four integers under 3. Row i of each result reads only `x[i]` and `z[i]`.
BY_ROW = {
    "scatter a number": lambda x, z: x.scatter(1, z[:, None], 1.0),
    "scatter into zeros": lambda x, z: torch.zeros(4, 3).scatter_(-1, z[:, None], x),
    "scatter integers": lambda x, z: torch.zeros(4, 3).long().scatter(1, z[:, None], 2) * x,
    "scatter flags": lambda x, z: torch.zeros(4, 3).bool().scatter(1, z[:, None], True) * x,
    "scatter twice": lambda x, z: x.scatter(1, torch.stack([z, 2 - z], 1), x.sin()),
    "scatter many": lambda x, z: x.scatter(1, torch.stack([z, 2 - z, z], 1), x.sin()),
    "scatter some rows": lambda x, z: x.scatter(1, z[:2, None], x.sin()),
    "scatter_add": lambda x, z: x.scatter_add(1, z[:, None], x.sin()),
    "scatter_add many": lambda x, z: x.scatter_add(1, torch.stack([z, 2 - z, z], 1), x.sin()),
    "scatter_reduce": lambda x, z: x.scatter_reduce(1, z[:, None], x.sin(), "sum"),
    "x[i, z]": lambda x, z: assigned(x, (rows(), z), 1.0),
    "x[i, -z]": lambda x, z: assigned(x, (rows(), -1 - z), x[:, 0].sin()),
    "x[mask, z]": lambda x, z: assigned(x, (rows() > 1, z[2:]), 1.0),
    "x[i, :, z]": lambda x, z: assigned(x[:, None].repeat(1, 2, 1), (rows(), slice(None), z), x[:, :2]),
    "x[:, i, z]": lambda x, z: assigned(x.repeat(2, 1, 1), (slice(None), rows(), z), x.T[:2]).transpose(0, 1),
    "unequal rows": lambda x, z: x.index_put((i := torch.tensor([0, 2, 0, 0]), z[i]), x[i, 1], True),
    "loop": in_a_loop,
    "constant groups": lambda x, z: x[:, 0].index_add(0, (i := torch.tensor([3, 1, 3])), (z * x[:, 1])[i]),
}
OTHERS = {
    "x[z]": lambda x, z: assigned(x, z[0], x[3]),
    "x[:, z]": lambda x, z: assigned(x, (slice(None), z[0]), x[None, :, 1].sin()),
    "x[z, z]": lambda x, z: assigned(x, (z[0], z[1]), 2),
    "x[..., None, z]": lambda x, z: assigned(x, (..., None, z[1]), x[:, :1].sin()),
    "x[z, :, list]": lambda x, z: assigned(x.repeat(3, 1, 1), (z[0], slice(None), [2, 0]), x[:, :2]),
    "x[list, z, mask]": lambda x, z: assigned(x.repeat(3, 1, 1), ([1, 0], z[0], rows()[:3] > 0), x[0, :2]),
    "x[zs, zs]": lambda x, z: assigned(x, (z[:, None], z[:2]), 0.5),
    "x[:, sampled mask]": lambda x, z: assigned(x, (slice(None), z[:3] > 0), 0.5),
    "x[0-d mask]": lambda x, z: assigned(x, z[0] > 0, 0.5),
    "totals by label": lambda x, z: torch.zeros(3).scatter_add(0, z, x[:, 0]),
    "counts by label": lambda x, z: torch.zeros(3).long().index_add(0, z, torch.ones_like(z)) * x[0],
    "index_add": lambda x, z: x.index_add(0, z, x.sin(), alpha=-2),
    "index_copy": lambda x, z: x.index_copy(1, z[:1], x[:, :1].sin()),
    "index_fill": lambda x, z: x.index_fill(-1, z - 3, 0.5),
    "put": lambda x, z: x.put(z * 5 - 1, x[:, 0], accumulate=True),
}
WRITES = BY_ROW | OTHERS


def recorded(write, labels=lambda: dist.Categorical(torch.ones(4, 3))):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(4, 3), 1.0).to_event(2))
        pyro.factor("y", write(x, pyro.sample("z", labels().to_event(1)).long()))

    record = analyse(model).model
    assert isinstance(record, RecordedModel), record.reason
    return record


def random_states(count):
    return torch.cat([torch.randn(count, 12), torch.randint(3, (count, 4)), torch.zeros(count, 1)], 1)


@pytest.mark.parametrize("name", WRITES)
@on_the_cpu  # on a GPU, a scatter to one place twice may keep either value
def test_values_and_structure(name):
    write, record = WRITES[name], recorded(WRITES[name])
    states = random_states(12)
    results = [write(state[:12].reshape(4, 3), state[12:16].long()) for state in states]
    for state, result in zip(states, results):
        torch.testing.assert_close(record.terms(state)["y", "density"], result)
    for i in range(16):
        claimed = record.per_term(record.reach(np.where(np.arange(17) == i, 0, -1))[1])
        claimed = claimed[list(record.nodes).index(("y", "density"))].reshape(results[0].shape) == 0
        for state, result in zip(states.clone(), results):
            state[i] = (state[i] + 1) % 3
            changed = write(state[:12].reshape(4, 3), state[12:16].long()) != result
            assert not (changed.cpu().numpy() & ~claimed).any()
        if name in BY_ROW:
            assert not np.delete(claimed, i // 3 if i < 12 else i - 12, 0).any()


@pytest.mark.parametrize(
    "name", ["scatter a number", "scatter_add many", "x[i, z]", "loop", "totals by label"]
)
def test_an_index_out_of_range_has_zero_density(name):
    record = recorded(WRITES[name], lambda: dist.Poisson(torch.full((4,), 0.3)))
    states = random_states(2)
    states[1, 13] = 3
    inside, outside = record.log_density(states)
    assert inside.isfinite() and outside == -math.inf


@on_the_cpu
def test_writes_and_their_gradients_compile_with_no_call_to_torch():
    names = [
        "scatter many",
        "scatter_add many",
        "x[i, z]",
        "counts by label",
        "constant groups",
        "index_fill",
    ]
    record = recorded(lambda x, z: torch.cat([WRITES[name](x, z).sin().flatten() for name in names]))

    def density_and_gradient(states):
        with differentiating():
            density = record.log_density(states := leaf(states))
            return [
                density.detach(),
                *vector_jacobian_product([density], [torch.ones_like(density)], [states]),
            ]

    assert_native_is_eager(density_and_gradient, random_states(5), rtol=1e-10)
