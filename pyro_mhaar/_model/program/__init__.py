"""Computation graphs, and their evaluation on batches of states. Nothing here depends on Pyro.

A `graph` says what is computed for one state. `assembly` compiles chosen nodes of it into a `tape`, a
straight-line program that computes them for a batch. On the way, `loops` finds what repeats, such as the
nodes that one vectorised operation can compute, and `instructions` emits the operations. `ranges` bounds a
node's values.
"""
