"""Conversion of draws to the form that Pyro expects: a dict of tensors by site.

Draws of integer sites are usable both as numbers and as indices.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._compat import DisableTorchFunctionSubclass, tree_map_only
from pyro_mhaar._model.sites.layout import Output


class _Draws(Tensor):
    """Base class for draws that Pyro's summaries reject as plain tensors. They are pickled as plain ones."""

    def __format__(self, spec: str) -> str:
        return self.as_subclass(Tensor).__format__(spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


class IntegerDraws(_Draws):
    """Integer or boolean draws that become floats for statistics, such as `mean`, that torch refuses.

    `MCMC.summary` needs those statistics, and `Predictive` needs the same draws as indices.
    """

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with DisableTorchFunctionSubclass():
            try:
                result = func(*args, **(kwargs or {}))
            except RuntimeError:
                args = tree_map_only(cls, lambda draws: draws.to(torch.get_default_dtype()), args)
                result = func(*args, **(kwargs or {}))
            first = args[0][0] if args and isinstance(args[0], list | tuple) and args[0] else args and args[0]
            own = first.dtype if isinstance(first, cls) else None
            if own is torch.bool and func.__name__ == "sort":  # Pyro's intervals subtract the sorted draws
                return type(result)([result.values.as_subclass(cls), result.indices])
            integer = type(result) is Tensor and result.dtype in (torch.long, own)
            return (
                result.as_subclass(cls)
                if integer and func.__name__ not in ("as_subclass", "__get__")
                else result
            )


class EmptyDraws(_Draws):
    """The draws of a site with no elements.

    Pyro's summaries reshape to -1 and take Fourier transforms, which torch refuses on an empty tensor, and
    variances, of which it warns. Only the shapes of the results are in question.
    """

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with DisableTorchFunctionSubclass(), warnings.catch_warnings(action="ignore"):
            try:
                result = func(*args, **(kwargs or {}))
            except RuntimeError:
                if not isinstance(draws := args[0], cls):
                    raise
                if func is Tensor.reshape or func is torch.reshape:
                    result = draws.reshape(_resolved(draws.shape, args[1:]))
                else:
                    shapes_only = torch.empty(draws.shape, device="meta").to(torch.result_type(draws, 1.0))
                    result = torch.zeros_like(
                        func(shapes_only, *args[1:], **(kwargs or {})), device=draws.device
                    )
            empty = type(result) is Tensor and not result.numel()
            return (
                result.as_subclass(cls)
                if empty and func.__name__ not in ("as_subclass", "__get__")
                else result
            )


def _resolved(shape: Sequence[int], wanted: Sequence[Any]) -> list[int]:
    """The `wanted` shape, with its -1 worked out from the dimensions that are not empty."""
    wanted = wanted[0] if isinstance(wanted[0], Sequence) else wanted
    rest = math.prod(size for size in shape if size) // math.prod(size for size in wanted if size > 0)
    return [rest if size < 0 else size for size in wanted]


def as_site(draws: Tensor, dtype: torch.dtype) -> Tensor:
    """One site's draws in `dtype`, as `IntegerDraws` or `EmptyDraws` where Pyro's summaries need that."""
    draws = draws.to(dtype)
    if not draws.numel():
        return draws.as_subclass(EmptyDraws)
    return draws if dtype.is_floating_point else draws.as_subclass(IntegerDraws)


def as_sites(samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: as_site(draws, draws.dtype) for name, draws in samples.items()}


class Retype:
    """A stand-in transform that restores a site's dtype, which is lost when Pyro joins all sites."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def __call__(self, draws: Tensor) -> Tensor:
        return draws

    def inv(self, draws: Tensor) -> Tensor:
        return as_site(draws, self.dtype)


class Divergences(list):
    """The indices of the divergent draws, with every draw's `statistics` attached.

    They are attached because only a kernel's diagnostics come back from Pyro's worker processes, and users
    print every entry of those.
    """

    statistics: dict[str, np.ndarray]


class _Columns:
    """Where each site lies in the rows of a block. The sites that are not `saved` have rows of their own."""

    def __init__(self, outputs: Mapping[str, Output], saved: Sequence[str]) -> None:
        self.outputs, self.saved = outputs, self._spans(outputs, saved)
        self.others = self._spans(outputs, [name for name in outputs if name not in self.saved])
        dtypes = {output.dtype for output in outputs.values()}
        #: The type in which Pyro stores a draw.
        self.dtype = dtypes.pop() if len(dtypes) == 1 else torch.float64

    @staticmethod
    def _spans(outputs: Mapping[str, Output], names: Sequence[str]) -> dict[str, slice]:
        ends = itertools.accumulate([outputs[name].shape.numel() for name in names], initial=0)
        return {name: slice(*span) for name, span in zip(names, itertools.pairwise(ends))}


class SiteReader:
    """Hands out the first chain's draws. The `saved` sites are read at once, and others on request."""

    def __init__(self, chains: Chains, saved: Sequence[str]) -> None:
        self._columns = columns = _Columns({**chains.outputs, **chains.derived}, saved)
        self._saved = chains.reader(list(saved))
        self._others = chains.lazy_reader(list(columns.others)) if columns.others else None

    def blocks(self, most: int) -> list["Block"]:
        """The latest draws, in blocks of at `most` so many."""
        rows, others = self._saved()[:, 0], self._others and self._others()
        return [
            Block(self._columns, rows[start : start + most], others, start)
            for start in range(0, len(rows), most)
        ]


# The name of a pseudo-site that holds all saved sites, already joined. Pyro flattens and joins the sites of
# every draw one by one, which can cost more than the move. So once sampling has begun, it
# is shown only this one.
_PACKED = "all saved sites"


class PackedNames(list):
    """The names of the saved sites. Once `sampling` is set, iteration yields only `_PACKED`."""

    sampling = False

    def __iter__(self) -> Iterator[str]:
        return iter([_PACKED]) if self.sampling else super().__iter__()


class Block(dict):
    """Successive draws by site. A site is split off only when it is asked for, as by a hook.

    `others` gives the sites that are not saved, for these draws from its row `start` on.
    """

    def __init__(
        self, columns: _Columns, rows: Tensor, others: Callable[[slice], Tensor] | None, start: int
    ) -> None:
        self.columns, self.count = columns, len(rows)
        self._rows, self._others, self._start = rows, others, start

    @functools.cached_property
    def _other_rows(self) -> Tensor:
        assert self._others is not None
        return self._others(slice(self._start, self._start + self.count))[:, 0]

    def __missing__(self, name: str) -> Sequence[Tensor]:
        columns = self.columns
        if name == _PACKED:
            values = self._rows.to(columns.dtype)
        else:
            output, saved = columns.outputs[name], name in columns.saved
            values = (
                self._rows[:, columns.saved[name]] if saved else self._other_rows[:, columns.others[name]]
            )
            values = values.to(output.dtype).reshape(self.count, *output.shape)
        self[name] = draws = values.unbind()
        return draws

    def draws(self) -> list["LazyDraw"]:
        return [LazyDraw(self, number) for number in range(self.count)]

    def only(self, number: int) -> "Block":
        return Block(self.columns, self._rows[number : number + 1], self._others, self._start + number)


class LazyDraw(dict):
    """One draw of a `Block`, by site. It fills itself in when it is used for more than looking a site up."""

    __slots__ = ("_block", "_columns", "_number")

    def __init__(self, block: Block, number: int) -> None:
        self._block: Block | None = block
        self._number = number

    def __missing__(self, name: str) -> Tensor:
        if self._block is not None:
            return self._block[name][self._number]
        if name != _PACKED:
            raise KeyError(name)
        # A hook may have replaced a value.
        return torch.cat([self[site].reshape(-1).to(self._columns.dtype) for site in self._columns.saved])

    def fill(self, alone: bool = False) -> None:
        """Read every site, and let go of the chains. `alone`, it reads no other draw of the block."""
        if (block := self._block) is not None:
            block, number = (block.only(self._number), 0) if alone else (block, self._number)
            dict.update(self, {name: block[name][number] for name in block.columns.outputs})
            self._block, self._columns = None, block.columns

    def __reduce__(self) -> tuple:
        return dict, ({name: value.clone() for name, value in self.items()},)


def _filled_first(method: Callable) -> Callable:
    def call(draw: LazyDraw, *args: Any, **kwargs: Any) -> Any:
        for each in (draw, *args):
            if isinstance(each, LazyDraw):
                each.fill()
        return method(draw, *args, **kwargs)

    return call


# The methods of a dict that read or change more than one entry.
_OF_THE_WHOLE = """__contains__ __delitem__ __eq__ __ior__ __iter__ __len__ __ne__ __or__ __repr__
    __reversed__ __ror__ __setitem__ clear copy get items keys pop popitem setdefault update values"""
for _name in _OF_THE_WHOLE.split():
    setattr(LazyDraw, _name, _filled_first(getattr(dict, _name)))
