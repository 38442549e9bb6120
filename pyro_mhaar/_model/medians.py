"""The median along a dimension, by sorting.

On CUDA, torch's own raises an error under `torch.use_deterministic_algorithms(True)`.
"""

from torch import Tensor


def median(values: Tensor, dim: int, keepdim: bool = False, skips_nan: bool = False) -> Tensor:
    """As `torch.median`, or with `skips_nan` as `torch.nanmedian`: the lower of two middle values."""
    if values.is_cpu:
        return (values.nanmedian if skips_nan else values.median)(dim, keepdim).values
    numbers = (values == values).sum(dim, True)
    middle = (numbers - 1).clamp(min=0) // 2
    # NaN sorts last, so the rank after the numbers has one.
    ranks = middle if skips_nan else middle.where(numbers == values.shape[dim], numbers)
    found = values.sort(dim).values.gather(dim, ranks)
    return found if keepdim else found.squeeze(dim)
