"""Benchmarks of pyro_mhaar against other samplers: see `python -m benchmarks --help`."""
