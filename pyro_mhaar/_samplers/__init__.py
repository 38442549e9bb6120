"""One module for each sampler: its step, what it learns, when it applies, and its line in `explain()`.

`mhaar`, `mhaar_rb` and `mhaar_s` are the algorithms of Andrieu, Yıldırım, Doucet and Chopin (2021). `base`
has the form in which a sampler is declared. Importing one here makes it known, and they make their offers in
this order.
"""

# ruff: noqa: F401, I001
from . import mhaar
from . import mhaar_rb
from . import mhaar_s
from . import metropolis
from . import particle_filter
from . import panel_filter
from . import exchange
from . import single_site
from . import null_space
from . import griddy_gibbs
from . import abc_tolerance
from . import mixture_proposals
from . import hmc
from . import conjugate
from . import spike_and_slab
from . import laplace_series
