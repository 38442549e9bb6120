"""Pads draws of varying size into tensors of one size, and removes the padding again."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites.layout import Output

from .fields import Field
from .index import Index
from .space import Space


def filler(dtype: torch.dtype) -> float:
    """The value that marks padding."""
    return torch.nan if dtype.is_floating_point else -1


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices that select a value of this shape from its padded tensor."""
    return tuple(slice(size) for size in shape)


def padded_outputs(index: Index) -> dict[str, Output]:
    """The shape and type of every latent site of any model, at its largest size."""
    return {index.name: Output(torch.Size(), index.dtype)} | _largest(index, index.fields)


def padded_derived(index: Index) -> dict[str, Output]:
    """The same for the deterministic sites that are kept. A padded one needs a type that holds -1."""
    outputs = _largest(index, index.derived)
    for name, output in outputs.items():
        if not output.dtype.is_signed and any(own.get(name) != output for own in index.derived.values()):
            outputs[name] = output._replace(dtype=torch.long)
    return outputs


def _largest(index: Index, models: Mapping[int, Mapping[str, Field | Output]]) -> dict[str, Output]:
    outputs: dict[str, Output] = {}
    for k, fields in models.items():
        for name, field in fields.items():
            if not field.shape.numel():
                continue
            known = outputs.get(name, field)
            if len(known.shape) != len(field.shape):
                raise ModelError(
                    f"Site '{name}' has shape {tuple(field.shape)} at {index.name}={k}, but "
                    f"{len(known.shape)} dimensions elsewhere, so its draws fit no one tensor. Give it one "
                    "number of dimensions."
                )
            shape = torch.Size(map(max, known.shape, field.shape))
            outputs[name] = Output(shape, torch.promote_types(known.dtype, field.dtype))
    return outputs


def padded_reader(
    space: Space, outputs: Mapping[str, Output], names: list[str]
) -> Callable[[Tensor], Tensor]:
    """A function from states `[row, coordinate]` to the named sites' padded values, `[row, element]`."""
    layout, blank, places, present = space.layout, [np.zeros(0)], [np.arange(0)], []
    for name in names:
        shape, dtype = outputs[name]
        if (name in layout.sites or name in layout.derived) and layout.shape_of(name).numel():
            present.append(name)
            cells = sum(map(len, blank)) + np.arange(shape.numel()).reshape(shape)
            places.append(np.ravel(cells[corner(layout.shape_of(name))]))
        blank.append(np.full(shape.numel(), space.k if name in space.fixed else filler(dtype), dtype=float))
    with forked_generator():
        row, where = (layout.tensor(np.concatenate(parts)) for parts in (blank, places))
        read = space.model.reader(present) if present else lambda states: states[:, :0]
    return lambda states: row.expand(len(states), -1).scatter(1, where.expand(len(states), -1), read(states))


def unpadded(space: Space, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    sites = space.layout.sites
    return {name: values[name][corner(sites[name].shape)] for name in sites if name in values}


def split_by_index(samples: Mapping[str, Tensor], index: str = "k") -> dict[int, dict[str, Tensor]]:
    """The draws of each model that was visited, with only its own sites and without padding.

    >>> import torch
    >>> padded = torch.tensor([[0.5, torch.nan], [1, 2], [3, torch.nan]])
    >>> samples = {"k": torch.tensor([1, 2, 1]), "x": padded}
    >>> split_by_index(samples)[1]["x"].tolist()
    [[0.5], [3.0]]

    :param samples: What `get_samples` returns after a run of `ReversibleJumpKernel`. Chains are pooled.
    :param index: The name of the index site.
    """
    if index not in samples:
        raise ValueError(
            f"The draws have no site '{index}', only {name_some(list(samples))}. Correct `index`."
        )
    indices, split = samples[index].as_subclass(Tensor), {}
    if indices.is_floating_point() and (indices % 1 != 0).any():
        raise ValueError(f"Site '{index}' has draws that are not integers. Name the index site in `index`.")
    for k in indices.unique().tolist():
        draws = {}
        for name, padded in samples.items():
            rows = padded[indices == k]
            real = ~rows.isnan() if rows.is_floating_point() else rows != filler(rows.dtype)
            if len(cells := real.any(0).nonzero()):
                draws[name] = rows[:, *corner(tuple((cells.amax(0) + 1).tolist()))]
        split[int(k)] = draws
    return split
