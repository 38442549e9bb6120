"""Evaluates a group of latents one time step at a time, as SMC needs, though the graph has no loops.

Take this model:

    for t in range(T):
        z[t] = sample(f"z_{t}", Normal(a * z[t - 1], s))
    sample("y", Normal(stack(z), 1), obs=y)

1. `timeline` knows which steps each node reads: the prior of `z_5` reads 4 and 5, the term of `y` all.
2. `splitting` cuts the term of `y` into T pieces, each made only of the nodes of its own step.
3. `markov` or `carried` says what each step must compute, as a small graph for each.
4. `program.loops` sees that those graphs are of two kinds, the first and the rest, and `loop_tapes` makes a
   tape for each.

`lookahead` gives a particle filter proposals that use each step's observation.
"""
