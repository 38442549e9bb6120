"""Checks the record against the user's model under plain Pyro.

The `judge` runs the model, and `validity` tells it where torch's validation would fail. Neither shares code
with the record or its densities. The `auditor` compares the whole density with the judge, and `views`
compares each other form of it with the whole. `points` says where to look, besides the states that chains
visit.
"""
