"""The windows of warm-up, as in Stan's windowed adaptation. Each ends by updating the fits from its draws."""

from typing import NamedTuple


class Window(NamedTuple):
    """What happens at the end of a window.

    With `keep`, its draws count in the next window too. With `trial`, moves are compared by pilot runs. With
    `replan`, the moves are chosen anew.
    """

    keep: bool
    trial: bool
    replan: bool


class Schedule(NamedTuple):
    """The length and the windows of one model's warm-up."""

    #: The most sweeps that adapt. With 0, nothing is learned.
    length: int
    #: Each window, by the number of the sweep that ends it.
    windows: dict[int, Window]
    #: Whether to begin with MAP initialisation.
    starts_at_map: bool


# For each window: the share of warm-up at which it ends, `keep` and `trial`. The first are short and are
# forgotten, as the chains may not have converged. Only step sizes change after the last.
_SHARES = (
    (0.04, False, False),
    (0.12, False, False),
    (0.28, False, True),
    (0.5, True, False),
    (0.82, True, True),
)
# The shortest window. Fewer draws say nothing of a covariance.
_SHORTEST = 15
# The length of the first window in `of_visits`. It is short, so that a rarely visited model is tuned too.
_FIRST_VISITS = 25
# The ratio of each later window's length to the last: longer ones fit better, but update less often.
_GROWTH = 1.5


def of_length(length: int) -> Schedule:
    """The schedule for chains that spend all `length` sweeps in one model."""
    windows, last = {}, 0
    for share, keep, trial in _SHARES:
        if (end := int(share * length)) - last >= _SHORTEST:
            # Moves that a trial has chosen stay until the next one.
            windows[end], last = Window(keep, trial, trial or end <= length // 3), end
    return Schedule(length, windows, starts_at_map=length > 1)


def of_visits(length: int) -> Schedule:
    """The schedule for a model that reversible-jump chains visit in an unknown share of `length` sweeps.

    Jumps arrive in the bulk of its posterior, so it needs no MAP initialisation.
    """
    windows: dict[int, Window] = {}
    end = 0
    while (end := end + int(_FIRST_VISITS * _GROWTH ** len(windows))) < length:
        windows[end] = Window(keep=False, trial=bool(windows), replan=True)
    return Schedule(length, windows, starts_at_map=False)
