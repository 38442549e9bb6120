"""Signs that a run is not to be trusted.

- `statistics`: the effective sample size and R-hat.
- `watch`: keeps a thinned copy of the draws as the run goes, and `columns` chooses of which elements.
- `mixing`, `divergences`: the warnings that the chains' reports call for.
- `signs`: all that is watched in a model of fixed size.
"""
