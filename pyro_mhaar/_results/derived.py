"""Derived quantities: the deterministic sites that the kept sites decide, at every draw."""

from collections.abc import Iterator

from torch import Tensor

from pyro_mhaar._batched.group import isolated
from pyro_mhaar._model.program.assembly import NotReal
from pyro_mhaar._model.program.graph import Graph, Node, Noise, ancestors
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.tracer import Tracer

from .batches import Piece, confirm, evaluate, joined
from .finished import FinishedRun
from .replay import ModelReplay, draw_at


def derived_quantities(run: FinishedRun, with_nan: bool = False) -> dict[str, Tensor]:
    """The deterministic sites that were not kept, `[draw, ...]`. `with_nan` pads integers with NaN too."""
    seen = any(site.role == "deterministic" and name not in run.draws for name, site in run.sites.items())
    # A site may belong to only some of the models of a reversible jump.
    if not (seen or run.index in run.draws):
        return {}
    pieces: list[Piece] = []
    with isolated():
        for rows in run.rows_by_model():
            last = ModelReplay(run.program, draw_at(run.draws, int(rows[-1])))
            if seen or last.deterministic():
                try:
                    pieces.append(_by_record(run, rows, last))
                except (Escape, NotReal):
                    pieces += _by_running(run, rows)
    return joined(pieces, run.size.numel(), with_nan)


def _by_record(run: FinishedRun, rows: Tensor, last: ModelReplay) -> Piece:
    """In batches, by a recording that `last`, a plain run at the last row, checks. May raise `Escape`."""
    tracer = Tracer(Graph())
    with tracer.tracing():
        traced = ModelReplay(run.program, draw_at(run.draws, int(rows[0])), tracer, run.index)
    nodes = {name: tracer.memory.node(value) for name, value in traced.deterministic().items()}
    # Sites that were not kept count as noise. Other noise is the model's own, and differs at each draw.
    tainted: set[Node] = set()
    for node in ancestors(nodes.values()):
        if isinstance(node.op, Noise) or not tainted.isdisjoint(node.args):
            tainted.add(node)
    noisy = {name for name, node in nodes.items() if node in tainted}
    if noisy & traced.certain or nodes.keys() != last.deterministic().keys():
        raise Escape
    nodes = {name: node for name, node in nodes.items() if name not in noisy}
    values = evaluate(list(nodes.values()), traced.leaves, run, rows)
    confirm([value[-1] for value in values], [last.sites[name].value for name in nodes])
    return rows, dict(zip(nodes, values))


def _by_running(run: FinishedRun, rows: Tensor) -> Iterator[Piece]:
    """By one run of the model for each draw."""
    for row in rows.split(1):
        replay = ModelReplay(run.program, draw_at(run.draws, int(row)))
        values = replay.deterministic()
        yield row, {name: value.cpu()[None] for name, value in values.items() if name in replay.certain}
