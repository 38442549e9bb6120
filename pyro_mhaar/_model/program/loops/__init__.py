"""Finds the model's loops, which are recorded unrolled.

`matching` decides what repeats: it numbers operations by their structure, and sorts iterations into kinds.
Two modules say what an iteration is, and leave the comparison to it:

- `steps` is told where the time steps of a series end, as SMC needs. Steps of one kind share a tape, whether
  or not they are neighbours.
- `recursions` guesses the ends from a tape's longest path, and takes the longest run of one kind. `rerolling`
  replaces that run by a `loop_step`, which is a scan.

`folding` is a different algorithm, and shares only the numbering. It has no iterations: it groups single
nodes that do not read one another, wherever they come from, so that one vectorised operation computes them.
"""
