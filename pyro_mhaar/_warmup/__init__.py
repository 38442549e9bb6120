"""Warm-up: where the chains start, the search for modes, and the tuning of moves and thinning.

`tuner` runs it, by the `schedule`. `initialisation` and `mode_search` maximise one of the `objectives` from
many `starts`, by `lbfgs` or, with no gradient, by `cross_entropy`. All of it keeps to one budget of counted
work, and never reads a clock, so a seed fixes the draws.
"""
