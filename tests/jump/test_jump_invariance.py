"""Thousands of chains start from exact posterior draws, made by rejection, and must stay distributed so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from scipy import stats

from pyro_mhaar import Jump, ReversibleJumpKernel
from pyro_mhaar._jump import link, tracing
from pyro_mhaar._jump.multiple_jump import multiple_jump

PRIOR = [0.3, 0.25, 0.25, 0.2]
OBSERVED, NOISE = 1.5, 0.15


class Case(NamedTuple):
    """`sites(k, sample)` samples a model's sites, singly or in a batch, and returns the mean of the datum."""

    sites: Callable
    #: A second statistic of the values, which the datum does not pin down.
    probe: Callable

    def model(self):
        k = int(pyro.sample("k", dist.Categorical(torch.tensor(PRIOR))))
        mean = self.sites(k, lambda name, law, events=0: pyro.sample(name, law.to_event(events)))
        pyro.sample("y", dist.Normal(mean, NOISE), obs=torch.tensor(OBSERVED))

    def exact(self, proposals):
        """For each k, values and their means."""
        found = {}
        for k, count in enumerate(dist.Multinomial(proposals, torch.tensor(PRIOR)).sample().long().tolist()):
            values = {}

            def sample(name, law, events=0, values=values, count=count):
                values[name] = law.to_event(events).expand([count]).sample()
                return values[name]

            mean = self.sites(k, sample)
            kept = torch.rand(count).log() < -0.5 * ((mean - OBSERVED) / NOISE) ** 2
            found[k] = {name: value[kept] for name, value in values.items()}
        return found

    def statistics(self, by_k):
        rows = []
        for k, values in by_k.items():
            mean = self.sites(k, lambda name, *_, values=values: values[name])
            rows.append(torch.stack([torch.full_like(mean, k), mean, self.probe(values)], 1))
        return torch.cat(rows).cpu().numpy()


def dependent_sites(k, sample):
    """Priors and supports that read k, a shared site and each other; unlike elements; a newborn integer."""
    scale = sample("scale", dist.LogNormal(0.0, 0.4))
    bound = sample("bound", dist.Uniform(0.0, k + 1.0))
    rates = (1 + k) * (1 + torch.arange(k)) / scale[..., None]
    mean = sample("x", dist.Gamma(2.0, rates), 1).sum(-1) + 1.5 * bound / (k + 1)
    if k >= 2:
        extra = sample("extra", dist.Uniform(-bound, bound))
        mean = mean + 0.5 * extra + 0.3 * sample("count", dist.Poisson(extra.abs()))
    return mean


def tied_sites(k, sample):
    """A simplex that grows, a site that vanishes as k rises, and one that grows along two axes."""
    weights = sample("weights", dist.Dirichlet(torch.ones(k + 2)))
    table = sample("x", dist.Normal(torch.zeros(k + 1, k + 1), 0.5), 2)
    mean = 3 * weights[..., 0] + table[..., 0, -1]
    return mean + sample("early", dist.Exponential(1.0)) if k < 2 else mean


def load_sites(k, sample):
    shared = sample("shared", dist.LogNormal(0.0, 0.3))
    loads = sample("x", dist.Gamma(2.0, 3.0).expand([k + 1]), 1)
    return shared * loads.square().sum(-1)


def weight_sites(k, sample):
    weights = sample("x", dist.Dirichlet(torch.full([k + 2], 1.5)))
    return 3 * weights.square().sum(-1)


def last(values):
    return values["x"].flatten(1)[:, -1] if values["x"].numel() else values["scale"]


DEPENDENT, TIED, LOADS, WEIGHTS = (
    Case(s, last) for s in (dependent_sites, tied_sites, load_sites, weight_sites)
)


def splitting(spare=1, **options):
    """Cuts a random element in two. The model has `spare` more elements than k."""

    def draw_up(values):
        place = pyro.sample("place", dist.Categorical(torch.ones(int(values["k"]) + spare)))
        pyro.sample("share", dist.Beta(1 + values["x"][place], 2.0))

    def draw_down(values):
        pyro.sample("place", dist.Categorical(1 / (0.5 + values["x"][:-1])))

    def up(values, draws):
        x, place = values["x"], draws["place"]
        piece = x[place] * draws["share"]
        return {"x": torch.cat([x - piece * (torch.arange(len(x)) == place), piece[None]])}, {"place": place}

    def down(values, draws):
        x, piece, place = values["x"][:-1], values["x"][-1], draws["place"]
        x = x + piece * (torch.arange(len(x)) == place)
        return {"x": x}, {"place": place, "share": piece / x[place]}

    return Jump(up, down, draw_up, draw_down, **options)


def placed(case, proposals, **options):
    chains = ReversibleJumpKernel(case.model, **options)._start((), {}, 0, [{}])
    starts = []
    for k, values in case.exact(proposals).items():
        space = chains.models.space(k)
        states = space.enter(torch.vmap(space.packing.pack)(values))
        states[:, -1] = 0
        starts += [(k, state) for state in space.jittered(states)]
    chains.place(starts)
    return chains


