"""Tracing of models that read a bounded integer into Python, as a change point in `range(tau)` or `y[:tau]`.

Such a number is a *branch variable*. A *case* is a set of its values for which the model reads the same
numbers, and so takes the same path through its code.

`branch_variables` finds the variables and their ranges. `recording` makes a `case_run` for each
case. `merging` joins these into one graph, with the help of `selection`, `pooling` and `totals`.
"""
