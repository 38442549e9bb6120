"""Finds sites that are written on lines of their own, but that the record shows to be the steps of a loop."""

from collections import Counter, defaultdict

from pyro_mhaar._model.program.graph import Const, Node, Take, ancestors

from .fast import RecordedModel

# The fewest alike sites that count as a loop. Fewer are usually distinct parameters that share a prior.
_FEWEST = 5


def unite_alike_sites(model: RecordedModel) -> None:
    """Gives such sites one `origin`, as if a loop had made them.

    Sites are alike if their priors are computed by the same operations, and as many terms read each. Samplers
    try the sites of one origin together, and the record then proves or refutes their structure.
    """
    sites = model.layout.sites
    lines = Counter(site.origin for site in sites.values())
    lone = [
        name for name, site in sites.items() if lines[site.origin] == 1 and (name, "density") in model.nodes
    ]
    if len(lone) < _FEWEST:
        return
    # For each node: a number for the operations that lead to it, and a bit for each lone site that it reads.
    numbers: dict[tuple[object, ...], int] = {}
    history: dict[Node, int] = {}
    reads = {model.latents[name].unconstrained: 1 << i for i, name in enumerate(lone)}
    values = {latent.value for latent in model.latents.values()}
    for node in ancestors(model.nodes.values()):
        op = type(node.op) if isinstance(node.op, Const | Take) else node.op
        args = () if node in values else [history[arg] for arg in node.args]
        history[node] = numbers.setdefault((op, node.shape, *args), len(numbers))
        for arg in node.args:
            reads[node] = reads.get(node, 0) | reads.get(arg, 0)
    alike = defaultdict(list)
    for i, name in enumerate(lone):
        alike[history[model.nodes[name, "density"]]].append(i)
    for members in (each for each in alike.values() if len(each) >= _FEWEST):
        by_readers = defaultdict(list)
        for i in members:
            by_readers[sum(reads.get(term, 0) >> i & 1 for term in model.nodes.values())].append(
                sites[lone[i]]
            )
        for family in (each for each in by_readers.values() if len(each) >= _FEWEST):
            for site in family:
                site.origin = family[0].origin
