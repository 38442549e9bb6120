"""Which samplers a model gets, and how they run as one sweep. `rules` has the rules, `selection` the race."""
