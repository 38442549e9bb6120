"""Proposals for a particle filter that use each step's observation (a guided filter).

A count that is observed through binomial thinning is drawn from its exact conditional distribution. Any other
binomial, Poisson or normal site is shifted by a linearised update, as in an extended Kalman filter. The
weights are the model's own density over the proposal's, so a poor shift costs only efficiency.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Cast,
    Core,
    Draw,
    Expand,
    Node,
    Pointwise,
    Reshape,
    Where,
    ancestors,
    positions,
)
from pyro_mhaar._model.record.model_run import Latent, Observation, SiteProposal

from .timeline import Timeline

# The type of the proposals' nodes, as of all tape arithmetic.
_DOUBLE = torch.float64
# Keeps rates and probabilities off 0 and 1, so that their logarithms are finite.
_TINY = 1e-15
# Largest factor by which a shift may change a rate or a probability. The linearisation is poor far from the
# prior.
_MOST_TILT = 6.0
# Factor on a shifted normal's scale, up to the prior's scale. Too narrow a proposal gives erratic weights.
_WIDER = 1.15
# The graph operation that sums the last dimension.
_ROW_SUM = Core(ops.Bound(torch.sum, (ops.Slot(0), -1)), (1,), 0)


def _draw_binomial(least: Tensor, total: Tensor, probability: Tensor) -> Tensor:
    return least + ops.draw_binomial(total - least, probability.clamp(_TINY, 1 - _TINY))


def _log_binomial(value: Tensor, least: Tensor, total: Tensor, probability: Tensor) -> Tensor:
    probability, more, rest = probability.clamp(_TINY, 1 - _TINY), value - least, total - value
    ways = (total - least + 1).lgamma() - (more + 1).lgamma() - (rest + 1).lgamma()
    return ways + more * probability.log() + rest * (-probability).log1p()


def _draw_poisson(least: Tensor, rate: Tensor) -> Tensor:
    return least + ops.draw_poisson(rate.clamp(min=_TINY))


def _log_poisson(value: Tensor, least: Tensor, rate: Tensor) -> Tensor:
    rate = rate.clamp(min=_TINY)
    return (value - least) * rate.log() - rate - (value - least + 1).lgamma()


def _draw_normal(location: Tensor, scale: Tensor) -> Tensor:
    return location + scale * ops.draw_normal(location)


def _log_normal(value: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    return -((value - location) / scale).square() / 2 - scale.log() - math.log(2 * math.pi) / 2


def _unseen_probability(probability: Tensor, seen: Tensor) -> Tensor:
    """The probability of success in a trial that was not counted, if a success is seen with `seen`."""
    return probability * (1 - seen) / (1 - probability * seen).clamp(min=_TINY)


def _unseen_rate(rate: Tensor, seen: Tensor) -> Tensor:
    return rate * (1 - seen)


def _binomial_spread(total: Tensor, probability: Tensor) -> Tensor:
    return (total * probability * (1 - probability)).sqrt()


def _shift(score: Tensor, information: Tensor) -> Tensor:
    """The linearised posterior mean minus the prior mean, in prior standard deviations."""
    return (score / (1 + information)).nan_to_num(0.0, 0.0, 0.0)


def _tilted_probability(total: Tensor, probability: Tensor, shift: Tensor) -> Tensor:
    moved = probability + shift * (probability * (1 - probability) / total.clamp(min=1)).sqrt()
    return moved.clamp(probability / _MOST_TILT, 1 - (1 - probability) / _MOST_TILT)


def _tilted_rate(rate: Tensor, shift: Tensor) -> Tensor:
    return (rate + shift * rate.sqrt()).clamp(rate / _MOST_TILT, rate * _MOST_TILT + 1)


def _narrowed(scale: Tensor, information: Tensor) -> Tensor:
    return scale * (_WIDER * (1 + information.nan_to_num(0.0, 0.0, 0.0).abs()).rsqrt()).clamp(max=1)


def _blurred(precision: Tensor, gradient: Tensor, repeats: Tensor) -> Tensor:
    """An observation's precision, with the variance from a site that is still to be drawn added.

    That variance counts `repeats` times, since all the elements that observe the site share it.
    """
    return precision / (1 + precision * repeats * gradient.square())


def _product(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    return first * second * third


def _bare(node: Node) -> Node:
    """The node without the operations that only change its type or add dimensions of size 1."""
    while node.args and node.size == node.args[0].size:
        widens = isinstance(node.op, Pointwise) and isinstance(node.op.run, Cast) and node.dtype.itemsize >= 4
        if not (widens or isinstance(node.op, Reshape | Expand)):
            break
        node = node.args[0]
    return node


class Lookahead:
    """Builds `proposals`: for each step, each site's proposal given that step's observations."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._graph, model = timeline, timeline.graph, timeline.model
        seen = defaultdict(list)
        for each in model.observations.values():
            if not timeline.span(each.value):
                seen[timeline.last(each.mean)].append(each)
        sites = {latent.unconstrained: latent for latent in model.latents.values()}
        #: Whether any proposal differs from the prior, and whether any is an approximate shift.
        self.looks = self.guesses = False
        self.proposals = timeline.proposals(guided=False)
        for time, step in enumerate(self.proposals):
            latents = [sites[leaf] for leaf in step]
            for i, latent in enumerate(latents):
                proposal = self._thinned(latent, seen[time], latents[i:]) or self._shifted(
                    latents[i:], seen[time]
                )
                step[latent.unconstrained], self.looks = (
                    proposal or step[latent.unconstrained],
                    self.looks or bool(proposal),
                )

    def _apply(self, run: Callable, *args: Node) -> Node:
        return self._graph.pointwise(run, [self._graph.cast(arg, _DOUBLE) for arg in args], _DOUBLE)

    def _proposal(self, latent: Latent, draw: Callable, density: Callable, *parameters: Node) -> SiteProposal:
        graph, shape = self._graph, latent.unconstrained.shape
        args = [graph.expand(graph.cast(each, _DOUBLE), shape) for each in parameters]
        drawn = graph.add(Draw(draw), [self._timeline.model.batch, *args], shape, _DOUBLE)
        return SiteProposal(drawn, [self._apply(density, latent.value, *args)])

    def _read(self, node: Node, latents: Sequence[Latent]) -> list[Latent]:
        """Those of a step's sites that the node reads."""
        time = self._timeline.last(latents[0].unconstrained)
        read = set(ancestors([node], Where(lambda each: self._timeline.last(each) < time)))
        return [latent for latent in latents if latent.unconstrained in read]

    def _thinned(
        self, latent: Latent, seen: Sequence[Observation], waiting: Sequence[Latent]
    ) -> SiteProposal | None:
        """The conditional distribution of a binomial or Poisson count given a thinning of it, or None."""
        graph, shape = self._graph, latent.unconstrained.shape
        for each in seen if latent.total or latent.rate else ():
            if not (each.total and each.probability and _bare(each.total) is _bare(latent.value)):
                continue
            full = np.broadcast_shapes(each.value.shape, each.probability.shape, each.total.shape)
            if math.prod(full) != latent.unconstrained.size or self._read(each.probability, waiting):
                continue
            least, share = (
                graph.reshape(graph.expand(part, full), shape) for part in (each.value, each.probability)
            )
            if latent.total and latent.probability:
                probability = self._apply(_unseen_probability, latent.probability, share)
                return self._proposal(latent, _draw_binomial, _log_binomial, least, latent.total, probability)
            assert latent.rate is not None
            rate = self._apply(_unseen_rate, latent.rate, share)
            return self._proposal(latent, _draw_poisson, _log_poisson, least, rate)
        return None

    def _moments(self, latent: Latent) -> tuple[Node, Node] | None:
        """The prior's mean and standard deviation."""
        if latent.total and latent.probability:
            both = latent.total, latent.probability
            return self._apply(torch.mul, *both), self._apply(_binomial_spread, *both)
        if latent.rate:
            return latent.rate, self._apply(torch.sqrt, latent.rate)
        return (latent.location, latent.scale) if latent.normal and latent.location and latent.scale else None

    def _guessed(self, nodes: Sequence[Node], waiting: Sequence[Latent], raised: Latent | None) -> list[Node]:
        """The nodes with the `waiting` sites at their prior means, and `raised` one standard deviation up."""
        graph, known = self._graph, dict[Node, Node]()
        time = self._timeline.last(waiting[0].unconstrained)
        kept = Where(lambda node: node in known or self._timeline.last(node) < time)
        for latent in waiting:
            mean, spread = graph.substitute(self._moments(latent) or (), known, kept)
            value = self._apply(torch.add, mean, spread) if latent is raised else mean
            known[latent.value] = graph.cast(graph.expand(value, latent.value.shape), latent.value.dtype)
        return graph.substitute(nodes, known, kept)

    def _summed(self, node: Node, full: tuple[int, ...], shape: tuple[int, ...]) -> Node:
        """`node` summed over the elements of an observation that belong to each element of a site."""
        graph, owners = self._graph, np.broadcast_to(positions(shape), full).ravel()
        rows = graph.take(graph.expand(node, full), np.argsort(owners, kind="stable").reshape(*shape, -1))
        return (
            graph.add(_ROW_SUM, [rows], shape, _DOUBLE) if rows.shape[-1] > 1 else graph.reshape(rows, shape)
        )

    def _evidence(self, waiting: Sequence[Latent], seen: Observation) -> list[Node] | None:
        """The observation's linearised score and information for the first waiting site, standardised."""
        graph, read, shape = self._graph, self._read(seen.mean, waiting), waiting[0].unconstrained.shape
        if not read or read[0] is not waiting[0] or not all(map(self._moments, read)):
            return None
        full = np.broadcast_shapes(seen.value.shape, seen.mean.shape, seen.precision.shape)
        if len(shape) > len(full) or any(own not in (1, size) for own, size in zip(shape[::-1], full[::-1])):
            return None
        mean, precision = self._guessed([seen.mean, seen.precision], read, None)
        gradients = [self._apply(torch.sub, *self._guessed([seen.mean], read, each), mean) for each in read]
        repeats = graph.scalar(math.prod(full) / math.prod(shape), _DOUBLE)
        for gradient in gradients[1:]:
            precision = self._apply(_blurred, precision, gradient, repeats)
        gaps = self._apply(torch.sub, seen.value, mean), gradients[0]
        found = [
            self._summed(self._apply(_product, gap, gradients[0], precision), full, shape) for gap in gaps
        ]
        return None if any(self._read(node, waiting) for node in found) else found

    def _shifted(self, waiting: Sequence[Latent], seen: Sequence[Observation]) -> SiteProposal | None:
        """The first waiting site's prior, shifted towards the observations. None if they do not inform it."""
        found = [evidence for each in seen if (evidence := self._evidence(waiting, each))]
        if not found:
            return None
        (score, information), latent, self.guesses = found[0], waiting[0], True
        for more in found[1:]:
            score, information = (self._apply(torch.add, *pair) for pair in zip((score, information), more))
        shift, zero = self._apply(_shift, score, information), self._graph.scalar(0.0, _DOUBLE)
        if latent.total and latent.probability:
            probability = self._apply(_tilted_probability, latent.total, latent.probability, shift)
            return self._proposal(latent, _draw_binomial, _log_binomial, zero, latent.total, probability)
        if latent.rate:
            rate = self._apply(_tilted_rate, latent.rate, shift)
            return self._proposal(latent, _draw_poisson, _log_poisson, zero, rate)
        assert latent.location and latent.scale
        location = self._apply(torch.addcmul, latent.location, latent.scale, shift)
        return self._proposal(
            latent, _draw_normal, _log_normal, location, self._apply(_narrowed, latent.scale, information)
        )
