"""A stochastic block model: do the friendships in a karate club show the two factions into which it split?

The data are the 78 ties among 34 members (Zachary, 1977; `karate_club_graph` in networkx). Each member has a
latent faction, and a sociability, so that the factions need not explain who has many ties. The club that each
member joined after the split is not in the model, and is shown only for comparison.
"""

import matplotlib.pyplot as plt
import networkx
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, Predictive

from pyro_mhaar import MHAARKernel

PARAMETERS = ["intercept", "affinity", "spread"]
MEMBERS = 34
PAIRS = tuple(torch.triu_indices(MEMBERS, MEMBERS, 1))


def model(tied=None):
    intercept = pyro.sample("intercept", dist.Normal(-2.0, 2.0))
    affinity = pyro.sample("affinity", dist.HalfNormal(3.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("members", MEMBERS):
        sociability = pyro.sample("sociability", dist.Normal(0.0, spread))
    # Member 0 is the instructor. His faction is called 0, so that the two names cannot swap.
    with pyro.plate("others", MEMBERS - 1):
        faction = torch.cat([torch.zeros(1), pyro.sample("faction", dist.Bernoulli(0.5))])
    i, j = PAIRS
    logits = intercept + sociability[i] + sociability[j] + affinity * (faction[i] == faction[j])
    with pyro.plate("pairs", len(i)):
        pyro.sample("tied", dist.Bernoulli(logits=logits), obs=tied)


def load():
    adjacency = networkx.to_numpy_array(networkx.karate_club_graph(), weight=None)
    return {"tied": torch.tensor(adjacency).float()[PAIRS]}


def triangles(tied):
    """The number of triples who are all tied to each other, for each network in `tied` [..., pair]."""
    upper = torch.zeros(*tied.shape[:-1], MEMBERS, MEMBERS)
    upper[(..., *PAIRS)] = tied
    return (upper @ upper * upper).sum((-2, -1))


def main(draws=4000, figure="block_model.png"):
    pyro.set_rng_seed(0)
    tied = load()["tied"]
    mcmc = MCMC(MHAARKernel(model), num_samples=draws, warmup_steps=draws // 4)
    mcmc.run(tied)
    samples = mcmc.get_samples()
    for name in PARAMETERS:
        print(f"{name}: {samples[name].mean():.2f} ± {samples[name].std():.2f}")

    # The check: simulate new networks, and count their triangles, for which the model has no term.
    replicates = triangles(Predictive(model, mcmc.get_samples(500))()["tied"])

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    graph, chance = networkx.karate_club_graph(), torch.cat([torch.zeros(1), samples["faction"].mean(0)])
    places = networkx.spring_layout(graph, weight=None, seed=0)
    networkx.draw_networkx_edges(graph, places, ax=left, alpha=0.25)
    for club, marker, label in [
        ("Mr. Hi", "o", "joined the instructor"),
        ("Officer", "s", "joined the officers"),
    ]:
        members = [member for member, joined in graph.nodes(data="club") if joined == club]
        x, y = zip(*[places[member] for member in members])
        points = left.scatter(
            x, y, 90, chance[members], marker=marker, cmap="coolwarm", vmin=0, vmax=1, edgecolors="k"
        )
        left.plot([], [], "k" + marker, fillstyle="none", label=label)
    plt.colorbar(points, label="probability of the officers' faction")
    left.set(title="The factions, from the ties alone")
    left.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
    right.hist(replicates, 20, alpha=0.4, label="simulated networks")
    right.axvline(triangles(tied), color="k", label="observed")
    right.set(title="Posterior predictive check", xlabel="triangles", ylabel="networks")
    right.legend()
    plt.savefig(figure)
    return mcmc


if __name__ == "__main__":
    main()
