"""Numerical fits that several samplers share: moments of latents, covariances, and step sizes."""
