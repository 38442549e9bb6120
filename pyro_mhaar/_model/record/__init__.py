"""Tracing: runs the model's Python code and records its tensor operations as a graph.

`tracer` and `functions` intercept each torch operation, `memory` maps tensors to graph nodes, and `rules`
translate operations into nodes. `model_run` runs a Pyro model under the tracer, with `templates` for its
distributions. `branches` lists the `if` tests in Pyro's own code that tracing can pass through.

A model that reads a bounded integer, such as a change point, into Python is traced once for each path through
its code. That is the job of `cases`.
"""
