"""Checks that the recorded model has the same density as the user's model under plain Pyro.

`reference` computes Pyro's density by running the model, and `validity` tells it where torch's validation
would fail. Neither shares code with the recorded model or its densities. `auditor` compares the joint density
with the reference, and `views` compares each factorised form that the samplers use with the joint density.
`points` supplies test points, besides the states that chains visit.
"""
