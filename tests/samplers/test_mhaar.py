import numpy as np
import pytest
import torch
from checks import LEVEL, SIGMAS, p_value
from scipy import stats
from toys import Finite, Gaussian, invariance, table, variant

from pyro_mhaar._core import proposals
from pyro_mhaar._core.acceptance import Proposal, staying
from pyro_mhaar._core.transforms import base
from pyro_mhaar._core.transforms.latents import non_centring_of
from pyro_mhaar._samplers import griddy_gibbs, metropolis, mhaar, single_site

TOY_TABLE = {
    2: [0.6667, 0.7778, 0.9090, 0.9717, 0.9911],
    5: [0.3333, 0.4444, 0.7674, 0.9284, 0.9774],
    10: [0.1818, 0.2562, 0.6530, 0.8869, 0.9641],
}


@pytest.mark.parametrize("a", TOY_TABLE)
def test_two_state_toy_reproduces_its_table(a):
    def auxiliary(start, target, count):
        u = torch.where(torch.rand(len(start), count) < 1 / (1 + a), a, 1 / a)
        return target[:, None].expand(-1, count, -1), u.log()

    for count, exact in zip([1, 2, 10, 100, 1000], TOY_TABLE[a]):
        state = torch.ones(min(40_000, 2_000_000 // count), 1)
        flip = Proposal(-state, torch.zeros(len(state)))
        new, _ = mhaar.mhaar(state, flip, lambda x: 0 * x[..., 0], auxiliary, count)
        assert abs((new < 0).double().mean() - exact) < SIGMAS * (exact * (1 - exact) / len(state)) ** 0.5


def redraw(zeros):
    """An auxiliary draw of both latents from a table that depends on the proposed θ."""
    law = torch.tensor(table(np.random.default_rng(3), 3, 9, zeros=zeros) + 0.02 * (zeros == 0))
    law /= law.sum(-1, keepdim=True)

    def auxiliary(start, target, count):
        a, b = start[:, :1].round().long(), target[:, :1].round().long()
        new, old = (
            torch.multinomial(law[b[:, 0]], count, True),
            (start[:, 1:3].round().long() * torch.tensor([3, 1])).sum(1, keepdim=True),
        )
        ends = target[:, None].repeat(1, count, 1)
        ends[..., 1], ends[..., 2] = new // 3, new % 3
        return ends, (law[a, old] / law[b, new]).log()

    return auxiliary


def by_latent(start, target):
    return torch.where(start[:, 1].round() == 0, 0.85, torch.where(target[:, 0] > start[:, 0], 0.6, 0.15))


def birth_first(start, target):
    return (1 + (target[:, 0] - start[:, 0]).round().sign()) / 2


ONE_MECHANISM = ("first = uniform(state, len(state)) < probability", "first = probability > -1")


@pytest.mark.parametrize(
    "zeros, omega, wrong",
    [
        (0, None, ()),
        (0.3, None, ()),
        (0, by_latent, ()),
        (0, birth_first, ()),
        (0, None, ONE_MECHANISM),
        (0, by_latent, ("    if omega:", "    if False:")),
        (0, by_latent, ("omega(new, state)", "omega(torch.cat([new[:, :1], state[:, 1:]], 1), state)")),
        (
            0.3,
            None,
            ("math.log(log_ratios.shape[-1])", "(log_ratios > -torch.inf).sum(-1).clamp(min=1).log()"),
        ),
    ],
)
def test_averaged_ratio(zeros, omega, wrong):
    toy, module = Finite(zeros=zeros), variant(mhaar, *wrong)
    density, auxiliary = toy.problem.model.log_density, redraw(zeros / 2)
    p = invariance(
        toy, lambda x, q: module.mhaar(x, q, density, auxiliary, 3, omega), 25_000 if zeros else 10_000, 10
    )
    assert (p < LEVEL) == bool(wrong)


@pytest.mark.parametrize("wrong", [(), ("(how * (size - 1))", "(how * (size - 1 - (value == 0).double()))")])
def test_changes_of_one_discrete_coordinate(wrong):
    toy = Finite()
    columns = [0, 1, 2], [True, True, False], [0.0] * 3, [3.0, 3.0, 1.0]
    auxiliary = variant(single_site, *wrong).SingleSiteChanges(*map(torch.tensor, columns))
    p = invariance(
        toy, lambda x, _: mhaar.mhaar(x, staying(x), toy.problem.model.log_density, auxiliary, 4), 20_000
    )
    assert (p < LEVEL) == bool(wrong)


@pytest.mark.parametrize("shape", [(1, 3, 2), (5, 2, 1)])
@pytest.mark.parametrize("spread", [0.0, 0.3])
@pytest.mark.parametrize("wrong", [(), ("after - before[:, None]", "0 * after")])
def test_carrying_latents_along(shape, spread, wrong):
    toy, module = Gaussian(*shape), variant(base, *wrong)
    density, carry = (
        toy.problem.model.log_density,
        module.NonCentred([non_centring_of(toy.latents, toy.frame())], spread),
    )

    def move(state, proposal):
        if spread:
            return mhaar.mhaar(state, proposal, density, carry, 3)
        return metropolis.metropolis(state, carry.along(state, proposal), density)

    assert (invariance(toy, move) < LEVEL) == bool(wrong)


@pytest.mark.parametrize("wrong", [(), ("(place * count).floor()", "count // 2")])
def test_gibbs_steps_along_one_parameter(wrong):
    move, state = variant(griddy_gibbs, *wrong).griddy_gibbs, torch.randn(40_000, 3)
    state[:, 2] = state[:, 0] + state[:, 2].abs()  # skewed, and tied to the first by a wall
    start = state

    def log_density(x):
        gap = x[..., 2] - x[..., 0]
        return torch.where(gap > 0, -(x[..., :2].square().sum(-1) + gap.square()) / 2, -torch.inf)

    for _ in range(8):
        state, _ = move(state, log_density, torch.tensor([0, 2]), torch.tensor([0.1, 0.4]), 4)
    assert torch.equal(state[:, 1], start[:, 1]) and (state != start)[:, ::2].double().mean() > 0.5
    x, gap = state[:, 0].cpu().numpy(), (state[:, 2] - state[:, 0]).cpu().numpy()
    cells = (4 * stats.norm.cdf(x)).astype(int) + 4 * (4 * stats.halfnorm.cdf(gap)).astype(int)
    assert (p_value(cells, [1] * 16) < LEVEL) == bool(wrong)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("wrong", [(), ("((freedom + size) / 2)", "(freedom / 4)")])
def test_parameter_proposal_is_right_with_a_poor_fit(dense, wrong):
    module = variant(proposals, *wrong)
    root = torch.tensor([[0.6, 0, 0], [0.5, 1.2, 0], [-0.3, 0.2, 0.8]])
    fit = module.Gaussian.of(torch.arange(3), torch.full((3,), 0.4), root if dense else root.diagonal())
    state, steps = torch.randn(20_000, 3), module.Steps(*torch.tensor([0.8, 0.7, 0.7]))
    for block in [slice(0, 2), slice(2, 3)] * 4:
        proposal = module.propose(state, fit, block, steps)[0]
        state, _ = metropolis.metropolis(state, proposal, lambda x: -x.square().sum(-1) / 2)
    cells = np.digitize(stats.norm.cdf(state.cpu().numpy()), [1 / 3, 2 / 3]) @ [1, 3, 9]
    assert (p_value(cells, [1] * 27) < LEVEL) == bool(wrong)
