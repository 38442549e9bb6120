"""From a Pyro model to batched tensor functions. Each package uses only those listed before it.

- `sites`: what the model samples, and what each site adds to the density.
- `program`: the language of the record, and the tapes that run it.
- `record`: watches the model's Python once, and writes it down in that language.
- `density`: the whole log-density, from the record or else from Pyro.
- `structure`: which sites read which, and the views of the latents that moves use.

All of them may use `forked_generator`, `devices`, `limits` and `progress`.
"""
