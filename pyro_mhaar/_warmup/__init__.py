"""Warm-up: its schedule, MAP initialisation, the search for modes, and the tuning of moves and thinning.

Decisions rest on cost models and never on a clock, so a seed fixes the draws.
"""
