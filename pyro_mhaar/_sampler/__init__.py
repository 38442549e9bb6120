"""Samples one model of fixed size. Each part uses only those listed before it.

- `options`, `problem`: what the user asked for, and the model analysed.
- `tuning`, `costs`, `memory`, `own_proposal`: what warm-up learns, what work takes, and a user's proposal.
- `fitting`: the numerical fits.
- `kinds`: one declaration for each kind of move.
- `plan`: which moves a model gets.
- `start`, `warmup`: where chains begin, and what is learned when.
- `explain`, `sweeper`, `chains`: the plan in words, the plan at work, and the chains that it moves.
"""
