"""The record has Pyro's density, and the structure found in it is the true one."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, run
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import biject_to
from toys import analyse
from zoo import ZOO, effects, location, observe

from pyro_mhaar import MHAARKernel, SlowPathWarning
from pyro_mhaar._chains.start import find_starts
from pyro_mhaar._core.candidates import Candidates
from pyro_mhaar._core.conditional_smc import ConditionalSMC, by_step
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._core.trellis import build_trellis, follow
from pyro_mhaar._model.density import fast
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.slow import SlowModel


def pyro_density(model, problem, state):
    """By Pyro's own trace, with the Jacobians of its own transforms."""
    layout = problem.layout
    flat = problem.model.reader(list(layout.sites))(state[None])[0].split(
        [s.shape.numel() for s in layout.sites.values()]
    )
    values = {
        site.name: part.reshape(site.shape).to(site.dtype) for site, part in zip(layout.sites.values(), flat)
    }
    with pyro.validation_enabled(False):
        trace = pyro.poutine.trace(pyro.poutine.condition(model, values)).get_trace()
        total = trace.log_prob_sum()
    for name, site in layout.sites.items():
        if not site.discrete:
            link = biject_to(trace.nodes[name]["fn"].support)
            total = total + link.log_abs_det_jacobian(link.inv(values[name]), values[name]).sum()
    return total.detach()


# Pyro cannot score a masked filler that is no valid index, and gives idle elements no prior.
OWN_MEANING = {"masks_scales_and_factors", "imputed_by_obs_mask"}


@pytest.mark.parametrize("name", ZOO)
def test_structure_and_density(name):
    model, expected = ZOO[name]
    problem = analyse(model)
    assert isinstance(problem.model, RecordedModel), problem.model.reason
    assert sorted((g.kind, g.dimension, g.steps, g.series) for g in problem.groups) == expected
    states = find_starts(problem, [{}] * 3)
    if name in OWN_MEANING:
        exact = SlowModel(problem.program, problem.layout, "").log_density(states)
    else:
        exact = torch.stack([pyro_density(model, problem, state) for state in states])
    assert torch.allclose(problem.model.log_density(states), exact)

    for latents in problem.groups:
        if latents.kind == "carried":
            continue
        # Any path through the candidates must have the model's density, up to terms that read neither.
        values = latents.read(states)[None, None]
        points = states[:1].repeat(1, 2, 1)
        points[0, 1, problem.index] = states[1, problem.index]
        paths = torch.randint(3, (1, 20, latents.units))
        whole = latents.write(
            points[:, :, None].expand(-1, -1, 20, -1), follow(values, paths).expand(-1, 2, -1, -1, -1)
        )
        ours = build_trellis(latents, points, Candidates(values)).log_weights(paths)
        theirs = problem.model.log_density(whole)
        assert torch.equal(ours.isfinite(), theirs.isfinite())
        assert (ours - theirs)[ours.isfinite()].std() < 1e-8


@pytest.mark.parametrize(
    "name", [name for name, (_, groups) in ZOO.items() if groups and groups[0][0] == "chain"]
)
def test_step_functions_agree_with_the_batched_density(name):
    problem = analyse(ZOO[name][0])
    (latents,) = problem.groups
    states = find_starts(problem, [{}] * 2)
    steps, path = latents.markov(), by_step(latents, latents.read(states))
    log_factors = [
        steps.log_factors(t, context, path[t - 1], path[t])
        for t, context in enumerate(steps.contexts(states)[1])
    ]
    prior, target = (sum(part.sum(-1) for part in column) for column in zip(*log_factors))
    lattice = build_trellis(latents, states[:, None], Candidates(latents.read(states)[:, None, None]))
    assert torch.allclose(target + lattice._rest[:, 0], problem.model.log_density(states))
    # With one particle, a conditional filter's estimate is the model's density over the prior's.
    rest = Filter(latents, latents.carried(), states[:, None], 1, conditional=True).log_total[:, 0]
    assert torch.allclose(prior + rest, problem.model.log_density(states))


LAWS = [
    lambda: dist.Normal(1.0, 2.0),
    lambda: dist.Exponential(2.0),
    lambda: dist.Beta(2.0, 0.7),
    lambda: dist.StudentT(3.0, 1.0, 2.0),
    lambda: dist.Laplace(1.0, 2.0),
    lambda: dist.HalfCauchy(2.0),
    lambda: dist.Uniform(1.0, 3.0),
    lambda: dist.Weibull(2.0, 1.5),
    lambda: dist.InverseGamma(3.0, 2.0),
    lambda: dist.Binomial(40, 0.3),
    lambda: dist.Geometric(0.2),
    lambda: dist.NegativeBinomial(4.0, 0.6),
    lambda: dist.Categorical(torch.tensor([0.2, 0.5, 0.3])),
    lambda: dist.Bernoulli(0.3),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law()).__name__)
