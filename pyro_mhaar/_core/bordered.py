"""Products and Cholesky factors of bordered banded ("arrowhead") matrices.

The border holds effects that interact with all the rows of one unit, as a random intercept does. A vector has
the band's rows, unit after unit and equally many in each, and then each unit's effects. A matrix is
`[chain, :, row]`: the bands, as in `band_algebra`, and then the columns of the effects of that row's unit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.operations import cholesky, solve_lower

from . import band_algebra as algebra


def _split(matrix: Tensor, units: int, effects: int) -> tuple[Tensor, Tensor, Tensor]:
    """The bands, the border `[chain, effect, row]`, and the corners `[chain, unit, effect, effect]`."""
    depth, rows = matrix.shape[1] - effects, matrix.shape[2] - units * effects
    corner = matrix[:, depth:, rows:].mT.unflatten(1, (units, effects))
    return matrix[:, :depth, :rows], matrix[:, depth:, :rows], corner


def _by_unit(border: Tensor, units: int) -> Tensor:
    return border.unflatten(2, (units, -1)).transpose(1, 2)


def _halves(vector: Tensor, ties: Tensor) -> tuple[Tensor, Tensor]:
    """Splits a vector into the band's rows and the effects `[chain, unit, effect, 1]`."""
    _, units, effects, length = ties.shape
    return vector[:, : units * length], vector[:, units * length :].unflatten(1, (units, effects, 1))


def _gathered(ties: Tensor, rows: Tensor) -> Tensor:
    """The border `ties` times the band's part of a vector: `[chain, unit, effect, 1]`."""
    return (ties * rows.unflatten(1, (ties.shape[1], 1, -1))).sum(3, keepdim=True)


def _spread(ties: Tensor, effects: Tensor) -> Tensor:
    """The transposed border times the effects' part of a vector: `[chain, row]`."""
    return (ties * effects).sum(2).flatten(1)


def times(matrix: Tensor, vector: Tensor, units: int, effects: int) -> Tensor:
    """The symmetric bordered matrix times `vector`."""
    if not effects:
        return algebra.times(matrix, vector)
    bands, border, corner = _split(matrix, units, effects)
    rows, own = _halves(vector, ties := _by_unit(border, units))
    below = _gathered(ties, rows) + corner @ own
    return torch.cat([algebra.times(bands, rows) + _spread(ties, own), below.flatten(1)], 1)


class BandedCholesky(NamedTuple):
    """The Cholesky factor G of a matrix G Gᵀ. Its banded part is L times `pivots`, the square root of D."""

    factor: Tensor
    pivots: Tensor
    #: G's border `[chain, unit, effect, row]` and corners. Both are None if there are no effects.
    ties: Tensor | None = None
    corner: Tensor | None = None

    @classmethod
    def of(cls, matrix: Tensor, units: int, effects: int) -> "BandedCholesky":
        bands, border, corner = _split(matrix, units, effects) if effects else (matrix, matrix, matrix)
        factor = algebra.factored(bands)
        plain = cls(factor, factor[:, 0].sqrt())
        if not effects:
            return plain
        ties = _by_unit(torch.stack([plain.down(column) for column in border.unbind(1)], 1), units)
        rest = corner.tril() + corner.tril(-1).mT - (ties[:, :, None] * ties[:, :, :, None]).sum(4)
        return cls(factor, plain.pivots, ties, cholesky(rest))

    @property
    def parts(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    @property
    def _band(self) -> "BandedCholesky":
        return BandedCholesky(self.factor, self.pivots)

    @property
    def log_determinant(self) -> Tensor:
        """log |G|, `[chain]`: half the log-determinant of the matrix."""
        total = self.pivots.log().sum(1)
        if self.corner is None:
            return total
        return total + self.corner.flatten(2)[..., :: self.corner.shape[2] + 1].log().sum((1, 2))

    def down(self, vector: Tensor) -> Tensor:
        """G⁻¹ v"""
        if self.ties is None or self.corner is None:
            return algebra.solved_down(self.factor, vector) / self.pivots
        rows, effects = _halves(vector, self.ties)
        rows = self._band.down(rows)
        return torch.cat([rows, solve_lower(self.corner, effects - _gathered(self.ties, rows)).flatten(1)], 1)

    def up(self, vector: Tensor) -> Tensor:
        """G⁻ᵀ v"""
        if self.ties is None or self.corner is None:
            return algebra.solved_up(self.factor, vector / self.pivots)
        rows, effects = _halves(vector, self.ties)
        effects = torch.linalg.solve_triangular(self.corner.mT, effects, upper=True)
        return torch.cat([self._band.up(rows - _spread(self.ties, effects)), effects.flatten(1)], 1)

    def whitened(self, vector: Tensor) -> Tensor:
        """Gᵀ v"""
        if self.ties is None or self.corner is None:
            return (vector + algebra.above_times(self.factor, vector)) * self.pivots
        rows, effects = _halves(vector, self.ties)
        rows = self._band.whitened(rows) + _spread(self.ties, effects)
        return torch.cat([rows, (self.corner * effects).sum(2).flatten(1)], 1)
