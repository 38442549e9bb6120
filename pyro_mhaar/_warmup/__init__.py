"""Warm-up: finds a start and learns the tuning. Choices rest on counted work, never on a clock."""
