"""The conditional independence structure of a recorded model.

`grouping` proves that some sites form independent units or time series, and `roles` decides which sites to
try. Samplers see such a group through `latents`, all at once, or through `steps`, one time step at a time.
`states` reparameterises a series by its Markov state. `marginal_target` and `duplicates` serve HMC, `bands`
finds a banded Hessian, and `residuals` finds an ABC kernel.
"""
