"""The table of rules: how each torch operation becomes nodes. One that has no rule runs in torch.

A rule takes a `Lowering`, the operation's result and its arguments, and returns the result's view, or None
to decline. A rewrite takes the arguments and calls other torch operations, or returns `NotImplemented`.
"""

from collections.abc import Callable
from typing import Any

from . import algebra, elementwise, indexing, movement, reductions, special

# The modules that define rules and rewrites.
_FAMILIES = (algebra, elementwise, indexing, movement, reductions, special)
#: All rules, by the name of the torch operation.
RULES: dict[str, Callable[..., Any]] = {name: rule for each in _FAMILIES for name, rule in each.RULES.items()}
#: All rewrites, by the same names. A rewrite is tried before a rule.
REWRITES: dict[str, Callable[..., Any]] = {
    name: rewrite for each in _FAMILIES for name, rewrite in each.REWRITES.items()
}