def test_recorded_samplers_follow_their_distribution(law):
    def model():
        location()
        with pyro.plate("data", 2):
            pyro.sample("z", law())

    problem = analyse(model, params=["mu"])
    (latents,), state = problem.groups, problem.first_state[None]
    drawn = ConditionalSMC(latents, latents.markov(), 4001)(state[:, None], state).values[0, 0, 1:]
    values = problem.model.reader(["z"])(latents.write(state.expand(4000, -1), drawn)).cpu().numpy()
    assert stats.ks_2samp(values.ravel(), law().sample((8000,)).cpu().numpy()).pvalue > LEVEL
    assert stats.spearmanr(values).pvalue > LEVEL


OPERATIONS = [
    lambda x: x.t(),
    lambda x: x.flip(0),
    lambda x: x.roll(1, 1).tanh(),
    lambda x: x[1:, None].expand(-1, 2, -1).reshape(-1, x.shape[1]) if len(x) > 1 else x,
    lambda x: x.cumsum(0),
    lambda x: x.softmax(-1),
    lambda x: x - x.logsumexp(0, keepdim=True),
    lambda x: x @ torch.ones(x.shape[1], 2),
    lambda x: torch.cat([x, x[:1] * 2]),
    lambda x: x.tril(),
    lambda x: x.sort(1).values,
    lambda x: x[torch.tensor([0, -1, 0])],
    lambda x: x.gather(1, x.argmax(1, keepdim=True)),
    lambda x: x[:, (x[0] > 0).long() - 1],
    lambda x: x.clone().index_add_(0, torch.tensor([0]), x[-1:]),
    lambda x: x.scatter(1, x.argmin(1, keepdim=True), 0.5),
    lambda x: x.scatter_add(0, (x > 0).long() * (len(x) - 1), x.sin()),
    lambda x: x.index_put((torch.arange(len(x)), x.argmax(1)), x[:, 0]),
    lambda x: x.index_copy(1, x[0].argsort(), x.cos()),
    lambda x: x.index_fill(0, x[:, 0].argmax(), 1.5),
    lambda x: x.put(x.argmax(), x[0, 0], accumulate=True),
    lambda x: torch.diag(x)[None],
    lambda x: torch.fft.irfft(torch.fft.rfft(x, dim=0) * 1j + 1, n=len(x) + 1, dim=0),
    lambda x: (torch.view_as_complex(torch.stack([x, x.flip(1)], -1)).conj() * x - 2j).imag,
    lambda x: torch.nn.functional.pad(x, (1, 0), value=0.5),
    lambda x: torch.einsum("ij,ik->ijk", x, x[:, :2]).flatten(1),
    lambda x: x.where(torch.arange(x.shape[1]) % 2 == 0, x.var(0, correction=0)),
]


@given(st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=4))
def test_no_dependence_is_missed(operations):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([3, 4]).to_event(2))
        for operation in operations:
            x = operation(x)
        pyro.factor("y", x)

    torch.manual_seed(0)
    problem = analyse(model)
    record, state = problem.model, problem.first_state
    assert isinstance(record, RecordedModel), record.reason
    states = state + 3 * torch.eye(13)
    assert torch.allclose(
        record.log_density(states), SlowModel(problem.program, problem.layout, "").log_density(states)
    )
    for i in range(12):
        changed = (
            record.terms(states[i])["y", "density"] - record.terms(state)["y", "density"]
        ).abs() > 1e-12
        reads = record.per_term(record.reach(np.where(np.arange(13) == i, 0, -1))[1])
        claimed = dict(zip(record.nodes, reads))["y", "density"] == 0
        assert not (changed.cpu().numpy().ravel() & ~claimed).any()


ESCAPES = {
    "if": lambda z: z if z > 0 else -z,
    "item": lambda z: z.item(),
    "float": lambda z: float(z),
    "math": lambda z: math.sin(z),
    "numpy": lambda z: np.sin(z.cpu().numpy()),
    "array": lambda z: float(np.asarray(z.cpu())),
    "tolist": lambda z: z.tolist(),
    "max": lambda z: max(z, 0.0),
    "list index": lambda z: [0.0, 1.0][z > 0],
    "shape": lambda z: torch.ones(3)[torch.arange(3) < z].sum(),
    "equal": lambda z: float(torch.equal(z > 0, torch.tensor(True))),
    "legacy constructor": lambda z: torch.Tensor([z.cpu()])[0].item(),
}


