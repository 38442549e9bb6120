"""One declaration for each kind of move: when it applies, what it learns, what it costs, how it is bound to a
model, and how `explain()` words it. `base` has the form. The mathematics is in `_moves`.

Importing a kind here makes it known. Kinds are asked for their offers in this order.
"""

# ruff: noqa: F401, I001
from . import paths
from . import particle_filter
from . import panel_filter
from . import transport
from . import exchange
from . import neighbours
from . import trades
from . import line
from . import sheet
from . import mixtures
from . import hamiltonian
from . import conditional
from . import inclusion
from . import banded
