"""The analysis of conjugacy finds each family however it is written, and finds no others."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from toys import analyse

from pyro_mhaar._model.structure.conjugacy.conditionals import conjugacy_of
from pyro_mhaar._samplers.conjugate import conjugate_draw, full_conditional


def positive():
    return dist.Gamma(2.0, 1.0).expand([3])


def unit():
    return dist.Beta(2.0, 1.0).expand([3])


def real():
    return dist.Normal(0.5, 2.0).expand([3])


def rows():
    return dist.Normal(torch.zeros(3, 2), 2.0)


def simplex():
    return dist.Dirichlet(torch.ones(3, 3))


def wishart():
    return dist.Wishart(torch.tensor(4.0), torch.eye(2)).expand([3])


def sticks(kept):
    return torch.cat([1 - kept, torch.ones(1)]) * torch.cat([torch.ones(1), kept.cumprod(0)])


def bivariate(mean=0.0, **matrix):
    return dist.MultivariateNormal(mean + torch.zeros(2), **matrix)


def correlated():
    return torch.tensor([[1.0, 0.5], [0.5, 1.0]])


# Each case has a prior for x, and a likelihood given x, 40 labels z in 0..2, and a positive covariate c.
CONJUGATE = {
    "Poisson rate": (positive, lambda x, z, c: dist.Poisson(c * x[z]), "Gamma"),
    "by its logarithm": (positive, lambda x, z, c: dist.Poisson((x[z].log() + c).exp()), "Gamma"),
    "switched off": (positive, lambda x, z, c: dist.Poisson(torch.where(z > 0, x[z], c)), "Gamma"),
    "exponential prior": (
        lambda: dist.Exponential(torch.ones(3)),
        lambda x, z, c: dist.Exponential(x[z]),
        "Gamma",
    ),
    "rate of a gamma": (positive, lambda x, z, c: dist.Gamma(c, x[z] / c), "Gamma"),
    "precision": (positive, lambda x, z, c: dist.Normal(c, x[z] ** -0.5), "Gamma"),
    "by a root": (positive, lambda x, z, c: dist.LogNormal(c, 1 / (c * x[z]).sqrt()), "Gamma"),
    "variance": (
        lambda: dist.InverseGamma(2.0, torch.ones(3)),
        lambda x, z, c: dist.Normal(c, x.sqrt()[z]),
        "Gamma",
    ),
    "scaled precision": (
        positive,
        lambda x, z, c: bivariate(precision_matrix=x[z, None, None] * correlated()),
        "Gamma",
    ),
    "binomial": (unit, lambda x, z, c: dist.Binomial(3, x[z]), "Beta"),
    "complement": (unit, lambda x, z, c: dist.Bernoulli(1 - x[z]), "Beta"),
    "negative binomial": (unit, lambda x, z, c: dist.NegativeBinomial(3 * c, x[z]), "Beta"),
    "geometric": (unit, lambda x, z, c: dist.Geometric(x[z]), "Beta"),
    "uniform prior": (
        lambda: dist.Uniform(torch.zeros(3), 1.0),
        lambda x, z, c: dist.Bernoulli(x[z]),
        "Beta",
    ),
    "either": (unit, lambda x, z, c: dist.Bernoulli((on := (z > 0).to(c)) * x[0] + (1 - on) * x[1]), "Beta"),
    "broken sticks": (unit, lambda x, z, c: dist.Categorical(sticks(x)).expand([40]), "Beta"),
    "table": (simplex, lambda x, z, c: dist.Categorical(x[z]), "Beta"),
    "table of logits": (simplex, lambda x, z, c: dist.Categorical(logits=x[z].log()), "Beta"),
    "multinomial": (simplex, lambda x, z, c: dist.Multinomial(4, x[z]), "Beta"),
    "means": (real, lambda x, z, c: dist.Normal(c * x[z] + c, c), "Normal 1"),
    "regression": (real, lambda x, z, c: dist.Normal(torch.stack([c, c**2, 1 / c], 1) @ x, c), "Normal 3"),
    "two labels": (real, lambda x, z, c: dist.Normal(x[z] - x[z.flip(0)], c), "Normal 3"),
    "label and constant": (real, lambda x, z, c: dist.Normal(x[z] + x[0], c), "Normal 3"),
    "lines": (rows, lambda x, z, c: dist.Normal(x[z, 0] + x[z, 1] * c, 1.0), "Normal 2"),
    "crossed lines": (rows, lambda x, z, c: dist.Normal(x[z, 0] + x[2 - z, 1] * c, 1.0), "Normal 6"),
    "vectors": (rows, lambda x, z, c: bivariate(x[z], covariance_matrix=correlated()), "Normal 2"),
    "precision matrix": (wishart, lambda x, z, c: bivariate(precision_matrix=2 * x[z]), "Wishart"),
    "its inverse": (wishart, lambda x, z, c: bivariate(covariance_matrix=x.inverse()[z]), "Wishart"),
}
OTHER = {
    "sum of rates": (positive, lambda x, z, c: dist.Poisson(x[z] + c)),
    "product of rates": (positive, lambda x, z, c: dist.Poisson(x[z] * x[0])),
    "scale": (positive, lambda x, z, c: dist.Normal(c, x[z])),
    "shape": (positive, lambda x, z, c: dist.Gamma(x[z], c)),
    "clamped rate": (positive, lambda x, z, c: dist.Poisson(x[z].clamp(min=0.5))),
    "part of a probability": (unit, lambda x, z, c: dist.Bernoulli(0.5 * x[z])),
    "mixed rows": (simplex, lambda x, z, c: dist.Categorical(x[z] + x[0])),
    "logistic": (real, lambda x, z, c: dist.Bernoulli(logits=x[z])),
    "product of means": (real, lambda x, z, c: dist.Normal(x[z] * x[0], c)),
    "threshold": (real, lambda x, z, c: dist.Normal(torch.where(x[z] > c, x[z], c), c)),
    "heavy tails": (real, lambda x, z, c: dist.StudentT(3.0, x[z], c)),
    "covariance matrix": (wishart, lambda x, z, c: bivariate(covariance_matrix=x[z])),
}


def problem_of(prior, likelihood):
    c = torch.rand(40) + 0.5
    y = likelihood(prior().sample(), torch.arange(40) % 3, c).sample()

    def model():
        x = pyro.sample("x", prior().to_event())
        with pyro.plate("data", 40):
            pyro.sample("y", likelihood(x, pyro.sample("z", dist.Categorical(torch.ones(3))), c), obs=y)

    return analyse(model)


def assert_exact(problem, conditional):
    """A draw's ratio is 1 only if the density that was read off the graph is the full conditional."""
    layout = problem.layout
    labels = torch.rand(20, layout.size) * layout.tensor(layout.high).nan_to_num(0, 0, 0)
    states = torch.where(layout.tensor(layout.discrete), labels, torch.randn(20, layout.size) / 2).double()
    _, info = conjugate_draw(states, None, full_conditional(conditional), problem.model.log_density)
    assert info.log_ratio.abs().max() < 1e-6


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.usefixtures("in_float32")
@pytest.mark.parametrize("case", CONJUGATE)
def test_a_conjugate_site_is_found(case):
    *parts, expected = CONJUGATE[case]
    problem = problem_of(*parts)
    (found,) = conjugacy_of(problem.model).conditionals
    assert f"{found.family} {found.blocks.shape[1] or ''}".strip() == expected
    assert_exact(problem, found)


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("case", OTHER)
def test_no_other_site_is(case):
    assert not conjugacy_of(problem_of(*OTHER[case]).model).conditionals


