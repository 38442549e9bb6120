"""The sum over all M^T paths through a set of candidates, and draws of paths in proportion to their weight."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates
from .common import log_weight, row, uniform

if TYPE_CHECKING:
    from .._model.latents import Latents

# A tree does M^3 work a step and a recursion M^2, but the recursion is a Python loop over time.
_LARGEST_TREE = 48


def _peak(log_weights: Tensor, dim: int) -> Tensor:
    return log_weights.amax(dim, keepdim=True).clamp(min=-1e300)


def _log_matmul(left: Tensor, right: Tensor) -> Tensor:
    rows, columns = _peak(left, -1), _peak(right, -2)
    return ((left - rows).exp() @ (right - columns).exp()).log() + rows + columns


def _gumbel_pick(log_weights: Tensor) -> Tensor:
    return (log_weights - (-torch.rand_like(log_weights).log()).log()).argmax(-1)


def _rows(matrices: Tensor, index: Tensor) -> Tensor:
    return matrices.gather(-2, index.unsqueeze(-1).expand(*index.shape, matrices.shape[-1]))


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.cat([torch.stack([even[: len(odd)], odd], 1).flatten(0, 1), even[len(odd) :]])


class Lattice:
    """Weights at several points in parameter space at once. Paths are indices `[chain, path, unit]`."""

    #: `[chain, point]`
    log_total: Tensor

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        """`count` independent paths at each chain's `point`."""
        raise NotImplementedError

    def log_weights(self, paths: Tensor) -> Tensor:
        """`[chain, point, path]`"""
        raise NotImplementedError

    def marginals(self) -> tuple[Tensor, Tensor | None]:
        """The chance of each candidate, and of each pair of neighbours, shaped as `Latents.weigh` has them."""
        raise NotImplementedError


class Independent(Lattice):
    def __init__(self, rest: Tensor, single: Tensor) -> None:
        self._rest, self._single = rest, single
        peak = _peak(single, 2)
        self._weights = (single - peak).exp()
        self.log_total = rest + (self._weights.sum(2).log() + peak.squeeze(2)).sum(-1)

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        total = row(self._weights, point).cumsum(1).unsqueeze(1)
        levels = uniform(total, len(total), count, 1, total.shape[-1]) * total[:, :, -1:]
        return (total[:, :, :-1] <= levels).sum(2)

    def log_weights(self, paths: Tensor) -> Tensor:
        index = paths.unsqueeze(1).expand(-1, self._single.shape[1], -1, -1)
        return self._rest.unsqueeze(-1) + self._single.gather(2, index).sum(-1)

    def marginals(self) -> tuple[Tensor, None]:
        return self._weights / self._weights.sum(2, keepdim=True), None


class Chain(Lattice):
    """`edges` is `[step, chain, point, series, candidate before, candidate]`. At step 0 all rows are equal."""

    def __init__(self, rest: Tensor, edges: Tensor) -> None:
        self._rest, self._edges = rest, edges
        self._final = self._reduce()
        self.log_total = rest + self._final.logsumexp(-1).sum(-1)

    def _reduce(self) -> Tensor:
        """α_T"""
        self._forward = [self._edges[0, ..., 0, :]]
        for edges in self._edges[1:]:
            self._forward.append((self._forward[-1].unsqueeze(-1) + edges).logsumexp(-2))
        return self._forward[-1]

    def _last(self, point: Tensor, count: int) -> Tensor:
        return _gumbel_pick(row(self._final, point).unsqueeze(-2).expand(-1, -1, count, -1))

    def _states(self, point: Tensor, count: int) -> Tensor:
        states = [self._last(point, count)]
        for forward, edges in zip(reversed(self._forward[:-1]), self._edges.unbind()[:0:-1]):
            states.append(
                _gumbel_pick(row(forward, point).unsqueeze(-2) + _rows(row(edges, point).mT, states[-1]))
            )
        return torch.stack(states[::-1])

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        return self._states(point, count).permute(1, 3, 0, 2).flatten(2)

    def log_weights(self, paths: Tensor) -> Tensor:
        steps, _, points, series, count, _ = self._edges.shape
        states = paths.unflatten(2, (steps, series)).permute(2, 0, 3, 1)
        index = (states.roll(1, 0) * count + states).unsqueeze(2).expand(-1, -1, points, -1, -1)
        return self._rest.unsqueeze(-1) + self._edges.flatten(-2).gather(-1, index).sum((0, 3))


