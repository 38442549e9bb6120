"""Products, L D Lᵀ factorisations and triangular solves for symmetric banded matrices.

Matrices and factors are stored as `[chain, distance, row]`: the entry that far to the left of the diagonal,
or zero if there is none. A factor has D in place of L's diagonal of ones. Native code has a routine for each
name that is given to `opaque`. The torch versions work on dense blocks of rows, because each torch operation
has a large overhead.
"""

import torch
from torch import Tensor

from pyro_mhaar._model.program.operations import cholesky, solve_lower
from pyro_mhaar._model.program.staging import stage

#: Rows in a dense block, unless the band is wider. Larger blocks need fewer operations but more arithmetic.
BLOCK = 48


def factored(bands: Tensor) -> Tensor:
    """The L D Lᵀ factor. It is NaN throughout for a matrix that is not positive definite."""
    return stage().opaque("band factor", _factored, bands)


def solved_down(factor: Tensor, vector: Tensor) -> Tensor:
    """L⁻¹ v, by forward substitution."""
    return stage().opaque("band solve down", _solved_down, factor, vector)


def solved_up(factor: Tensor, vector: Tensor) -> Tensor:
    """L⁻ᵀ v, by back substitution."""
    return stage().opaque("band solve up", _solved_up, factor, vector)


def above_times(bands: Tensor, vector: Tensor) -> Tensor:
    """The strictly upper triangle, which is the transpose of the stored lower one, times `vector`."""
    products, total = bands * vector[:, None], torch.zeros_like(vector)
    for distance in range(1, bands.shape[1]):
        total = total + torch.constant_pad_nd(products[:, distance, distance:], (0, distance))
    return total


def times(bands: Tensor, vector: Tensor) -> Tensor:
    """The symmetric banded matrix times `vector` `[chain, row]`."""
    total = above_times(bands, vector)
    for distance in range(bands.shape[1]):
        total = total + bands[:, distance] * torch.constant_pad_nd(vector, (distance, -distance))
    return total


def _blocks(bands: Tensor) -> list[tuple[Tensor, ...]]:
    """For each block of rows, two dense matrices: the band to its left, and its diagonal block."""
    width, size = bands.shape[1] - 1, bands.shape[2]
    rows = min(max(BLOCK, width), size)
    filled = torch.constant_pad_nd(bands.flip(1).mT, (0, rows, 0, -size % rows)).unflatten(1, (-1, rows))
    # Reshaping to rows that are one element shorter shifts each row one column further to the right.
    dense = filled.flatten(2)[..., :-rows].unflatten(2, (rows, rows + width))
    lengths = [min(rows, size - start) for start in range(0, size, rows)]
    return [dense[:, i, :count, : width + count].split([width, count], 2) for i, count in enumerate(lengths)]


def _factored(bands: Tensor) -> Tensor:
    width, parts = bands.shape[1] - 1, []
    corner = torch.eye(width, dtype=bands.dtype, device=bands.device)[None]
    for before, own in _blocks(bands):
        before = solve_lower(corner, before.mT).mT
        scale_tril = cholesky(own + own.tril(-1).mT - before @ before.mT)
        earlier, pivots = (each.diagonal(0, 1, 2)[:, None] for each in (corner, scale_tril))
        dense = torch.cat([before / earlier, scale_tril / pivots], 2).flatten(1)
        count, corner = own.shape[1], scale_tril[:, -width:, -width:]
        rows = torch.constant_pad_nd(dense, (0, count)).unflatten(1, (count, -1))[..., :width]
        parts.append(torch.cat([pivots.square(), rows.mT.flip(1)], 1))
    factor = torch.cat(parts, 2)
    return factor.masked_fill(factor[:, :1].isnan().any(2, keepdim=True), torch.nan)


def _solved_down(factor: Tensor, vector: Tensor) -> Tensor:
    blocks, width = _blocks(factor), factor.shape[1] - 1
    parts = [vector.new_zeros(len(vector), width, 1)]
    for (before, own), part in zip(blocks, vector[..., None].split(blocks[0][1].shape[1], 1)):
        rest = part - before @ parts[-1][:, -width:]
        parts.append(torch.linalg.solve_triangular(own, rest, upper=False, unitriangular=True))
    return torch.cat(parts[1:], 1)[..., 0]


def _solved_up(factor: Tensor, vector: Tensor) -> Tensor:
    blocks, parts, later = _blocks(factor), [], vector.new_zeros(len(vector), 0, 1)
    for (before, own), part in [*zip(blocks, vector[..., None].split(blocks[0][1].shape[1], 1))][::-1]:
        rest = part - torch.constant_pad_nd(later, (0, 0, part.shape[1] - later.shape[1], 0))
        parts.append(torch.linalg.solve_triangular(own.mT, rest, upper=True, unitriangular=True))
        later = before.mT @ parts[-1]
    return torch.cat(parts[::-1], 1)[..., 0]
