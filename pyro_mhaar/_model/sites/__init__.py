"""The model's sample sites: their unconstrained coordinates and their terms of the log-density.

Everything here runs under Pyro's effect handlers on real tensors, and does not depend on tracing.

- `intake` calls the user's model, and converts their data to tensors.
- `anatomy`, `supports`, `densities`: a distribution's components, its support and its log-density.
- `quirks`, `unnormalized`: distributions that need special treatment.
- `links`, `tails`, `coordinates`, `samplers`: a latent site in unconstrained coordinates, and draws of it.
- `handlers`, `survey`, `layout`: a run at chosen latent values, the first such run, and the sites it finds.
- `typical`, `faults`, `lint`: initial values, impossible data and likely mistakes, found in that first run.
- `names`, `columns`: the sites that a name stands for, and the elements of them that are monitored.
- `moments`: means and scales from which proposals are built.
"""
