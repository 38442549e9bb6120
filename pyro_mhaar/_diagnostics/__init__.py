"""Convergence diagnostics, and the warnings that a run is not to be trusted.

- `statistics`: the effective sample size and R-hat. `figures` makes the columns of a summary of them.
- `watch`: keeps a thinned copy of the draws as the run goes.
- `mixing`, `divergences`: the warnings of poor mixing and of divergent HMC trajectories.
- `run_diagnostics`: all the diagnostics for a model of fixed size.
"""
