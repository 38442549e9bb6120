"""Numerical fits that moves are tuned by: covariances, frames, summits and step sizes."""
