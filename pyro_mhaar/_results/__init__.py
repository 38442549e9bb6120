"""What users do with a finished run."""

from .arviz import to_arviz

__all__ = ["to_arviz"]
