"""Models with determinants, inverses and systems have Pyro's density and gradient, with no call to torch."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from natively import on_the_cpu, program_of
from toys import analyse

from pyro_mhaar import MHAARKernel
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product

pytestmark = on_the_cpu
LA = torch.linalg


def spread(m):
    return m @ m.mT + torch.eye(3)


def lower(m):
    return m.tril(-1) + m.diagonal(0, -2, -1).exp().diag_embed()


def ramp(*shape):
    return torch.arange(1.0, torch.Size(shape).numel() + 1).cos().view(shape)


def hidden_markov(m):
    noise = dist.MultivariateNormal(m[0, 0], scale_tril=lower(m[1]))
    return dist.GaussianHMM(noise, m[0] / 3, noise, m[1], noise, duration=3).log_prob(ramp(3, 3))


#: Of two matrices `[2, 3, 3]`.
TERMS = {
    "slogdet": lambda m: LA.slogdet(m).logabsdet * LA.slogdet(m).sign,
    "det": lambda m: m.det() + spread(m).logdet(),
    "inverse": lambda m: m.inverse() + LA.matrix_power(m[0], -2),
    "solve for vectors": lambda m: (
        LA.solve(m, m[:, 0].exp()) + LA.solve(m, ramp(3)) * LA.solve(m[0], m[1, 0])
    ),
    "solve for matrices": lambda m: LA.solve(m[0], m.exp()) + LA.solve(m, m[0].sin(), left=False),
    "solve with a constant": lambda m: LA.solve(spread(ramp(3, 3)), m) + LA.solve(m, ramp(3, 1)),
    "cholesky_solve": lambda m: m.cholesky_solve(lower(m[0])) + ramp(3, 1).cholesky_solve(lower(m).mT, True),
    "cholesky_inverse": lambda m: lower(m).cholesky_inverse() + lower(m[0]).mT.cholesky_inverse(True),
    "upper triangles": lambda m: LA.solve_triangular(LA.cholesky(spread(m), upper=True), m[0], upper=True),
    "matrix_exp": lambda m: m.matrix_exp() + (40 * (m.softmax(-1) - torch.eye(3))).matrix_exp(),
    "no rule in the record": lambda m: m.median() + m[0].trace() + LA.cross(m, m.exp()),
    "Wishart, by covariance": lambda m: dist.Wishart(4.0, spread(m[0])).log_prob(spread(m)),
    "Wishart, by precision": lambda m: dist.Wishart(4.0, None, spread(m)).log_prob(spread(ramp(3, 3))),
    "Wishart, by factor": lambda m: dist.Wishart(4.0, scale_tril=lower(m[0])).log_prob(spread(m[1])),
    "normal, by precision": lambda m: dist.MultivariateNormal(m[0, 0], None, spread(m)).log_prob(ramp(3)),
    "LKJ": lambda m: dist.LKJCholesky(3, m[0, 0].exp()).log_prob(torch.eye(3)),
    "GaussianHMM": hidden_markov,
}


def recorded(term):
    def model():
        m = pyro.sample("m", dist.Normal(0.0, 1.0).expand([2, 3, 3]).to_event(3))
        pyro.factor("term", term(m))

    problem = analyse(model)
    assert isinstance(problem.model, RecordedModel)
    return problem


def natively(function, states):
    program = program_of(function, states)
    assert not program.in_torch
    return program([states], 0)


@pytest.mark.parametrize("name", TERMS)
def test_density_and_gradient_are_those_of_plain_torch(name):
    def term(m):
        values = TERMS[name](m)
        return (values * ramp(*values.shape, 1)[..., 0]).sum()

    model, states = recorded(term).model, torch.randn(3, 19)
    m = leaf(states[:, :18].unflatten(1, (2, 3, 3)))
    exact = torch.stack([term(each) + dist.Normal(0.0, 1.0).log_prob(each).sum() for each in m])
    expected = [exact.detach(), torch.autograd.grad(exact.sum(), m)[0].flatten(1)]

    def both(states):
        with differentiating():
            # With candidates, as in a move.
            total = model.total((states := leaf(states))[:, None] * torch.ones(2, 1))[:, 1]
            return [total.detach(), vector_jacobian_product([total], [torch.ones(1)], [states])[0][:, :18]]

    torch.testing.assert_close(both(states), expected, rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(natively(both, states), expected, rtol=1e-8, atol=1e-8)


INVALID = {
    "solve": lambda m: LA.solve(m, ramp(3)),
    "inverse": LA.inv,
    "logdet": torch.logdet,
    "det": lambda m: m.det().log(),
    "cholesky_inverse": lambda m: m.tril().cholesky_inverse(),
    "cholesky_solve": lambda m: ramp(3, 1).cholesky_solve(m.tril()),
    "matrix_exp": lambda m: (1 / m).matrix_exp(),
}


@pytest.mark.parametrize("name", INVALID)
def test_a_singular_matrix_has_the_density_that_it_has_in_pyro(name):
    # Where torch raises the density is zero, though `tanh` makes an infinite result finite.
    problem = recorded(lambda m: INVALID[name](m + 9 * torch.eye(3)).tanh().log1p().sum())
    matrices = [[[2, 1, 1], [1, 4, 1], [1, 1, 2]], [[2, 4, 1], [1, 2, 4], [4, 8, 2]]]
    matrices += [[[2, 1, 1], [0, 0, 0], [1, 1, 2]], [[0, 1, 1], [0, 2, 1], [0, 1, 2]]]
    second = torch.tensor(matrices, dtype=torch.float64) - 9 * torch.eye(3)
    states = torch.cat([ramp(9).expand(4, -1), second.flatten(1), torch.zeros(4, 1)], 1)
    expected = SlowModel(problem.program, problem.layout, "").log_density(states)
    assert expected[0].isfinite() and not expected.isfinite().all()
    torch.testing.assert_close(problem.model.log_density(states), expected)
    torch.testing.assert_close(natively(lambda x: [problem.model.log_density(x)], states)[0], expected)


def test_a_wishart_prior_gives_its_conjugate_posterior_in_native_code():
    y = torch.randn(12, 2) @ torch.tensor([[1.0, 0.5], [0.0, 2.0]])

    def model():
        precision = pyro.sample("precision", dist.Wishart(4.0, precision_matrix=torch.eye(2)))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), obs=y)

    kernel = MHAARKernel(model, jit_compile=True)
    draws = run(kernel, draws=3000, warmup=300).get_samples()["precision"]
    assert kernel.explain().endswith("as native code.")
    exact = dist.Wishart(16.0, precision_matrix=torch.eye(2) + y.T @ y)
    for at in [(0, 0), (0, 1), (1, 1)]:
        assert_moments(draws[:, at[0], at[1]], exact.mean[at], exact.stddev[at])
