"""Local Gibbs sweeps leave their target invariant, and kernels sample models with coupled discrete sites."""

import networks
import numpy as np
import pytest
import torch
from checks import assert_moments, moments, run
from natively import assert_native_is_eager, on_the_cpu, program_of
from networks import COUPLED, Listed
from toys import Gaussian as Linear
from toys import invariance, variant
from warps import warps

from pyro_mhaar import MHAARKernel, MHAARRBKernel
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._model.factors import neighbourhoods
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers import local_gibbs


def sweep_of(toy, module=local_gibbs):
    layout, index = toy.problem.layout, torch.tensor(toy.index)
    move = module.LocalGibbs(sites=toy.names, categories=max(toy.shape) * bool(layout.categorical.any()))
    return move.bind(toy.problem, Tuning(Gaussian.of(index, 0.0 * index, 2.0 + 0.0 * index), []))


@pytest.mark.parametrize("model", COUPLED)
def test_a_sweep_is_invariant(model):
    toy = Listed(model)
    assert invariance(toy, sweep_of(toy), steps=3) > 1e-3


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (networks.nested, ("0.0, -torch.inf)", "0.0, 0.0)")),
        (networks.counts, ("(count * uniform(", "(2 * uniform(")),
        (networks.counts, ("_SPACING * scale *", "_SPACING * (current - 4).abs().square() *")),
    ],
)
def test_a_wrong_sweep_is_not(model, change):
    toy = Listed(model)
    assert invariance(toy, sweep_of(toy, variant(local_gibbs, *change)), chains=10_000, steps=4) < 1e-6


@pytest.mark.parametrize("change", [(), ("(count * uniform(", "(2 * uniform(")])
def test_a_sweep_over_reals(change):
    toy = Linear(steps=4, running=True)
    sites, index = tuple(toy.problem.layout.sites), torch.arange(len(toy.mean))
    move = variant(local_gibbs, *change).LocalGibbs(sites=sites, categories=0)
    sweep = move.bind(toy.problem, Tuning(Gaussian.of(index, 0.0 * index, 1.0 + 0.0 * index), []))
    found = invariance(toy, sweep, steps=4)
    assert found < 1e-6 if change else found > 1e-3


def test_a_sweep_that_updates_neighbours_together_is_wrong(monkeypatch):
    toy, colours = Listed(networks.blocks), neighbourhoods.colours
    monkeypatch.setattr(neighbourhoods, "colours", lambda *graph: colours(*graph) // 2)
    assert invariance(toy, sweep_of(toy), steps=3) < 1e-6


@on_the_cpu
@pytest.mark.parametrize("model", COUPLED)
@pytest.mark.quick_one_in(3)
def test_native_code_and_emulated_cuda(model):
    toy = Listed(model)
    local, start = toy.problem.structure.neighbourhoods(toy.names), toy.start(5)
    values = torch.stack([start, toy.start(5)], 1)[..., toy.index]

    def function(start, values, levels):
        return list(local.sweep(start, values, 0 * values, levels, local_gibbs.in_proportion))

    rows = [start, values, torch.rand(5, 1, len(toy.index))]
    assert_native_is_eager(function, *rows)
    with warps() as on_warps:
        program = program_of(function, *rows)
        torch.testing.assert_close(on_warps(program)(rows, 0), program(rows, 0))


@pytest.mark.parametrize(
    ("model", "how"),
    [(model, how) for model in COUPLED for how in ("default", "local")]
    + [(model, "MHAAR-RB") for model in (networks.pedigree, networks.entering_once, networks.semi_markov)],
)
@pytest.mark.quick_one_in(9)
def test_the_posterior(model, how):
    toy, grid = Listed(model), np.linspace(-5, 5, 81)
    states, first = toy.states.clone(), toy.problem.layout.sites[toy.names[0]]
    joint = torch.stack(
        [toy.problem.model.log_density(states.index_fill(1, torch.tensor(0), at)) for at in grid]
    )
    torch.set_default_dtype(torch.float32)
    options = {"samplers": {"local Gibbs": True}, "params": ["theta", *toy.names]} if how == "local" else {}
    kernel = (MHAARRBKernel if how == "MHAAR-RB" else MHAARKernel)(model, **options)
    draws = run(kernel, draws=4000, warmup=300).get_samples()
    assert how != "MHAAR-RB" or "variable elimination" in kernel.explain()
    assert_moments(draws["theta"], *moments(grid, joint.logsumexp(1).cpu().numpy()))
    total = moments(
        first.read(states).reshape(len(states), -1).sum(1).cpu().numpy(), joint.logsumexp(0).cpu().numpy()
    )
    assert_moments(draws[first.name].reshape(4000, -1).sum(1), *total)
