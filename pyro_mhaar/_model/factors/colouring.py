"""Colours a factor graph, so that no factor has two variables of one colour."""

import numpy as np


def colours(factor: np.ndarray, variable: np.ndarray, count: int) -> np.ndarray:
    """A colour for each of `count` variables, given each factor paired with each variable of its scope.

    Each variable in turn takes the first colour that none of its factors has seen (greedy colouring). Given
    all the others, the variables of one colour are independent.
    """
    widths = np.bincount(factor)
    if widths.max(initial=0) == count:
        return np.arange(count)
    factor, variable = factor[widths[factor] > 1], variable[widths[factor] > 1]
    factor, ends = (
        factor[np.argsort(variable, kind="stable")],
        np.cumsum(np.bincount(variable, minlength=count)),
    )
    # Python's integers serve as sets of colours, of any size.
    seen, found = np.zeros(len(widths), object), np.zeros(count, np.int64)
    for each, own in enumerate(np.split(factor, ends[:-1])):
        taken = np.bitwise_or.reduce(seen[own], initial=0)
        first_free = ~taken & (taken + 1)
        seen[own] |= first_free
        found[each] = first_free.bit_length() - 1
    return found
