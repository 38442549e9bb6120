"""`BatchedMCMC`, the runner for long jobs: chains in one tensor batch, checkpoints, and executors."""

from .checkpoint import CheckpointError
from .runner import BatchedMCMC

__all__ = ["BatchedMCMC", "CheckpointError"]
