"""The model layer: runs a Pyro model once and turns it into batched tensor functions."""
