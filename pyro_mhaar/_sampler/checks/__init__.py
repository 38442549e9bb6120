"""Signs that a run is not to be trusted: `mixing` watches the draws, and `statistics` has the estimators."""
