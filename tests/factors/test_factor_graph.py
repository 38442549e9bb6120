"""The factor graph against the density that it was made from."""

import networks
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from networks import COUPLED, Listed
from toys import analyse

from pyro_mhaar._audit.views import faulty_neighbourhoods
from pyro_mhaar._model.factors import neighbourhoods
from pyro_mhaar._model.factors.arrays import distinct_rows
from pyro_mhaar._model.factors.colouring import colours
from pyro_mhaar._model.factors.graph import FactorGraph
from pyro_mhaar._model.program.assembly import Flat


def scopes_of(graph):
    factor, variable = graph.scopes.pairs(graph.factors)
    return [set(variable[factor == i].tolist()) for i in range(len(graph.factors))]


@pytest.mark.parametrize("model", COUPLED)
def test_the_factors_add_up_and_read_only_their_scopes(model):
    toy = Listed(model)
    graph = FactorGraph(toy.problem.model, toy.names)
    tape = toy.problem.model.tape([Flat(graph.scalars.nodes([graph.factors]))])
    (values,) = tape(toy.states)
    rest = (toy.log_densities - values.sum(1))[toy.log_densities.isfinite()]
    assert rest.std() < 1e-9 and not values.sum(1)[~toy.log_densities.isfinite()].isfinite().any()
    values = values.nan_to_num().reshape(*toy.shape, -1)
    for variable in range(len(toy.shape)):
        changes = (values.diff(dim=variable) != 0).flatten(0, -2).any(0).tolist()
        assert all(variable in scope for scope, changed in zip(scopes_of(graph), changes) if changed)


@pytest.mark.parametrize(
    ("model", "widest"), [(networks.lattice, 2), (networks.adjacency, 2), (networks.blocks, 2)]
)
def test_sums_are_split_and_constant_zeros_link_nothing(model, widest):
    toy = Listed(model)
    assert max(map(len, scopes_of(FactorGraph(toy.problem.model, toy.names)))) == widest


@pytest.mark.parametrize("model", COUPLED)
def test_local_changes_are_those_of_the_density(model):
    toy = Listed(model)
    local, start = toy.problem.structure.neighbourhoods(toy.names), toy.start(300)
    values = torch.stack([start, toy.start(300), toy.start(300)], 1)[..., toy.index]

    def choose(log_weights, levels):
        wanted = (3 * levels).long()
        return wanted * log_weights.gather(1, wanted).isfinite()

    end, change = local.sweep(start, values, 0 * values, torch.rand(300, 1, len(toy.index)), choose)
    assert (end != start).any(1).double().mean() > 0.9
    torch.testing.assert_close(
        change, toy.problem.model.log_density(end) - toy.problem.model.log_density(start)
    )


def test_a_lattice_has_two_colours_and_a_complete_graph_one_for_each_node():
    for model, count in (networks.lattice, 2), (networks.blocks, 6), (networks.selection, 10):
        toy = Listed(model)
        assert toy.problem.structure.neighbourhoods(toy.names).colours == count


def test_a_running_sum_returns_to_exactly_zero(monkeypatch):
    """Without the allowance for rounding, the rate ends below zero, where the density is zero."""

    def switched_off():
        toy = Listed(networks.sources)
        start = toy.states[-1:].repeat(40, 1)
        start[:, 0] = torch.linspace(-1, 1, 40)
        values = torch.stack([start, 0 * start], 1)[..., toy.index]
        local = toy.problem.structure.neighbourhoods(toy.names)
        return local.sweep(start, values, 0 * values, 0 * values[:, :1] + 1, lambda _, levels: levels.long())[
            1
        ]

    assert switched_off().isfinite().all()
    monkeypatch.setattr(neighbourhoods, "_ROUNDING", 0.0)
    assert not switched_off().isfinite().all()


def test_a_sum_with_an_infinite_addend_is_computed_again():
    def model():
        theta, z = pyro.sample("theta", dist.Normal(0.0, 1.0)), networks._bits("z", 10)
        barred = torch.where(z > 0, torch.tensor([0.0, 0.5] * 5).log(), 0.0)
        pyro.factor("either", torch.logaddexp(barred.sum(), theta))

    test_local_changes_are_those_of_the_density(model)


def test_the_audit_finds_a_stale_cache(monkeypatch):
    toy = Listed(networks.selection)
    base, point = toy.states[0], toy.states[-1]
    assert not faulty_neighbourhoods(toy.problem.structure.neighbourhoods(toy.names), base, point)
    places = neighbourhoods.Neighbourhoods.place_of
    monkeypatch.setattr(
        neighbourhoods.Neighbourhoods,
        "place_of",
        lambda self, scalars: places(self, scalars) * (scalars < self.scalars.count),
    )
    assert faulty_neighbourhoods(analyse(networks.selection).structure.neighbourhoods(toy.names), base, point)


@given(
    arrays(
        np.int64, st.tuples(st.integers(0, 12), st.integers(1, 14)), elements=st.sampled_from([-1, 0, 2**40])
    )
)
def test_distinct_rows(table):
    first, inverse = distinct_rows(table)
    assert (table[first][inverse] == table).all() and len(first) == len(set(map(tuple, table)))
    assert (np.diff(first) > 0).all()


@given(arrays(bool, st.tuples(st.integers(1, 30), st.integers(1, 80)), fill=st.nothing()))
def test_no_factor_has_two_variables_of_one_colour(scopes):
    found = colours(*np.nonzero(scopes), scopes.shape[1])
    assert all(len(set(found[scope])) == scope.sum() for scope in scopes)


def test_sites_on_lines_of_their_own_are_grouped_as_a_loop_would_be():
    def model():
        first = pyro.sample("first", dist.Normal(0.0, 1.0))
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        c = pyro.sample("c", dist.Normal(0.0, 1.0))
        d = pyro.sample("d", dist.Normal(0.0, 1.0))
        e = pyro.sample("e", dist.Normal(0.0, 1.0))
        for i, effect in enumerate([a, b, c, d, e]):
            pyro.sample(f"y_{i}", dist.Poisson((first + effect).exp()), obs=torch.tensor(1.0 * i))

    structure = analyse(model, method="MHAAR-RB").structure
    assert structure.params == ["first"] and [group.names for group in structure.groups] == [list("abcde")]


@pytest.mark.parametrize("root", [torch.sqrt, torch.rsqrt, lambda x: x**0.3, lambda x: x**x])
def test_zero_times_the_root_of_a_negative_number_has_no_density(root):
    def model():
        theta = pyro.sample("theta", dist.Normal(3.0, 1.0).expand([3]).to_event(1))
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([3]).to_event(1))
        pyro.factor("tilt", (z * z.roll(1) * root(theta)).sum())

    recorded = analyse(model).model
    graph = FactorGraph(recorded, ["z"])
    tape = recorded.tape([Flat(graph.scalars.nodes([graph.tables.entries]))])
    states = torch.zeros(2, recorded.layout.size)
    states[:, :3] = torch.tensor([[0.5], [-0.5]])
    assert recorded.log_density(states).isfinite().tolist() == [True, False]
    # The first entry of a table is that for zeros.
    at_zeros = tape(states)[0][:, graph.tables.start].sum(1)
    assert at_zeros.isfinite().tolist() == [True, False]
