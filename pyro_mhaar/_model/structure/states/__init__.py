"""State reparameterisation: samples the Markov state that a model computes, in place of its innovations.

Take this model:

    for t in range(T):
        x = a * x + s * sample(f"noise_{t}", Normal(0, 1))

1. `routes` finds the invertible operations that lead from each site to its state: here `* s`, then `+ a * x`.
2. `thin_zeros` proves that they can be inverted: `s` is almost surely not zero.
3. `reparameterised` is the model with `x` as the coordinate, and `(x - a * x_before) / s` as the noise.
4. `choice` keeps that form if it is a Markov chain that suits the samplers.
"""
