"""The samplers, one a module: its transition, its tuning, when it applies, and its row in `explain()`.

`mhaar`, `mhaar_rb` and `mhaar_s` are the algorithms of Andrieu, Yıldırım, Doucet and Chopin, called "the
paper" throughout. `base` has the classes from which every sampler derives. Importing a module here registers
its moves, and the planner consults them in this order.

In formulas, a is the current value of the parameters θ, b the proposed value, and z the latent variables. A
state is a tensor `[chain, coordinate]` that holds both θ and z, in unconstrained space.
"""

# ruff: noqa: F401, I001
from . import mhaar
from . import mhaar_rb
from . import mhaar_s
from . import metropolis
from . import particle_filter
from . import panel_filter
from . import exchange
from . import local_gibbs
from . import single_site
from . import null_space
from . import griddy_gibbs
from . import abc_tolerance
from . import mixture_proposals
from . import hmc
from . import nuts
from . import relaxed_hmc
from . import conjugate
from . import spike_and_slab
from . import laplace_series
from .base import KINDS

#: The names by which users force or forbid a sampler.
SAMPLERS = [name for name, kind in KINDS.items() if not kind.__name__.startswith("_")]
