"""A batch of chains on one model of fixed size: their starts, their steps, and their `explain()`."""
