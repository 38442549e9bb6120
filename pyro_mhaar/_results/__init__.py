"""Post-processing of a finished run: its summary, and the export to ArviZ.

- `finished`: the draws, with what a `replay` of the model shows of its sites.
- `derived`, `predictive`: deterministic sites and replicated data, computed in `batches`.
- `likelihood`: log-likelihoods, `pointwise` or `marginal`.
- `summarising`, `table`: the summary, and how it is shown.
"""

from .arviz import to_arviz
from .summarising import summary

__all__ = ["summary", "to_arviz"]
