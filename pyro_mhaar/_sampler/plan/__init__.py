"""Which moves a model gets. `choosing.choose_moves` has the rules, and `trials` the evidence."""
