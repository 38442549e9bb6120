"""What generated models are made of. In a template, {r}, {p} and {u} are real, positive and unit values."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import transforms


class Shifted(dist.TransformedDistribution):
    def __init__(self, shift, rate):
        super().__init__(dist.Exponential(rate), [transforms.AffineTransform(shift, 1.0)])

    def expand(self, batch_shape, _instance=None):
        return dist.TorchDistribution.expand(self, batch_shape)


class Tempered(dist.Normal):
    def log_prob(self, value):
        return 0.5 * super().log_prob(value)


class Softened(dist.Independent):
    def log_prob(self, value):
        return 0.3 * super().log_prob(value)


def pair(first, second):
    return torch.stack(torch.broadcast_tensors(first, second), -1)


def matrix(value):
    """A covariance for each element."""
    return torch.stack([pair(1 + value, 0.4 + 0 * value), pair(0.4 + 0 * value, 1 + 0 * value)], -1)


NAMES = {
    "pyro": pyro,
    "dist": dist,
    "torch": torch,
    "T": torch.tensor,
    "F": torch.nn.functional,
    "tf": transforms,
    **{each.__name__: each for each in (Shifted, Tempered, Softened, pair, matrix)},
}

CONTINUOUS = """
dist.Normal({r}, {p})
dist.Normal({r}, {p})
dist.Laplace({r}, {p})
dist.StudentT(3 + {p}, {r}, {p})
dist.Cauchy({r}, {p})
dist.Logistic({r}, {p})
dist.Gumbel({r}, {p})
dist.LogNormal({u}, {u})
dist.Gamma({p}, {p})
dist.InverseGamma(2 + {p}, {p})
dist.Chi2(1 + {p})
dist.Exponential({p})
dist.HalfNormal({p})
dist.HalfCauchy({p})
dist.Weibull({p}, 1 + {p})
dist.Pareto({p}, 3 + {p})
dist.Beta({p}, {p})
dist.Kumaraswamy({p}, 0.5 + {p})
dist.AffineBeta(1 + {p}, 1 + {p}, {r}, {p})
dist.Uniform(-{p}, {p})
dist.FoldedDistribution(dist.Normal({r}, {p}))
dist.AsymmetricLaplace({r}, {p}, {p})
dist.SoftLaplace({r}, {p})
dist.VonMises({r}, {p})
dist.TransformedDistribution(dist.Normal({r}, {p}), [tf.SigmoidTransform()])
dist.TransformedDistribution(dist.Normal({r}, {p}), [tf.SigmoidTransform(), tf.AffineTransform(-1.0, 3.0)])
dist.TransformedDistribution(dist.Normal({u}, {u}), [tf.ExpTransform(), tf.AffineTransform(0.5, -1.0)])
dist.TransformedDistribution(dist.Normal({u}, {u}), [tf.TanhTransform()])
dist.TransformedDistribution(dist.Gamma(1 + {p}, {p}), [tf.ExpTransform().inv])
dist.TransformedDistribution(dist.Beta(1 + {p}, 2.0), [tf.ComposeTransform([tf.AffineTransform(1.0, 2.0)])])
dist.MaskedMixture({r} > 0, dist.Normal({r}, {p}), dist.Exponential({p}))
dist.MixtureSameFamily(dist.Categorical(pair({u}, {u})), dist.Normal(pair({r}, {r}), 1.0))
dist.MixtureSameFamily(dist.Categorical(pair({u}, {u})), dist.Gamma(pair({p}, {p}), 1.0))
dist.MixtureSameFamily(dist.Categorical(pair({u}, {u})), dist.Uniform(pair(-{p}, {u}), 2.0))
Shifted({r}, {p})
Tempered({r}, {p})
""".strip().splitlines()
LABELS = """
dist.Bernoulli({u})
dist.Bernoulli(logits={r})
dist.Categorical(pair({u}, {u}))
dist.Categorical(logits={r}[..., None] * torch.arange(3))
dist.OrderedLogistic({r}, T([-0.5, 0.7]))
dist.Binomial(2, {u})
""".strip().splitlines()
COUNTS = """
dist.Poisson({p})
dist.Poisson({p})
dist.Binomial((3 * {p}).floor(), {u})
dist.ExtendedBinomial((3 * {p}).round(), logits={r})
dist.BetaBinomial({p}, {p}, 5)
dist.NegativeBinomial({p}, logits=-{p})
dist.GammaPoisson({p}, {p})
dist.Geometric(0.2 + 0.7 * {u})
dist.ZeroInflatedPoisson({p}, gate={u})
dist.ZeroInflatedNegativeBinomial({p}, logits=-{p}, gate_logits={r})
dist.MaskedMixture({r} > 0, dist.Poisson({p}), dist.Binomial(4, {u}))
""".strip().splitlines()
VECTORS = """
dist.Dirichlet(pair({p}, {p}))
dist.Dirichlet({p}[..., None] * T([1.0, 2.0, 0.5]))
dist.LogisticNormal(pair({r}, {r}), 1.0)
dist.MultivariateNormal(pair({r}, {r}), matrix({p}))
dist.MultivariateNormal(pair({r}, {r}), precision_matrix=matrix({p}))
dist.MultivariateStudentT(4.0, pair({r}, {r}), matrix({p}).tril())
dist.LowRankMultivariateNormal(pair({r}, {r}), pair({r}, {r})[..., None], pair({p}, {p}))
dist.Normal(pair({r}, {r}), 1.0).to_event(1)
Softened(dist.Gamma(pair({p}, {p}), 1.0), 1)
dist.Multinomial(3, pair({u}, {u}))
dist.DirichletMultinomial(pair({p}, {p}), 3)
dist.OneHotCategorical(logits={r}[..., None] * torch.arange(3))
dist.LKJCholesky(3, {p})
dist.Wishart(T(4.0), matrix({p}))
dist.TransformedDistribution(dist.Normal(pair({u}, {u}), 1.0).to_event(1), tf.OrderedTransform())
""".strip().splitlines()

#: These keep the shape, and so can stand in a plate or a loop. {i} is an integer tensor.
ELEMENTWISE = """
{r} + {r}
{r} * {r}
{r} - 0.3 * {r}
{r} / (1 + {p})
2 - {r}
{p} ** {u}
2 ** {u}
{r} ** 2
{p}.sqrt()
{p}.log()
{p}.lgamma()
{p}.digamma().tanh()
{r}.erf()
{r}.sin() * {r}.cos()
{r}.abs()
{r}.sign()
{r}.floor()
(10 * {u}).round()
{r} % 0.7
{r}.clamp(-0.5, 1.0)
{r}.clamp(min={r})
torch.maximum({r}, {r})
torch.atan2({r}, {p})
torch.logaddexp({r}, {r})
torch.lerp({r}, {r}, 0.3)
torch.addcmul({r}, {r}, {r}, value=0.5)
torch.add({r}, {r}, alpha=2)
torch.xlogy({u}, {p})
torch.special.log_ndtr({r})
torch.where({r} > 0.2, {r}, -1.0)
{r}.masked_fill({r} < 0, 0.5)
F.softplus({r}, beta=2)
F.relu({r}) + F.elu({r})
F.logsigmoid({r})
F.hardtanh({r}) * F.silu({r})
(({r} > 0) & ({r} < 1)) * 1.0
(({r} > 0) ^ ~({r} < 0.5)) + 0.5
{r}.double().exp().log().to(torch.get_default_dtype())
{r}.float().to(torch.get_default_dtype())
torch.polar({p}, {r}).angle()
(torch.exp(1j * {r}) + 2).abs()
1.0 * ({i} & 1)
1.0 * ({i} & T(1))
1.0 * ({i} | T(2))
1.0 * ({i} // 2 + {i} % 3)
1.0 * (7 // {i})
1.0 * torch.div({i}, 2, rounding_mode="trunc")
{i} / 2
(1 + {i}.abs()).log()
T([0.3, -1.0, 2.0])[{i}]
T([0.3, -1.0, 2.0])[{i} % 3]
1.0 * T([1, 0, 4, 2])[{i}]
1.0 * (T([0.1, 0.7, 0.3])[{i} % 3] * 10).floor()
1.0 * (T([0.5, -1.0])[{i}] > 0)
T([[0.3, 1.0], [2.0, -1.0]])[{i} % 2, {i} % 2]
torch.take(T([[0.5, 1.0], [2.0, -1.0]]), {i})
F.one_hot({i}, 3).to(torch.get_default_dtype()) @ T([0.5, -1.0, 2.0])
1.0 * torch.bucketize({r}, T([-1.0, 0.0, 0.5]))
pair({r}, {r}).gather(-1, ({i} % 2)[..., None])[..., 0]
pair({r}, {r}).scatter(-1, ({i} % 2)[..., None], 0.5) @ T([1.0, -2.0])
pair({r}, {r}).scatter_add(-1, {i}[..., None], {r}[..., None])[..., 0]
torch.view_as_complex(pair({r}, {r})).mul(1 - 2j).imag
torch.fft.ifft(pair({r}, {r})).real[..., 1]
pair({r}, {r}).logsumexp(-1)
pair({r}, {r}).max(-1).values
1.0 * pair({r}, {r}).argmin(-1)
pair({r}, {r}).softmax(-1)[..., 0]
pair({r}, {r}).std(-1)
torch.linalg.cholesky(matrix({p}))[..., 1, 1]
torch.linalg.solve(matrix({p}), pair({r}, {r})[..., None])[..., 0, 0]
matrix({p}).logdet()
""".strip().splitlines()
#: These tie the elements of a vector {v} together, or seem to.
ACROSS = """
{v}.cumsum(0)
{v}.flip(0)
{v}.roll(1)
{v}.sort().values
{v} - {v}.mean()
{v}.softmax(0)
{v}[T([0, 0, 2, 1])]
{v}[{v}.argmax()] + 0 * {v}
{v}.diff(prepend=T([0.0]))
{v}.reshape(2, 2).t().flatten()
{v}[None].expand(2, 4).sum(0)
{v}.repeat_interleave(2)[1:5]
torch.cat([{v}[2:], {v}[:2] * 2])
F.pad({v}[1:], (0, 1), value=0.5)
torch.eye(4).roll(1, 0) @ {v}
torch.outer({v}, {v}).diagonal()
torch.einsum("i,j->i", {v}, {v})
torch.zeros(4).index_add(0, T([0, 0, 3, 1]), {v})
torch.zeros(4).scatter(0, {v}.argsort(), {v})
torch.zeros(4).index_put((({v} > 0).long().sum()[None],), {v}[:1])
torch.ones(4).index_add(0, ({v} > 0).long(), {v}, alpha=2)
{v}.index_copy(0, {v}.argsort(), {v})
{v}.index_fill(0, {v}.argmin(), 0.5)
{v}.put({v}.argmax(), T(1.0), accumulate=True)
torch.fft.irfft(torch.fft.rfft({v}) * T([1.0, 0.5j, -1.0]))
{v}.cummax(0).values
{v}.topk(2).values.repeat(2)
{v}.median() + {v}
{v}.norm() * {v}.sign()
{v}.unfold(0, 2, 1).prod(-1).sum() + {v}
F.conv1d({v}[None, None], T([[[0.5, 1.0, -1.0]]]), padding=1)[0, 0]
torch.fft.fft({v}).real
torch.tensor([{v}[0], 1.0, {v}[3], {v}[1]])
torch.stack(list({v})[::-1])
torch.cat({v}.chunk(2)[::-1])
""".strip().splitlines()
#: Statements that change the vector `x`, a copy, in place.
IN_PLACE = """
x += {v}
x[1] = {v}[0]
x[::2] = 0.5
x[x > 0.3] = 0.0
x[T([3, 0])] = {v}[1:3]
x.view(2, 2)[0].mul_({v}[2])
x.clamp_(max=0.7).neg_()
x[2:] -= x[:2]
x.copy_({v}.flip(0))
x[({v}[0] > 0).long()] = 2.0
x.view(2, 2)[1, ({v}[0] > 0).long()] = {v}[2]
x.view(2, 2)[torch.arange(2), ({v}[:2] > 0).long()] += 1.0
x.view(2, 2)[:, {v}[:2] > 0] = 0.3
x[2][{v}[1] > 0] = -1.0
x.scatter_(0, {v}.argmax()[None], 0.5)
x.masked_fill_({v} < 0, 1.0)
x.data.add_(0.5)
x[1:].zero_()
""".strip().splitlines()
