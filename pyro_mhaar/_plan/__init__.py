"""Chooses a model's plan, the list of moves that make up a sweep, and runs it.

`rules` builds the default plan, which needs no gradients. It picks each group's move in `group_selection`, by
the one-step `trials`. `selection` builds other plans, such as one around HMC, and compares them by the short
runs of `pilots`. `binding` and `sweeps` turn moves and plans into functions of tensors.
"""
