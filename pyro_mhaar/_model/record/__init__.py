"""Turns one run of Python code into a graph.

The `tracer` and `functions` see each torch operation, `memory` knows which node a tensor holds, and `rules`
say which nodes an operation makes. `model_run` runs a Pyro model under the tracer, with `templates` for its
distributions. `branches` lists the tests in Pyro's own code that need not be read.

A model that reads a change point into Python is run once for each of its `cases`. `pivots` and `bounds` find
those, `case_run` records one, and `merging` joins the records, by `selection`, `totals` and `pooling`.
"""
