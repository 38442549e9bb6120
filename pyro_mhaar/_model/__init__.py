"""Turns a Pyro model into batched tensor functions. Each package uses only those listed before it.

- `sites`: what the model samples, and what each site adds to the log-density.
- `program`: the computation graph, and the tapes (straight-line programs) that evaluate it.
- `record`: traces the model's Python code into such a graph, which is called the record.
- `density`: the joint log-density, from the record or else from Pyro.
- `factors`: the factor graph of the record, element by element.
- `structure`: conditional independence between sites, and the views of the latents that samplers use.

The modules beside this file are utilities that all of them may use.
"""
