"""Models that read a bounded whole number into Python, as a change point in `range(tau)` or `y[:tau]`.

`branch_variables` finds such numbers, within `bounds`.
`recording` makes a `case_run` for each course that the model
can take, and `merging` makes one graph of them, with the help of `selection`, `pooling` and `totals`.
"""