@pytest.mark.parametrize("escape", ESCAPES)
def test_an_escape_takes_the_slow_path_with_one_warning_that_names_the_line(escape):
    def model():
        observe(torch.as_tensor(ESCAPES[escape](location())) + 0.0)

    with pytest.warns(SlowPathWarning, match=rf'test_record.py:\d+ `"{escape}"') as caught:
        run(MHAARKernel(model), draws=3, warmup=0)
    assert len(caught) == 1


def test_an_escape_that_the_model_catches_still_counts():
    def model():
        mu = location()
        try:
            sign = 1 if mu > 0 else -1
        except Exception:
            sign = 1
        observe(sign * mu)

    assert isinstance(analyse(model).model, SlowModel)


def test_a_value_that_leaves_unseen_is_caught_by_comparison_with_pyro():
    def model():
        z = effects()
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            hidden = z.sum()
        observe(z + hidden)

    assert "differs from Pyro's at site 'y'" in analyse(model).model.reason


def test_a_loop_folds_into_operations_that_do_not_grow_with_its_length():
    def model(steps):
        mu, x = location(), 0.0
        for t in range(steps):
            x = pyro.sample(f"x{t}", dist.Normal(mu + 0.9**t * x, 1.0 + t))
            if t % 7:
                pyro.sample(f"y{t}", dist.Poisson(x.sigmoid()), obs=torch.tensor(float(t % 3)))

    short, long = (analyse(model, steps) for steps in (20, 200))
    assert short.groups[0].cost[0] == long.groups[0].cost[0]
    assert len(set(long.groups[0].markov().kinds)) < 8


@pytest.mark.parametrize(
    "law, value",
    [
        (lambda mu: dist.Poisson(mu), 0.0),
        (lambda mu: dist.Bernoulli(probs=-2 * mu), 1.0),
        (lambda mu: dist.Pareto(-2 * mu, 1.0), 1.0),
        (
            lambda mu: dist.TransformedDistribution(
                dist.Exponential(1.0), dist.transforms.AffineTransform(-mu, 1.0)
            ),
            0.5,
        ),
    ],
)
def test_density_is_zero_where_log_prob_is_finite_nonsense(law, value):
    problem = analyse(lambda: pyro.sample("y", law(location()), obs=torch.tensor(value)))
    for model in (problem.model, SlowModel(problem.program, problem.layout, "")):
        assert model.log_density(torch.tensor([[-1.0, 0.0]])) == -math.inf


def test_float32_sums_over_100000_observations_keep_their_differences():
    torch.set_default_dtype(torch.float32)
    y = torch.randn(100_000) + 1
    problem = analyse(lambda: pyro.sample("y", dist.Normal(location(), 1.0), obs=y))
    mu = torch.tensor([1.0, 1.003]).double()
    ours = problem.model.log_density(torch.stack([mu, 0 * mu], 1))
    exact = -(y.double() - mu[:, None]).square().sum(1) / 2 - mu**2 / 8
    # Rounding errors add like a random walk: 1e-7 times the root of 100,000, with room to spare.
    assert abs(ours.diff() - exact.diff()) < 1e-3


@pytest.mark.parametrize("fixed", [False, True])
def test_rows_that_many_labels_pick_are_worked_on_once(fixed, monkeypatch):
    rater, y = torch.randint(2, (200,)), torch.randint(4, (200,))

    def model():
        table = pyro.sample("table", dist.Dirichlet(torch.ones(2, 3, 4)).to_event(2))
        with pyro.plate("items", 200):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            rows = table[rater, label] if fixed else table[0][label]
            pyro.sample("y", dist.Categorical(rows), obs=y)
            pyro.sample("z", dist.Normal((2 * rows).exp().sum(-1) * y, rows[:, 1]), obs=y.double())
            pyro.factor("cell", rows.gather(-1, label[:, None] + 1)[:, 0])

    ours = analyse(model).model
    monkeypatch.setattr(fast, "hoisted", lambda outputs, bound: outputs)
    plain = analyse(model).model
    states = 0.8 * torch.randn(50, ours.layout.size)
    states[:, 18:] = 2.9 * torch.rand(50, 201) - 0.45
    states[:5, 30] = torch.tensor([-1.0, -4.0, 3.0, 9.0, torch.nan])
    expected = plain.log_density(states)
    assert expected[5:].isfinite().all() and not expected[:4].isfinite().any()
    torch.testing.assert_close(ours.log_density(states), expected)
    assert ours.cost[1] < 0.7 * plain.cost[1]
