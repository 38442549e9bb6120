"""The race on the gallery's models: see `python -m benchmarks.field --help`."""
