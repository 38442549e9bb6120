"""Chooses a model's plan, the list of moves that make up a sweep, and runs it.

`rules` names at most three plans from the model's structure, `plans` builds them, and `race` judges them by
short runs. `binding` and `sweeps` turn moves and plans into functions of tensors, and read off their cost.
"""
