"""The joint log-density of a batch of states.

`fast` computes it from the recorded graph, `slow` by running the model's Python code, and `loading` chooses
between them. `simulation` draws auxiliary data for sites whose normalising constant is unknown. `saturation`
finds the plateaus where a link function has saturated.
"""