def test_ragged_tables_and_a_series_are_each_drawn_at_once():
    def model():
        level = 0.0
        for k in range(2, 7):
            row = pyro.sample(f"row_{k}", dist.Dirichlet(torch.ones(k)))
            level = pyro.sample(f"level_{k}", dist.Normal(level, 1.0))
            label = pyro.sample(f"label_{k}", dist.Categorical(row))
            pyro.sample(f"y_{k}", dist.Normal(level + label, 1.0), obs=torch.tensor(1.0))

    problem = analyse(model)
    found = conjugacy_of(problem.model).conditionals
    assert [(each.family, len(each.sites)) for each in found] == [("Beta", 5), ("Normal", 5)]
    for each in found:
        assert_exact(problem, each)


def test_the_work_of_a_table_does_not_grow_with_its_labels_times_its_width():
    def work(width):
        words = torch.randint(width, (20, 30))

        def model():
            usage = pyro.sample("usage", dist.Dirichlet(torch.ones(2, width)).to_event(1))
            with pyro.plate("documents", 30), pyro.plate("places", 20):
                topic = pyro.sample("topic", dist.Categorical(torch.ones(2)))
                pyro.sample("word", dist.Categorical(usage[topic]), obs=words)

        problem = analyse(model)
        (found,) = conjugacy_of(problem.model).conditionals
        assert_exact(problem, found)
        return found.tape.work, 1000 * problem.model.cost[1]

    assert all(wide < 2 * narrow for wide, narrow in zip(work(50), work(5)))


def test_rows_at_constant_indices_are_worked_on_once():
    states = torch.randint(20, (2001,))

    def model():
        table = pyro.sample("table", dist.Dirichlet(torch.ones(20, 20)).to_event(1))
        pyro.sample("next", dist.Categorical(table[states[:-1]]).to_event(1), obs=states[1:])

    recorded = analyse(model).model
    points = torch.randn(3, recorded.layout.size)
    # The separate terms are computed as they were written.
    torch.testing.assert_close(recorded.log_density(points), recorded.elements(points).sum(1))
    assert 1000 * recorded.cost[1] < 2000 * 20