class Tree(Chain):
    """Multiplies neighbouring steps in pairs, so that there are log T operations and no loop over time."""

    def _reduce(self) -> Tensor:
        self._levels, level = [], self._edges
        while len(level) > 1:
            self._levels.append(level)
            joined = _log_matmul(level[:-1:2], level[1::2])
            level = torch.cat([joined, level[-1:]]) if len(level) % 2 else joined
        return level[0, ..., 0, :]

    def _states(self, point: Tensor, count: int) -> Tensor:
        last = self._last(point, count)
        states = torch.stack([torch.zeros_like(last), last])
        for level in reversed(self._levels):
            level, pairs = row(level.movedim(0, 2), point).movedim(1, 0), len(level) // 2
            into = _rows(level[:-1:2], states[:pairs])
            out_of = _rows(level[1::2].mT, states[1 : pairs + 1])
            states = _interleave(states, _gumbel_pick(into + out_of))
        return states[1:]

    def marginals(self) -> tuple[Tensor, Tensor]:
        nothing = torch.zeros_like(self._final)
        forward, backward = torch.stack([nothing, self._final]), torch.stack([nothing, nothing])
        for level in reversed(self._levels):
            pairs = len(level) // 2
            into = _log_matmul(forward[:pairs].unsqueeze(-2), level[:-1:2]).squeeze(-2)
            out_of = _log_matmul(level[1::2], backward[1 : pairs + 1].unsqueeze(-1)).squeeze(-1)
            forward, backward = _interleave(forward, into), _interleave(backward, out_of)
        joint = forward[:-1].unsqueeze(-1) + self._edges + backward[1:].unsqueeze(-2)
        pair = joint.flatten(-2).softmax(-1).reshape(joint.shape).permute(1, 2, 4, 5, 0, 3).flatten(-2)
        return pair.sum(2), pair


def build_lattice(latents: "Latents", points: Tensor, candidates: Candidates, soft: bool = False) -> Lattice:
    """The weights γ/q of the candidates at the states `points`."""
    rest, single, pair = latents.weigh(points, candidates.values, soft)
    if candidates.log_jacobian is not None:
        rest = rest + candidates.log_jacobian
    rest, count = log_weight(rest).expand(points.shape[:2]), candidates.values.shape[2]
    log_proposal = candidates.log_proposal
    if log_proposal is not None and candidates.stuck is not None:
        others = torch.arange(count, device=points.device)[:, None] > 0
        log_proposal = torch.where(
            candidates.stuck[:, None], torch.where(others, torch.inf, 0.0), log_proposal
        )
    if log_proposal is not None:
        single = single - log_proposal.unsqueeze(1)
    single = single.expand(*points.shape[:2], count, latents.units)
    if pair is None:
        return Independent(rest, log_weight(single))
    edges = log_weight(pair + single.unsqueeze(2)).expand(-1, -1, count, -1, -1)
    edges = edges.unflatten(-1, (latents.steps, latents.series)).permute(4, 0, 1, 5, 2, 3).contiguous()
    return (Tree if count <= _LARGEST_TREE or soft else Chain)(rest, edges)


def follow(values: Tensor, paths: Tensor) -> Tensor:
    """The `values` `[chain, ..., candidate, coordinate, unit]` along `paths` `[chain, path, unit]`."""
    index = paths.reshape(len(paths), *(1,) * (values.dim() - 4), paths.shape[1], 1, -1)
    return values.gather(-3, index.expand(*values.shape[:-3], paths.shape[1], *values.shape[-2:]))
