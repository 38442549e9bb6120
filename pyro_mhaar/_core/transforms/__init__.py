"""Reparameterisations z = T(ε; the rest of the state), all with the one interface in `base`.

A sampler that works on ε is exact however poor T is, because the Jacobian enters its ratio. A good T makes ε
close to a standard normal that is independent of the rest.

| module | z | T |
| --- | --- | --- |
| `latents` | a group of latents | affine: fitted in warm-up, from the prior, or a Gauss-Markov chain |
| `non_centring` | one level of a hierarchy | partial non-centring |
| `laplace` | a real series | its Laplace approximation, with a banded precision |
| `tolerance` | a simulator's noise | affine along lines, onto the ABC tolerance region |
| `running_state` | the state that a series carries | the model's own recursion, from its increments |
| `metric` | any real coordinates | linear: the mass matrix of HMC |
| `yeo_johnson` | skewed parameters | a power transform |
"""