def moved(case, proposals, rounds, move, **options):
    chains = placed(case, proposals, **options)
    rate = np.mean([getattr(chains, move)().accepted.double().mean().item() for _ in range(rounds)])
    assert rate > 0.05  # chains that stand still are invariant too
    by_k = {}
    for k, group in chains.groups.items():
        space = chains.models.space(k)
        by_k[k] = torch.vmap(space.packing.unpack)(space.leave(group.point.state)[:, :-1])
    return by_k


def p_value(case, proposals=60_000, rounds=12, move="jump", **options):
    """Of a test that the moved chains and fresh exact draws have one law."""
    ours = case.statistics(moved(case, proposals, rounds, move, **{"num_particles": 6, **options}))
    exact = case.statistics(case.exact(5 * proposals))
    table = []
    for k in range(len(PRIOR)):
        parts = [rows[rows[:, 0] == k, 1:] for rows in (ours, exact)]
        cuts, middle = np.quantile(parts[1][:, 0], [0.1, 0.5, 0.9]), np.median(parts[1][:, 1])
        cells = [2 * np.digitize(part[:, 0], cuts) + (part[:, 1] > middle) for part in parts]
        table.append([np.bincount(cell, minlength=8) for cell in cells])
    table = np.concatenate(table, 1)
    return stats.chi2_contingency(table[:, table.any(0)]).pvalue


def varying_omega(values, new_k):
    return torch.sigmoid(3 * values["x"][-1] - 0.7 * new_k)


@pytest.mark.parametrize(
    "case, options",
    [
        pytest.param(DEPENDENT, {}, id="births"),
        pytest.param(DEPENDENT, {"move": "step"}, id="whole sweeps"),
        pytest.param(TIED, {}, id="tied elements"),
        pytest.param(LOADS, {"num_particles": 1}, id="plain"),
        pytest.param(LOADS, {"jumps": [splitting(), "prior"]}, id="split and births"),
        pytest.param(LOADS, {"jumps": splitting(omega=0.3)}, id="constant omega", marks=pytest.mark.slow),
        pytest.param(LOADS, {"jumps": splitting(omega=varying_omega)}, id="varying omega"),
        pytest.param(WEIGHTS, {"jumps": splitting(spare=2, omega=0)}, id="split of a simplex"),
        pytest.param(DEPENDENT, {"annealing_steps": 3, "num_particles": 1}, id="annealed"),
        pytest.param(
            LOADS,
            {"annealing_steps": 2, "num_particles": 2, "jumps": splitting()},
            id="annealed splits",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_posterior_is_invariant(case, options):
    assert p_value(case, **options) > LEVEL


@pytest.mark.parametrize("case, jumps", [(DEPENDENT, "prior"), (LOADS, splitting())], ids=["births", "split"])
def test_averaging_by_one_mechanism_is_not_invariant(case, jumps, monkeypatch):
    monkeypatch.setattr(link, "multiple_jump", lambda *args, first: multiple_jump(*args, first=True))
    assert p_value(case, jumps=jumps) < LEVEL


def test_a_jump_without_its_jacobian_is_not_invariant(monkeypatch):
    monkeypatch.setattr(tracing.Batched, "log_jacobian", lambda self, rows, *_: rows.new_zeros(len(rows)))
    assert p_value(LOADS, jumps=splitting()) < LEVEL


def test_annealing_raises_the_acceptance_rate():
    def chances(steps):
        chains = placed(LOADS, 60_000, num_particles=1, annealing_steps=steps)
        scales = chains.models.scales(1) if steps else None
        return chains.models.link(0, 1, 0).jump(chains.groups[0].point, 0, scales)[1].accepted.double()

    assert stats.ttest_ind(chances(60).cpu(), chances(0).cpu(), alternative="greater").pvalue < LEVEL


def unrecordable(monkeypatch):
    def refuse(*_):
        raise tracing.Escape("refused")

    monkeypatch.setattr(tracing.Batched, "_record", refuse)


@pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")
@pytest.mark.parametrize("case, jumps", [(DEPENDENT, "prior"), (LOADS, splitting())], ids=["births", "split"])
def test_the_slow_path_gives_the_recorded_ratios(case, jumps, monkeypatch):
    def ways():
        atlas = ReversibleJumpKernel(case.model, jumps=jumps)._start((), {}, 0, [{}]).models
        return atlas.link(1, 2, 0), atlas.space(1).examples[:12]

    fast, states = ways()
    unrecordable(monkeypatch)
    slow, _ = ways()
    assert slow.slow_reason and not fast.slow_reason
    for side in (0, 1):
        draws = slow._directions[side].draw(states)
        ours, theirs = (each._directions[side].apply(states, draws) for each in (slow, fast))
        assert ours.end.density.isfinite().all()
        torch.testing.assert_close(ours, theirs)
        states = ours.end.state


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")
def test_the_slow_path_is_invariant(monkeypatch):
    unrecordable(monkeypatch)
    assert p_value(DEPENDENT, proposals=12_000, rounds=4, num_particles=2) > LEVEL
