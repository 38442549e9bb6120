"""The language of the record, and how it is run. Nothing here knows of Pyro.

A `graph` says what is computed for one state. `assembly` turns chosen nodes of it into a `tape`, which
computes them for a batch: `folding` finds the nodes that one operation can serve, and `instructions`
writes it.
"""
