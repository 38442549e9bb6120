"""The stems of the names that loops give their sites, and the sites that a list of names stands for."""

import re
from collections.abc import Collection, Iterable

# Splits a name such as `y_3`, `y_3_1` or `y[3]` into its stem and indices, to recognise the sites of a loop.
_NUMBERED = re.compile(r"(.+?)[_\[]?(\d+(?:[_,\[\] ]+\d+)*)\]?")
# Splits only the last number off, which is the step of the innermost loop.
_STEP = re.compile(r"(.+?)_?(\d+)")


def stem(name: str) -> str:
    """`y` for `y_3`, `y_3_1` or `y[3]`."""
    match = _NUMBERED.fullmatch(name)
    return match[1] if match else name


def series_and_step(name: str) -> tuple[str, int] | None:
    """`("y_3", 1)` for `y_3_1`, and None for a name that does not end in a number."""
    match = _STEP.fullmatch(name)
    return (match[1], int(match[2])) if match else None


def named_by(names: Iterable[str], sites: Collection[str]) -> list[str]:
    """The `sites` that `names` stand for. A name that is no site's own stands for all with that stem."""
    wanted = set(names)
    stems = wanted.difference(sites)
    return [site for site in sites if site in wanted or (stems and stem(site) in stems)]
