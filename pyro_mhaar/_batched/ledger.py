"""Storage on the host for a run's draws, which tracks those not yet written to the checkpoint."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

Chunk = dict[str, Tensor]


def split_sites(flat: Tensor, sites: Mapping[str, Any]) -> dict[str, Tensor]:
    """Split `[..., element]` into `[..., *shape]` for each site. `sites` gives (shape, dtype) by name."""
    parts = flat.split_with_sizes([math.prod(shape) for shape, _ in sites.values()], -1)
    return {
        name: part.to(dtype, copy=True, memory_format=torch.contiguous_format).view(
            [*flat.shape[:-1], *shape]
        )
        for (name, (shape, dtype)), part in zip(sites.items(), parts)
    }


def _join(chunks: Sequence[Chunk]) -> Chunk:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]} if chunks else {}


class Ledger:
    """Each group's draws so far, as saved and unsaved chunks. A chunk is the `draws` of a `Stretch`."""

    def __init__(self, groups: int) -> None:
        self._old: list[list[Chunk]] = [[] for _ in range(groups)]
        self._new: list[list[Chunk]] = [[] for _ in range(groups)]
        self.counts = [0] * groups

    def add(self, group: int, chunk: Chunk, saved: bool = False) -> None:
        if chunk:
            (self._old if saved else self._new)[group].append(chunk)
            self.counts[group] += len(chunk["values"])

    @property
    def chains(self) -> int:
        """The number of chains, once every group has a draw."""
        return sum((old or new)[0]["values"].shape[1] for old, new in zip(self._old, self._new))

    def columns(self, index: Tensor, count: int) -> Tensor:
        """The elements `index` of the first `count` draws, `[chain, draw, column]`."""
        groups = [old + new for old, new in zip(self._old, self._new)]
        parts = [torch.cat([chunk["values"][..., index] for chunk in chunks])[:count] for chunks in groups]
        return torch.cat(parts, 1).transpose(0, 1).contiguous()

    def mark(self) -> list[int]:
        """Each group's present number of unsaved chunks, for the next call of `take_new`."""
        return [len(new) for new in self._new]

    def take_new(self, mark: Sequence[int]) -> list[Chunk]:
        """Each group's unsaved draws up to `mark`, as one chunk. They count as saved from now on."""
        chunks = [_join(new[:end]) for new, end in zip(self._new, mark)]
        for old, new, chunk, end in zip(self._old, self._new, chunks, mark):
            del new[:end]
            old += [chunk] if chunk else []
        return chunks

    def drain(self, most: int) -> Chunk:
        """Empty the ledger, and return up to `most` draws that all groups have, as `[chain, draw, ...]`.

        Each chunk is freed once it is copied.
        """
        count, groups = min(most, *self.counts), [old + new for old, new in zip(self._old, self._new)]
        self._old, self._new = [], []
        if not count:
            return {}
        sizes = [chunks[0]["values"].shape[1] for chunks in groups]
        whole = {name: x.new_empty(sum(sizes), count, *x.shape[2:]) for name, x in groups[0][0].items()}
        for group, chunks in enumerate(groups):
            first, done = sum(sizes[:group]), 0
            chunks.reverse()
            while done < count:
                for name, part in chunks.pop().items():
                    part = part[: count - done]
                    whole[name][first : first + sizes[group], done : done + len(part)] = part.transpose(0, 1)
                done += len(part)
        return whole
