"""Sums over, and draws from, all M^T paths through M candidates for each of T units or time steps.

The sum is the Rao-Blackwellised estimate in the acceptance ratio of MHAAR-RB. For independent units it is a
product of sums. For a Markov chain it is the forward algorithm, run step by step or as a tree reduction.
For a network it is variable elimination.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import Looped, loop, stage
from pyro_mhaar._model.structure.network import Network

from .acceptance import log_weight, row
from .candidates import Candidates
from .eliminated import Eliminated
from .log_sums import log_matmul, log_sum, scaled
from .variates import by_inversion, uniform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.duplicates import DuplicateUnits
    from pyro_mhaar._model.structure.latents import Latents

# A tree does M^3 work a step and a recursion M^2, but the recursion is a loop over time. In eager torch the
# tree is faster up to this many candidates.
_LARGEST_TREE = 64
# In native code it is faster up to this many terms in a step: M^3 for each series.
_NATIVE_TREE_TERMS = 32
# Per-unit sums that are multiplied before one logarithm is taken: this saves logarithms, and cannot overflow.
_FACTORS = 8


def _log_product(sums: Tensor) -> Tensor:
    """The log of the product of `sums` along the last dimension.

    Each is 0, or between 1 and the number of candidates, so a few can safely be multiplied first.
    """
    if sums.shape[-1] >= _FACTORS**2:
        sums = torch.constant_pad_nd(sums, (0, -sums.shape[-1] % _FACTORS), 1.0)
        sums = sums.unflatten(-1, (_FACTORS, -1)).prod(-2)
    return sums.log().sum(-1)


def _pick(weights: Tensor, levels: Tensor) -> Tensor:
    """Categorical draws along the candidates."""
    return by_inversion(weights, levels, 2)


def _pick_by_logs(log_weights: Tensor, levels: Tensor) -> Tensor:
    return _pick(scaled(log_weights, 2)[0], levels)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    """Alternates `even` and `odd` along the time steps, which are the last dimension but one."""
    pairs = odd.shape[-2]
    return torch.cat([torch.stack([even[..., :pairs, :], odd], -2).flatten(-3, -2), even[..., pairs:, :]], -2)


def sample_backwards(last: Tensor, backward: Tensor, count: int) -> Tensor:
    """Paths `[chain, path, unit]` of a chain whose `last` step has weights `[chain, candidate, series]`.

    `backward` `[step, chain, previous candidate, candidate, series]` has those of each step given the next.
    """
    chains, size, series = last.shape

    def back(_: int, after: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
        weights, levels = inputs
        index = after[0].unsqueeze(2).expand(-1, -1, size, -1)
        state = [_pick(weights.transpose(1, 2).gather(1, index), levels)]
        return state, state

    levels = uniform(last, len(backward) + 1, chains, count, 1, series)
    final = _pick(last.unsqueeze(1), levels[0])
    _, (earlier,) = loop(back, [final], [backward.flip(0), levels[1:]], [0] * len(backward))
    return torch.cat([earlier.flip(0), final[None]]).movedim(0, 2).flatten(2)


class Trellis(Protocol):
    """The weights of all paths through the candidates, at several parameter values (points) at once.

    Paths are indices of candidates, `[chain, path, unit]`.
    """

    #: `[chain, point]`: the log of the sum of all paths' weights.
    log_total: Tensor

    @property
    def log_sums(self) -> Tensor:
        """`[chain, point, series]`: the part of `log_total` that is due to each independent series."""
        raise NotImplementedError

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        """`count` independent paths, in proportion to their weights at each chain's `point`."""
        raise NotImplementedError

    def log_weights(self, paths: Tensor) -> Tensor:
        """The log weights of `paths`, `[chain, point, path]`."""
        raise NotImplementedError

    def marginals(self) -> tuple[Tensor, Tensor | None]:
        """The probability of each candidate and each pair of neighbours, shaped as `Latents.log_factors`."""
        raise NotImplementedError


class Independent(Trellis):
    """Conditionally independent units, for which the sum over paths is a product of sums over candidates."""

    def __init__(self, rest: Tensor, single: Tensor) -> None:
        self._rest, self._single = rest, single
        self._weights, peak = scaled(single, 2)
        self._sums, self._peak = self._weights.sum(2), peak.squeeze(2)
        self.log_total = rest + _log_product(self._sums) + self._peak.sum(-1)

    @property
    def log_sums(self) -> Tensor:
        return self._sums.log() + self._peak

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        weights = row(self._weights, point).unsqueeze(1)
        return _pick(weights, uniform(weights, len(weights), count, 1, weights.shape[-1]))

    def log_weights(self, paths: Tensor) -> Tensor:
        index = paths.unsqueeze(1).expand(-1, self._single.shape[1], -1, -1)
        return self._rest.unsqueeze(-1) + self._single.gather(2, index).sum(-1)

    def marginals(self) -> tuple[Tensor, None]:
        return self._weights / self._weights.sum(2, keepdim=True), None


