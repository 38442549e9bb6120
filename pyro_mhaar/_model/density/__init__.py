"""The whole log-density of a batch of states: `fast` from the record, or `slow` from the model's Python.

`loading` chooses between them. `simulation` serves the sites whose normalising constant is unknown.
`saturation` finds the plateaus where a link function has saturated.
"""
