"""Models written in many styles, each with the structure that must be found in it.

An expectation lists the groups as (kind, coordinates a unit, steps, series). All other sites are parameters.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro import plate, poutine, sample
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from pyro.ops.indexing import Vindex

ZOO = {}


def expect(*groups):
    def register(model):
        ZOO[model.__name__] = model, sorted(groups)
        return model

    return register


def data(*shape):
    return torch.linspace(-1, 2, torch.Size(shape).numel()).reshape(shape).sin() * 2


def location():
    return sample("mu", dist.Normal(0.0, 2.0))


def effects(size=12, name="z", loc=None):
    loc = location() if loc is None else loc
    with plate(name + "_plate", size):
        return sample(name, dist.Normal(loc, 1.0))


def observe(loc, name="y"):
    sample(name, dist.Normal(loc, 1.0).to_event(loc.dim()), obs=data(*loc.shape))


def independent(units, width=1):
    return "independent", width, 1, units


@expect(independent(12))
def sequential_plate():
    mu = location()
    for i in plate("data", 12):
        sample(f"y{i}", dist.Normal(sample(f"z{i}", dist.Gamma(2.0, mu.exp())), 1.0 + i), obs=data(12)[i])


@expect(independent(12), independent(36))
def nested_plates():
    mu = location()
    with plate("schools", 12, dim=-2):
        school = sample("school", dist.Normal(mu, 1.0))
        with plate("pupils", 3, dim=-1):
            sample("y", dist.Normal(sample("pupil", dist.StudentT(4.0, school, 1.0)), 1.0), obs=data(12, 3))


@expect(independent(12))
def event_vector():
    observe(sample("z", dist.Normal(location(), 1.0).expand([12]).to_event(1)))


@expect(independent(9), independent(10))
def crossed_effects():
    rows, columns = (effects(size, name, 0.0) for size, name in [(9, "row"), (10, "column")])
    cells = torch.arange(90)
    observe(rows[cells // 10] + columns.index_select(0, cells % 10))


@expect(independent(12, 2))
def two_sites_an_element():
    z = effects()
    with plate("data", 12):
        outlier = sample("outlier", dist.Bernoulli(0.2))
        sample("y", dist.Normal(z, torch.where(outlier > 0, 5.0, 1.0)), obs=data(12))


@expect(independent(12, 2))
def correlated_effects():
    root = sample("root", dist.LKJCholesky(2, 2.0)) * sample(
        "scale", dist.HalfNormal(torch.ones(2, 1)).to_event(2)
    )
    with plate("subjects", 12):
        b = sample("b", dist.MultivariateNormal(torch.zeros(2), scale_tril=root))
    observe(b @ data(2, 5))


@expect(independent(12, 2))
def simplex_latents():
    strength = sample("strength", dist.LogNormal(0.0, 1.0))
    with plate("data", 12):
        p = sample("p", dist.Dirichlet(strength * torch.ones(3)))
        sample("y", dist.Multinomial(6, p), obs=torch.tensor([1.0, 2, 3]).expand(12, 3))


@expect(independent(12, 2))
def multinomial_latents():
    p = sample("p", dist.Dirichlet(torch.ones(3)))
    with plate("data", 12):
        observe(sample("counts", dist.Multinomial(6, p)))


@expect(independent(12))
def one_hot_labels():
    centres = sample("centres", dist.Normal(0.0, 3.0).expand([3]).to_event(1))
    with plate("data", 12):
        sample(
            "y",
            dist.Normal(sample("label", dist.OneHotCategorical(torch.ones(3))) @ centres, 1.0),
            obs=data(12),
        )


@expect(independent(12, 2))
def label_picks_from_its_own_row():
    mu = location()
    with plate("data", 12) as i:
        label = sample("label", dist.Categorical(torch.ones(2)))
        z = sample("z", dist.Normal(mu, 1.0))
        sample("y", dist.Normal(Vindex(torch.stack([z, -z], -1))[i, label], 1.0), obs=data(12))


@expect(independent(12))
def bounded_counts():
    mu = location()
    with plate("data", 12):
        n = sample("n", dist.NegativeBinomial(5.0, logits=mu))
        sample("y", dist.Binomial(n, 0.5), obs=data(12).abs().round())


@expect(independent(12))
def masks_scales_and_factors():
    z, seen = effects(), torch.arange(12) % 3 > 0
    with poutine.mask(mask=seen), poutine.scale(scale=0.5), plate("data", 12):
        sample(
            "y", dist.Normal(pyro.deterministic("twice", 2 * z, 0), 1.0), obs=data(12).where(seen, torch.nan)
        )
        sample("k", dist.Categorical(logits=z[:, None] * torch.arange(3)), obs=torch.where(seen, 1, -9))
    pyro.factor("penalty", -pyro.param("weight", torch.tensor(0.3)) * z.abs())


@expect(independent(12))
def imputed_by_obs_mask():
    mu = location()
    with plate("data", 12):
        x = sample("x", dist.LogNormal(mu, 1.0), obs=data(12).exp(), obs_mask=torch.arange(12) % 3 > 0)
        sample("y", dist.Normal(x, 1.0), obs=data(12))


@expect(independent(12))
def reparameterised_and_conditioned():
    with poutine.reparam(config={"z": LocScaleReparam(0.0)}), poutine.condition(data={"y": data(12)}):
        z = effects()
        sample("y", dist.Normal(z, 1.0).to_event(1))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.layer.bias.data.fill_(0.5)

    def forward(self):
        observe(self.layer(torch.stack([effects(), data(12)], -1).tanh()))


@expect(independent(12))
def module():
    Network()()


@expect(independent(12))
def writes_in_place():
    z, buffer = effects(), torch.zeros(2, 12)
    view = buffer[1]
    buffer[0] = z
    view += z**2
    view[::2] = 1.0
    view[z > 1] = 0.0
    observe(buffer.sum(0).mul_(2))


@expect()
def coupled_by_a_mean():
    z = effects()
    observe(z - z.mean())


@expect()
def coupled_by_a_roll():
    z = effects(40)
    observe(z * z.roll(1))


@expect()
def coupled_only_far_out():
    z = effects()
    observe(torch.where(z.amax() > 50, 0.0, z))


@expect()
def coupled_by_a_sampled_index():
    observe(effects()[sample("which", dist.Categorical(torch.ones(12, 12)).to_event(1)).sort().values])


@expect()
def coupled_through_an_alias():
    z = effects().clone()
    z.view(3, 4).t().cumsum_(0).cumsum_(1)
    observe(z)


@expect()
def gaussian_process():
    mu, x = location(), data(6)
    covariance = (-(x - x[:, None]).square() * mu.exp()).exp() + 0.1 * torch.eye(6)
    observe(
        sample("f", dist.MultivariateNormal(torch.zeros(6), covariance)) + torch.linalg.eigh(covariance)[0]
    )


@expect()
def tensor_from_a_list():
    a, b = (
        location(),
        sample(
            "b",
            dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(1.0, 2.0)),
        ),
    )
    observe(torch.tensor([[a, b], [b, 1.0]]) @ data(2))


def states(steps=8, shape=(), back=1):
    mu, history = location(), [torch.zeros(shape)] * back
    for t in range(steps):
        law = dist.Normal(mu * 0.1 * t + sum(history[-back:]) / (back + 1), 1.0)
        history.append(sample(f"x{t}", law.to_event(len(shape))))
    return history[back:]


@expect(("chain", 1, 8, 1))
def stacked_observations():
    observe(torch.stack(states()).exp())


@expect(("chain", 1, 8, 1))
def stacked_masked_differences():
    x = torch.stack(states())
    with poutine.mask(mask=torch.arange(7) % 3 > 0), plate("time", 7):
        sample("y", dist.Normal(x.diff(), 1.0), obs=data(7))


@expect(("chain", 2, 8, 1))
def vector_state():
    observe(torch.stack(states(shape=(2,))) @ data(2))


@expect(("chain", 2, 5, 1))
def second_order():
    for t, x in enumerate(states(9, back=2)):
        observe(x, f"y{t}")


@expect(("chain", 1, 8, 3))
def panel():
    observe(torch.stack(states(shape=(3,)), -1))


@expect(("chain", 1, 7, 2))
def ragged_panel():
    mu = location()
    for series, length in enumerate([7, 5]):
        x = 0.0
        for t in range(length):
            x = sample(f"x{series}_{t}", dist.Laplace(mu + x / 2, 1.0))
            observe(x, f"y{series}_{t}")


@expect(("chain", 1, 8, 1))
def preallocated_states():
    mu, x = location(), torch.zeros(9)
    for t in range(1, 9):
        x[t] = sample(f"x{t}", dist.Normal(mu + x[t - 1] / 2, 1.0))
    observe(x[1:])


@expect(("chain", 2, 8, 1))
def switching():
    rows = sample("rows", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    regime, x = 0, 0.0
    for t in pyro.markov(range(8)):
        regime = sample(f"regime{t}", dist.Categorical(rows[regime]))
        x = sample(f"x{t}", dist.Normal(x / 2, torch.tensor([0.5, 2.0])[regime]))
        observe(x, f"y{t}")


@expect(("carried", 1, 8, 1))
def non_centred_series():
    mu, levels = location(), [torch.tensor(0.0)]
    for t in range(8):
        levels.append(0.8 * levels[-1] + mu * sample(f"noise{t}", dist.Normal(0.0, 1.0)))
    observe(torch.stack(levels[1:]))


@expect(("carried", 2, 6, 1))
def compartments():
    rate, healthy, ill = sample("rate", dist.Beta(2.0, 9.0)), torch.tensor(30.0), torch.tensor(4.0)
    for t in range(6):
        new = sample(f"new{t}", dist.Binomial(healthy, 1 - (-rate * ill / 4).exp()))
        healthy = healthy - new
        ill = ill + new - sample(f"gone{t}", dist.Binomial(ill, 0.2))
        sample(f"y{t}", dist.Poisson(ill + 0.5), obs=torch.tensor(4.0))