class Chain(Trellis):
    """Forward filtering and backward sampling (Carter and Kohn, 1994), with the filter in logarithms.

    `edges` has the log weights `[chain, point, previous candidate, candidate, step, series]`. Step 0 has
    equal rows.
    """

    def __init__(self, rest: Tensor, edges: Tensor) -> None:
        self._rest, self._edges = rest, edges
        self._log_sums = self._sum()
        self.log_total = rest + self._log_sums.sum(-1)

    @property
    def log_sums(self) -> Tensor:
        return self._log_sums

    def _sum(self) -> Tensor:
        def advance(_: int, forward: Sequence[Tensor], edges: Sequence[Tensor]) -> Looped:
            weights, peak = scaled(forward[0].unsqueeze(3) + edges[0], 2)
            return [weights.sum(2).log() + peak.squeeze(2)], [weights]

        steps = self._edges.movedim(4, 0)
        # `_backward` is proportional to the probability of the previous candidate, given each candidate.
        (self._last,), (self._backward,) = loop(
            advance, [steps[0, :, :, 0]], [steps[1:]], [0] * (len(steps) - 1)
        )
        return log_sum(self._last, 2)

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        backward = row(self._backward.movedim(0, 2), point).movedim(1, 0)
        return sample_backwards(scaled(row(self._last, point), 1)[0], backward, count)

    def log_weights(self, paths: Tensor) -> Tensor:
        _, points, size, _, _, series = self._edges.shape
        index = (paths.roll(series, -1) * size + paths).unsqueeze(1).expand(-1, points, -1, -1)
        return self._rest.unsqueeze(-1) + self._edges.flatten(4).flatten(2, 3).gather(2, index).sum(-1)

    def marginals(self) -> tuple[Tensor, Tensor]:
        def back(_: int, after: Sequence[Tensor], weights: Sequence[Tensor]) -> Looped:
            # A sum of scaled weights is 0 or at least 1, so the clamp only prevents 0/0.
            pair = weights[0] * (after[0] / weights[0].sum(2).clamp(min=1)).unsqueeze(2)
            return [pair.sum(3)], [pair]

        (first,), (pairs,) = loop(
            back, [self._last.softmax(2)], [self._backward.flip(0)], [0] * len(self._backward)
        )
        first = (first / first.shape[2]).unsqueeze(2).expand(pairs.shape[1:])
        pair = torch.cat([first[None], pairs.flip(0)]).movedim(0, 4).flatten(4)
        return pair.sum(2), pair


class Tree(Chain):
    """The same sum with no loop over time: neighbouring steps are multiplied in pairs, in log T rounds."""

    def _sum(self) -> Tensor:
        level, self._levels = self._edges, []
        while level.shape[4] > 1:
            self._levels.append(level)
            joined = log_matmul(level[..., :-1:2, :], level[..., 1::2, :])
            level = torch.cat([joined, level[..., -1:, :]], 4) if level.shape[4] % 2 else joined
        self._final = level[:, :, 0]
        return log_sum(self._final, 2).sum(2)

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        chains, points, size, _, steps, series = self._edges.shape
        levels = uniform(self._edges, chains, count, 1, steps, series)
        last = _pick_by_logs(row(self._final, point).unsqueeze(1), levels[..., :1, :])
        states = torch.cat([torch.zeros_like(last), last], 2)  # at the ends of each level's matrices
        span = torch.arange(size, device=point.device)[:, None, None]
        start = (point * size**2).reshape(-1, 1, 1, 1, 1)
        along_row, along_column = start + span, start + span * size
        for level in reversed(self._levels):
            pairs, done, ends = level.shape[4] // 2, states.shape[2] - 1, states.unsqueeze(2)
            flat = level.flatten(1, 3).unsqueeze(1).expand(-1, count, -1, -1, -1)
            into = flat[..., :-1:2, :].gather(2, torch.add(along_row, ends[..., :pairs, :], alpha=size))
            out_of = flat[..., 1::2, :].gather(2, along_column + ends[..., 1 : pairs + 1, :])
            states = _interleave(states, _pick_by_logs(into + out_of, levels[..., done : done + pairs, :]))
        return states[:, :, 1:].flatten(2)

    def marginals(self) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(self._final)
        forward, backward = torch.cat([zeros, self._final], 3), torch.cat([zeros, zeros], 3)
        for level in reversed(self._levels):
            pairs = level.shape[4] // 2
            into = log_sum(forward[:, :, :, None, :pairs] + level[..., :-1:2, :], 2)
            out_of = log_sum(level[..., 1::2, :] + backward[:, :, None, :, 1 : pairs + 1], 3)
            forward, backward = _interleave(forward, into), _interleave(backward, out_of)
        scores = (forward[:, :, :, None, :-1] + self._edges + backward[:, :, None, :, 1:]).flatten(4)
        weights = scaled(scores.flatten(2, 3), 2)[0]
        pair = (weights / weights.sum(2, keepdim=True)).unflatten(2, scores.shape[2:4])
        return pair.sum(2), pair


def build_trellis(latents: "Latents", points: Tensor, candidates: Candidates, soft: bool = False) -> Trellis:
    """The trellis of the candidates' importance weights γ/q at the states `points`."""
    return trellis_of(latents, latents.log_factors(points, candidates.values, soft), points, candidates)


def trellis_of(
    latents: "Latents | DuplicateUnits", log_factors: Sequence[Any], points: Tensor, candidates: Candidates
) -> Trellis:
    """The trellis for log factors that are already computed: `log_factors` is from `Latents.log_factors`."""
    rest, single, pair = log_factors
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
    if isinstance(latents, Network):
        return Eliminated(latents, rest, log_weight(single), pair, candidates)
    edges = log_weight(pair + single.unsqueeze(2)).expand(-1, -1, count, -1, -1)
    small = count**3 * latents.series <= _NATIVE_TREE_TERMS if stage().cheap_steps else count <= _LARGEST_TREE
    return (Tree if small else Chain)(rest, edges.unflatten(-1, (latents.steps, latents.series)))


def follow(values: Tensor, paths: Tensor) -> Tensor:
    """The `values` `[chain, ..., candidate, coordinate, unit]` along `paths` `[chain, path, unit]`."""
    index = paths.reshape(len(paths), *(1,) * (values.dim() - 4), paths.shape[1], 1, -1)
    return values.gather(-3, index.expand(*values.shape[:-3], paths.shape[1], *values.shape[-2:]))
