"""The options of Pyro's `NUTS` and `HMC`, so that a script needs no change but the kernel's name."""

from collections.abc import Collection, Mapping
from typing import Any, TypedDict

from pyro_mhaar._errors import warn_at_users_line


class NutsOptions(TypedDict, total=False):
    """The options of `NUTS` and `HMC`, except those that this package also defines."""

    target_accept_prob: float | None
    transforms: Mapping[str, Any] | None
    adapt_step_size: bool
    adapt_mass_matrix: bool
    full_mass: bool
    use_multinomial_sampling: bool
    max_tree_depth: int
    trajectory_length: float | None
    num_steps: int | None
    min_stepsize: float
    max_stepsize: float
    max_plate_nesting: int | None
    jit_options: Mapping[str, Any] | None
    ignore_jit_warnings: bool


def own_options(
    given: Mapping[str, Any], known: Collection[str], idle: Collection[str] = ()
) -> dict[str, Any]:
    """The `known` options among those `given`, less the `idle` ones, which have no effect here.

    One warning names the idle options and any others of NUTS. An unknown name raises `TypeError`.
    """
    for name in given:
        if name not in known and name not in NutsOptions.__annotations__:
            hint = f" Those that it shares with others: {', '.join(known)}." if known else ""
            raise TypeError(f"`{name}` is no option of this kernel, nor of Pyro's NUTS or HMC.{hint}")
    own = {name: value for name, value in given.items() if name in known and name not in idle}
    if ignored := [f"`{name}`" for name, value in given.items() if name not in own and value is not None]:
        warn_at_users_line(
            "These options of NUTS or HMC have no effect on this kernel, and can be left out: "
            f"{', '.join(ignored)}. Warm-up chooses and tunes the moves, unless you pass `adapt=False`.",
            UserWarning,
        )
    return own
