"""What the model samples: its sites, their free coordinates, and their terms of the density.

Everything here runs under Pyro's handlers on real tensors, and knows nothing of the record.

- `intake` runs the user's function, and makes what they passed valid Pyro.
- `anatomy`, `supports`, `densities`: what a distribution is made of, where it is zero, and its log-density.
- `links`, `tails`, `coordinates`, `samplers`: a latent site as free real numbers, and draws of those.
- `handlers`, `survey`, `layout`: a run with our values, the first such run, and the sites that it finds.
- `typical`, `faults`, `lint`: what else that run looks for.
"""
